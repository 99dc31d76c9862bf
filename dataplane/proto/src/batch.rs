//! A compressed batch: records that their producer has compressed together. Nodes store and copy it as one frame, and
//! never open it.

use crate::{
    Malformed,
    frame::{self, Body, Form, Stamp},
    limits::MAX_MESSAGE_BYTES,
};
use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

/// The first byte of a batch.
const LZ4: u8 = 1;
const ZSTD: u8 = 2;

const ZSTD_LEVEL: i32 = 3;
/// A batch must be shorter than its records by more than their framing, so that it is within the limit of a record.
const LEAST_SAVING: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Compression {
    Lz4,
    Zstd,
    /// Also one from a later version, which a producer is free to ignore.
    #[default]
    #[serde(other)]
    None,
}

/// The `count` records of an append as one batch, if that is smaller.
pub fn compress(compression: Compression, records: &[u8], count: u64) -> Option<Vec<u8>> {
    let (codec, compressed) = match compression {
        Compression::None => return None,
        Compression::Lz4 => (LZ4, lz4_flex::block::compress(records)),
        Compression::Zstd => (ZSTD, zstd::bulk::compress(records, ZSTD_LEVEL).ok()?),
    };
    let mut value = vec![codec];
    let mut append = Vec::new();
    value.put_u32_le(records.len() as u32);
    value.put_slice(&compressed);
    Body { key: None, value: &value, form: Form::Batch(count.try_into().ok()?) }.put(&mut append);
    (append.len() + LEAST_SAVING < records.len()).then_some(append)
}

/// Replaces `out` with a frame for each record of a batch, for [`frame::checked`].
pub fn decompress(mut stamp: Stamp, batch: Body<'_>, out: &mut Vec<u8>) -> Result<(), Malformed> {
    let mut compressed = batch.value;
    let codec = compressed.try_get_u8()?;
    let len = compressed.try_get_u32_le()? as usize;
    let records = match codec {
        _ if len > MAX_MESSAGE_BYTES => None,
        LZ4 => lz4_flex::block::decompress(compressed, len).ok(),
        ZSTD => zstd::bulk::decompress(compressed, len).ok(),
        _ => None,
    };
    let mut rest = &records.ok_or(Malformed)?[..];
    out.clear();
    for _ in 0..batch.records() {
        let body = Some(Body::get(&mut rest)?).filter(|body| !matches!(body.form, Form::Batch(_)));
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
    fn a_compressed_batch_gives_its_records_back_and_a_mangled_one_never_panics() {
        let bodies = [Body::value(&[1; 300]), Body::keyed(b"k", None)];
        let mut records = Vec::new();
        let mut out = Vec::new();
        bodies.iter().for_each(|body| body.put(&mut records));
        for compression in [Compression::Lz4, Compression::Zstd] {
            assert_eq!(compress(compression, &records[306..], 1), None);
            let append = compress(compression, &records, 2).unwrap();
            let body = Body::get(&mut &append[..]).unwrap();
            decompress(STAMP, body, &mut out).unwrap();
            assert!(frame::checked(&out).map(|(stamp, body)| (stamp.sequence.0, body)).eq((7..).zip(bodies)));
            for count in [1, 3] {
                assert_eq!(
                    decompress(STAMP, Body { form: Form::Batch(count), ..body }, &mut out),
                    Err(Malformed)
                );
            }
            for bit in 0..8 * body.value.len() {
                let mut value = body.value.to_vec();
                value[bit / 8] ^= 1 << (bit % 8);
                assert!(
                    decompress(STAMP, Body { value: &value, ..body }, &mut out).is_err()
                        || frame::checked(&out).count() == 2
                );
            }
        }
    }
}
