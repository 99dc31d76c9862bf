//! Records that their producer has compressed together. Nodes store and copy a pack as one frame, and never open it.

use crate::{
    Malformed,
    frame::{self, Body, Form, Stamp},
    limits::MAX_MESSAGE_BYTES,
};
use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

const ZSTD_LEVEL: i32 = 3;
/// A pack must be shorter than its records by more than their framing, so that it is within the limit of a record.
const LEAST_SAVING: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Compression {
    Lz4 = 1,
    Zstd = 2,
    /// Also one from a later version, which a producer is free to ignore.
    #[default]
    #[serde(other)]
    None = 0,
}

/// The `count` records of an append as one pack, if that is smaller.
pub fn pack(compression: Compression, records: &[u8], count: u64) -> Option<Vec<u8>> {
    let compressed = match compression {
        Compression::None => return None,
        Compression::Lz4 => lz4_flex::block::compress(records),
        Compression::Zstd => zstd::bulk::compress(records, ZSTD_LEVEL).ok()?,
    };
    let (mut value, mut append) = (vec![compression as u8], Vec::new());
    value.put_u32_le(records.len() as u32);
    value.put_slice(&compressed);
    Body { key: None, value: &value, form: Form::Pack(count.try_into().ok()?) }.put(&mut append);
    (append.len() + LEAST_SAVING < records.len()).then_some(append)
}

/// Replaces `out` with a frame for each record of a pack, for [`frame::checked`].
pub fn unpack(mut stamp: Stamp, pack: Body<'_>, out: &mut Vec<u8>) -> Result<(), Malformed> {
    let mut compressed = pack.value;
    let (compression, len) = (compressed.try_get_u8()?, compressed.try_get_u32_le()? as usize);
    let records = match compression {
        _ if len > MAX_MESSAGE_BYTES => None,
        1 => lz4_flex::block::decompress(compressed, len).ok(),
        2 => zstd::bulk::decompress(compressed, len).ok(),
        _ => None,
    };
    let mut rest = &records.ok_or(Malformed)?[..];
    out.clear();
    for _ in 0..pack.records() {
        let body = Some(Body::get(&mut rest)?).filter(|body| !matches!(body.form, Form::Pack(_)));
        frame::put_unchecked(out, stamp, body.ok_or(Malformed)?);
        stamp.sequence = stamp.sequence + 1;
    }
    if rest.is_empty() { Ok(()) } else { Err(Malformed) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Sequence, Time, frame::Kind};

    const STAMP: Stamp =
        Stamp { kind: Kind::Record, first_of_commit: false, sequence: Sequence(7), time: Time(9) };

    #[test]
    fn a_pack_gives_its_records_back_and_a_mangled_one_never_panics() {
        let (bodies, mut records, mut out) =
            ([Body::value(&[1; 300]), Body::keyed(b"k", None)], Vec::new(), Vec::new());
        bodies.iter().for_each(|body| body.put(&mut records));
        for compression in [Compression::Lz4, Compression::Zstd] {
            assert_eq!(pack(compression, &records[306..], 1), None);
            let append = pack(compression, &records, 2).unwrap();
            let body = Body::get(&mut &append[..]).unwrap();
            unpack(STAMP, body, &mut out).unwrap();
            assert!(frame::checked(&out).map(|(stamp, body)| (stamp.sequence.0, body)).eq((7..).zip(bodies)));
            for count in [1, 3] {
                assert_eq!(unpack(STAMP, Body { form: Form::Pack(count), ..body }, &mut out), Err(Malformed));
            }
            for bit in 0..8 * body.value.len() {
                let mut value = body.value.to_vec();
                value[bit / 8] ^= 1 << (bit % 8);
                assert!(
                    unpack(STAMP, Body { value: &value, ..body }, &mut out).is_err()
                        || frame::checked(&out).count() == 2
                );
            }
        }
    }
}
