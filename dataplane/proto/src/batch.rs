//! A compressed batch: records that their producer has compressed together. Nodes store and copy it as one frame, and
//! never open it.

use crate::{
    Malformed,
    attributes::Attributes,
    frame::{self, Body, Form, Stamp},
    limits::{MAX_MESSAGE_BYTES, MAX_RECORD_BYTES},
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

/// The `count` records of an append as one batch, if that is smaller. Their attributes are compressed apart, as the
/// batch's own, so that a reader which does not know of attributes finds none in it.
pub fn compress(compression: Compression, records: &[u8], count: u64) -> Option<Vec<u8>> {
    if compression == Compression::None {
        return None;
    }
    let mut value = Vec::new();
    let mut attributes = Vec::new();
    if bodies(records).all(|body| body.attributes.is_empty()) {
        put_block(compression, records, &mut value)?;
    } else {
        let mut bare = Vec::with_capacity(records.len());
        let mut each = Vec::new();
        for body in bodies(records) {
            Body { attributes: Attributes::default(), ..body }.put(&mut bare);
            each.put_u32_le(body.attributes.bytes() as u32);
            each.put_slice(body.attributes.0);
        }
        put_block(compression, &bare, &mut value)?;
        Attributes::put_batch_start(&mut attributes, bodies(records).map(|body| body.attributes));
        put_block(compression, &each, &mut attributes)?;
    }
    let mut append = Vec::new();
    let form = Form::Batch(count.try_into().ok()?);
    let batch = Body { key: None, value: &value, form, attributes: Attributes(&attributes) };
    batch.put(&mut append);
    (append.len() + LEAST_SAVING < records.len()).then_some(append)
}

/// The records of an append, up to the first that is malformed.
pub fn bodies(mut records: &[u8]) -> impl Iterator<Item = Body<'_>> + Clone {
    std::iter::from_fn(move || Body::get(&mut records).ok())
}

fn put_block(compression: Compression, bytes: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let (codec, compressed) = match compression {
        Compression::None => return None,
        Compression::Lz4 => (LZ4, lz4_flex::block::compress(bytes)),
        Compression::Zstd => (ZSTD, zstd::bulk::compress(bytes, ZSTD_LEVEL).ok()?),
    };
    out.put_u8(codec);
    out.put_u32_le(bytes.len() as u32);
    out.put_slice(&compressed);
    Some(())
}

fn get_block(mut block: &[u8]) -> Result<Vec<u8>, Malformed> {
    let codec = block.try_get_u8()?;
    let len = block.try_get_u32_le()? as usize;
    let bytes = match codec {
        _ if len > MAX_MESSAGE_BYTES => None,
        LZ4 => lz4_flex::block::decompress(block, len).ok(),
        ZSTD => zstd::bulk::decompress(block, len).ok(),
        _ => None,
    };
    bytes.ok_or(Malformed)
}

/// Replaces `out` with the frames of each record of a batch, for [`frame::checked`].
pub fn decompress(mut stamp: Stamp, batch: Body<'_>, out: &mut Vec<u8>) -> Result<(), Malformed> {
    let records = get_block(batch.value)?;
    let attributes = batch.attributes.rest().map(get_block).transpose()?;
    let mut rest = &records[..];
    let mut rest_of_attributes = attributes.as_deref();
    out.clear();
    for _ in 0..batch.records() {
        let mut body = Some(Body::get(&mut rest)?)
            .filter(|body| !matches!(body.form, Form::Batch(_)))
            .ok_or(Malformed)?;
        if let Some(each) = &mut rest_of_attributes {
            let len = each.try_get_u32_le()? as usize;
            let bytes = each.split_off(..len).filter(|_| len <= MAX_RECORD_BYTES);
            body.attributes = Attributes(bytes.ok_or(Malformed)?);
        }
        frame::put_unchecked(out, stamp, body);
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
    fn a_batch_keeps_its_attributes_where_an_earlier_reader_does_not_look() {
        let mut attributes = Vec::new();
        Attributes::put_start(&mut attributes, Some(Time(3)), true);
        Attributes::put_header(&mut attributes, "name", Some(&[2; 100]));
        let plain = Body::value(&[1; 300]);
        let bodies = [plain, Body { attributes: Attributes::new(&attributes), ..plain }];
        let mut records = Vec::new();
        bodies.iter().for_each(|body| body.put(&mut records));
        let append = compress(Compression::Lz4, &records, 2).unwrap();
        let batch = Body::get(&mut &append[..]).unwrap();
        assert_eq!([1, 9].map(|time| batch.attributes.latest_timestamp(Time(time))), [Time(3), Time(9)]);
        let mut out = Vec::new();
        decompress(STAMP, batch, &mut out).unwrap();
        assert!(frame::checked(&out).map(|(_, body)| body).eq(bodies));
        decompress(STAMP, Body { attributes: Attributes::default(), ..batch }, &mut out).unwrap();
        assert!(frame::checked(&out).map(|(_, body)| body).eq([plain; 2]));
    }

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
