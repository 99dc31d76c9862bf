//! The listener's parsers, for the fuzzer.

use crate::{
    messages::{self, APIS},
    records::{self, BatchBuilder},
};
use tailcast_proto::{
    attributes::Attributes,
    batch::{Compression, bodies},
    checksum,
};

/// Of a batch.
const CHECKSUM: std::ops::Range<usize> = 17..21;
const LENGTH: std::ops::Range<usize> = 8..12;
const ATTRIBUTES_END: usize = 23;
const HEADER_BYTES: usize = 61;

/// Takes the bytes as a request, and as a batch whose length and checksum are put right. It panics if a batch is
/// accepted that the shard's owner would refuse.
pub fn check(bytes: &[u8]) {
    let _ = messages::parse(bytes::Bytes::copy_from_slice(bytes));
    let mut batch = bytes.to_vec();
    if let Some(covered) = bytes.get(CHECKSUM.end..) {
        batch[LENGTH].copy_from_slice(&((bytes.len() - LENGTH.end) as u32).to_be_bytes());
        batch[CHECKSUM].copy_from_slice(&checksum::of(covered).to_be_bytes());
    }
    if let Ok(append) = records::decode(&batch, Compression::None, &mut (1 << 20)) {
        assert_eq!(bodies(&append.records).map(|body| body.records()).sum::<u64>(), append.count);
    }
}

/// A request of each kind and version whose lists have one element, and a batch of each compression.
pub fn samples() -> Vec<Vec<u8>> {
    let mut samples = Vec::new();
    for (key, version) in APIS.iter().flat_map(|api| api.versions.clone().map(|version| (api.key, version))) {
        for filler in [&[0, 0, 0, 1][..], &[2], &[0]] {
            samples
                .push([&key.to_be_bytes()[..], &version.to_be_bytes(), &[0; 7], &filler.repeat(40)].concat());
        }
    }
    let mut attributes = Vec::new();
    Attributes::put_start(&mut attributes, None, true);
    Attributes::put_header(&mut attributes, "name", Some(b"value"));
    let mut builder = BatchBuilder::new(0, 0);
    builder.push(1, Some(b"key"), Some(&[7; 100]), Attributes::new(&attributes).headers());
    builder.push(2, None, None, Attributes::default().headers());
    let batch = builder.finish(None).bytes;
    let (header, records) = batch.split_at(HEADER_BYTES);
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let mut lz4 = lz4_flex::frame::FrameEncoder::new(Vec::new());
    let _ = [std::io::Write::write_all(&mut gzip, records), std::io::Write::write_all(&mut lz4, records)];
    let snappy = snap::raw::Encoder::new().compress_vec(records).ok();
    let each = [
        Some(records.into()),
        gzip.finish().ok(),
        snappy,
        lz4.finish().ok(),
        zstd::bulk::compress(records, 1).ok(),
    ];
    for (codec, records) in (0..).zip(each) {
        let mut sample = [header, &records.unwrap_or_default()].concat();
        sample[ATTRIBUTES_END - 1] = codec;
        samples.extend(std::iter::repeat_n(sample, 50));
    }
    samples
}
