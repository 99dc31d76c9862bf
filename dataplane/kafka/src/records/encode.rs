//! From a shard's records to the batches of a fetch.

use super::layout::{HEADER_BYTES, Header, NONE, get_record, len_of_bytes, put_bytes};
use crate::wire::varint;
use bytes::Bytes;
use std::ops::Range;
use tailcast_proto::attributes::Headers;

/// An uncompressed batch that is ready to be sent.
#[derive(Clone, Debug)]
pub struct Batch {
    pub offsets: Range<u64>,
    pub bytes: Bytes,
}

pub struct BatchBuilder {
    header: Header,
    bytes: Vec<u8>,
}

impl BatchBuilder {
    pub fn new(first_offset: u64, capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(HEADER_BYTES + capacity);
        bytes.resize(HEADER_BYTES, 0);
        let header = Header {
            base_offset: first_offset as i64,
            max_timestamp: NONE,
            producer: NONE,
            producer_epoch: NONE as i16,
            base_sequence: NONE as i32,
            ..Header::default()
        };
        Self { header, bytes }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Adds the record with the next offset.
    #[inline]
    pub fn push(
        &mut self,
        timestamp_ms: i64,
        key: Option<&[u8]>,
        value: Option<&[u8]>,
        headers: Headers<'_>,
    ) {
        let (count, headers_len) = headers.clone().fold((0, 0), |(count, len), (name, value)| {
            (count + 1, len + len_of_bytes(Some(name.as_bytes())) + len_of_bytes(value))
        });
        self.begin_record(
            timestamp_ms,
            len_of_bytes(key) + len_of_bytes(value) + varint::len(count) + headers_len,
        );
        put_bytes(&mut self.bytes, key);
        put_bytes(&mut self.bytes, value);
        varint::put(&mut self.bytes, count);
        for (name, value) in headers {
            put_bytes(&mut self.bytes, Some(name.as_bytes()));
            put_bytes(&mut self.bytes, value);
        }
    }

    /// The key, the value and the headers follow, and take `fields_len` bytes.
    #[inline]
    fn begin_record(&mut self, timestamp_ms: i64, fields_len: usize) {
        let header = &mut self.header;
        if header.count == 0 {
            header.base_timestamp = timestamp_ms;
        }
        let deltas = [timestamp_ms - header.base_timestamp, header.count.into()];
        varint::put(
            &mut self.bytes,
            (1 + varint::len(deltas[0]) + varint::len(deltas[1]) + fields_len) as i64,
        );
        self.bytes.push(0);
        deltas.into_iter().for_each(|delta| varint::put(&mut self.bytes, delta));
        header.max_timestamp = header.max_timestamp.max(timestamp_ms);
        header.count += 1;
    }

    /// It has a record. `generation` is the stream's when the last was written.
    pub fn finish(mut self, generation: Option<u32>) -> Batch {
        let leader_epoch = generation.map_or(NONE as i32, |generation| generation as i32);
        let header = Header { leader_epoch, last_offset_delta: self.header.count - 1, ..self.header };
        header.put(&mut self.bytes);
        // A batch is counted by its length while it is cached.
        if self.bytes.len() < self.bytes.capacity() / 4 * 3 {
            self.bytes.shrink_to_fit();
        }
        let first = header.base_offset as u64;
        Batch { offsets: first..first + header.count as u64, bytes: self.bytes.into() }
    }
}

impl Batch {
    /// Its records from `offset` on, as many as fit in `limit` bytes. If `must_progress`, the first is taken even if it
    /// does not fit.
    pub fn cut(&self, offset: u64, limit: usize, must_progress: bool) -> Option<Self> {
        if offset == self.offsets.start && self.bytes.len() <= limit {
            return Some(self.clone());
        }
        let header = Header::get(self.bytes.first_chunk()?);
        let mut records = &self.bytes[HEADER_BYTES..];
        let mut cut = BatchBuilder::new(offset, limit.min(records.len()));
        let each = std::iter::from_fn(|| get_record(&mut records).ok());
        for (timestamp_delta, fields) in each.skip(offset.checked_sub(self.offsets.start)? as usize) {
            let before = (cut.header, cut.bytes());
            cut.begin_record(header.base_timestamp + timestamp_delta, fields.len());
            if cut.bytes() + fields.len() > limit && !(must_progress && before.0.count == 0) {
                cut.header = before.0;
                cut.bytes.truncate(before.1);
                break;
            }
            cut.bytes.extend_from_slice(fields);
        }
        (cut.header.count > 0).then(|| cut.finish(header.leader_epoch.try_into().ok()))
    }
}
