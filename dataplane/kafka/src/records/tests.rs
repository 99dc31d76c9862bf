use super::{
    compression::{self, XERIAL_MAGIC},
    layout::{HEADER_BYTES, Header},
    *,
};
use crate::{code::Code, limits};
use std::io::Write;
use tailcast_proto::{
    Sequence, Time,
    attributes::Attributes,
    batch::{self, Compression},
    frame::{self, Form, Kind, Stamp},
};

type Plain = (i64, Option<Vec<u8>>, Option<Vec<u8>>, Vec<(String, Option<Vec<u8>>)>);

fn samples() -> Vec<Plain> {
    let headers = vec![("a".into(), Some(vec![1])), ("a".into(), None), (String::new(), Some(Vec::new()))];
    vec![
        (1_700_000_000_000, Some(b"key".into()), Some(vec![7; 300]), headers),
        (5, None, None, Vec::new()),
        (1_800_000_000_000, Some(Vec::new()), None, Vec::new()),
        (0, None, Some(Vec::new()), Vec::new()),
    ]
}

fn batch_of(records: &[Plain]) -> Batch {
    let mut builder = BatchBuilder::new(10, 0);
    for (timestamp, key, value, headers) in records {
        let mut attributes = Vec::new();
        Attributes::put_start(&mut attributes, None, true);
        headers
            .iter()
            .for_each(|(name, value)| Attributes::put_header(&mut attributes, name, value.as_deref()));
        builder.push(*timestamp, key.as_deref(), value.as_deref(), Attributes::new(&attributes).headers());
    }
    builder.finish(Some(0))
}

fn recompressed(batch: &Batch, codec: u16, records: &[u8]) -> Vec<u8> {
    let mut bytes = [&batch.bytes[..HEADER_BYTES], records].concat();
    Header { attributes: codec, ..Header::get(batch.bytes.first_chunk().unwrap()) }.put(&mut bytes);
    bytes
}

fn compressions(records: &[u8]) -> Vec<(u16, Vec<u8>)> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(records).unwrap();
    let mut lz4 = lz4_flex::frame::FrameEncoder::new(Vec::new());
    lz4.write_all(records).unwrap();
    let snappy = |block| snap::raw::Encoder::new().compress_vec(block).unwrap();
    let mut xerial = [XERIAL_MAGIC, &[0, 0, 0, 1, 0, 0, 0, 1]].concat();
    for block in records.chunks(records.len() / 2).map(snappy) {
        xerial.extend((block.len() as u32).to_be_bytes().into_iter().chain(block));
    }
    vec![
        (compression::GZIP, gzip.finish().unwrap()),
        (compression::SNAPPY, snappy(records)),
        (compression::SNAPPY, xerial),
        (compression::LZ4, lz4.finish().unwrap()),
        (compression::ZSTD, zstd::bulk::compress(records, 1).unwrap()),
    ]
}

fn stored(batch: &[u8]) -> Result<Vec<Plain>, Code> {
    let append =
        decode(batch, Compression::None, &mut { limits::EXPANDED_REQUEST_BYTES }).map_err(|it| it.code)?;
    let stamp = Stamp { kind: Kind::Record, first_of_commit: false, sequence: Sequence(0), time: Time(0) };
    let mut frames = Vec::new();
    for body in batch::bodies(&append.records) {
        let mut opened = Vec::new();
        match body.form {
            Form::Batch(_) => batch::decompress(stamp, body, &mut opened).unwrap(),
            _ => frame::put(&mut opened, Default::default(), stamp, body),
        }
        frames.extend(opened);
    }
    let plain = frame::checked(&frames).map(|(_, body)| {
        let has_value = body.form == Form::Value && body.attributes.has_value();
        (
            (body.attributes.timestamp().unwrap().0 / 1_000_000) as i64,
            body.key.map(Into::into),
            has_value.then(|| body.value.into()),
            body.attributes.headers().map(|(name, value)| (name.into(), value.map(Into::into))).collect(),
        )
    });
    Ok(plain.collect())
}

#[test]
fn nulls_headers_and_timestamps_survive_every_compression_and_both_framings_of_snappy() {
    let batch = batch_of(&samples());
    assert_eq!(stored(&batch.bytes), Ok(samples()));
    for (codec, records) in compressions(&batch.bytes[HEADER_BYTES..]) {
        assert_eq!(stored(&recompressed(&batch, codec, &records)), Ok(samples()), "{codec}");
        let cut_short = recompressed(&batch, codec, &records[..records.len() / 2]);
        assert_eq!(stored(&cut_short), Err(Code::INVALID_RECORD), "{codec}");
    }
}

#[test]
fn a_bomb_is_expanded_no_further_than_the_requests_budget() {
    let batch = batch_of(&samples());
    for (codec, bomb) in compressions(&vec![0; 1 << 20]) {
        let mut budget = 1000;
        let failure =
            decode(&recompressed(&batch, codec, &bomb), Compression::None, &mut budget).unwrap_err();
        assert_eq!(failure.code, Code::MESSAGE_TOO_LARGE, "{codec}");
        let mut out = Vec::new();
        assert!(compression::decompress(codec, &bomb, 1000, &mut out).is_err() && out.len() <= 1001);
    }
}

#[test]
fn a_damaged_batch_a_second_batch_and_a_timestamp_in_nanoseconds_are_refused() {
    let batch = batch_of(&samples()).bytes;
    let mut damaged = batch.to_vec();
    damaged[100] ^= 1;
    assert_eq!(stored(&damaged), Err(Code::CORRUPT_MESSAGE));
    assert_eq!(stored(&batch[..batch.len() - 1]), Err(Code::CORRUPT_MESSAGE));
    assert_eq!(stored(&[&batch[..], &batch].concat()), Err(Code::INVALID_RECORD));
    let late = batch_of(&[(1_700_000_000_000_000_000, None, None, Vec::new())]);
    assert_eq!(stored(&late.bytes), Err(Code::INVALID_TIMESTAMP));
}

#[test]
fn a_cut_begins_at_its_offset_and_exceeds_its_limit_only_for_one_record_that_must_go() {
    let batch = batch_of(&samples());
    for (skipped, limit) in (0..4).flat_map(|skipped| (0..500).map(move |limit| (skipped, limit))) {
        let offset = 10 + skipped as u64;
        let cut = batch.cut(offset, limit, true).unwrap();
        let count = (cut.offsets.end - offset) as usize;
        assert_eq!(stored(&cut.bytes).unwrap(), samples()[skipped..][..count]);
        assert!(cut.offsets.start == offset && (cut.bytes.len() <= limit || count == 1));
        assert_eq!(batch.cut(offset, limit, false).is_some(), cut.bytes.len() <= limit);
    }
}
