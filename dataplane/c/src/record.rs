//! Records as C sees them, in both directions.

use crate::{
    options::check_flags,
    pointers::{Bytes, Header, Headers, Text, utf8},
    status::{Failure, c_string},
};
use std::{
    ffi::CString,
    time::{Duration, SystemTime, UNIX_EPOCH},
};
use tailcast_client::{self as rust, NewRecord};

/// The record has no value, which differs from an empty one. If it has a key, it deletes that from tables.
pub const TAILCAST_RECORD_NO_VALUE: u32 = 1;
/// The record has a `timestamp_ns`.
pub const TAILCAST_RECORD_HAS_TIMESTAMP: u32 = 2;
/// The record is to be sent to its `shard`, whatever its key.
pub const TAILCAST_RECORD_TO_SHARD: u32 = 4;

/// A record, of up to 32 MiB with its key and headers. To send one, set it to zero and fill in what it needs. A
/// producer ignores `stream`, `sequence` and `time_ns`, and also `shard` unless TAILCAST_RECORD_TO_SHARD is set.
#[repr(C)]
pub struct Record {
    value: Bytes,
    /// Its `data` is null if the record has no key.
    key: Bytes,
    headers: Headers,
    /// The name of the record's stream.
    stream: Text,
    /// The record's number in its shard, from 0.
    sequence: u64,
    /// When the source took it, in nanoseconds since 1970.
    time_ns: u64,
    /// The time that its producer gave it, in the same unit.
    timestamp_ns: u64,
    shard: u32,
    /// Any of TAILCAST_RECORD_*.
    flags: u32,
}

/// Consecutive records of one shard, which a consumer has lent.
#[repr(C)]
pub struct Batch {
    records: *const Record,
    count: usize,
}

impl Batch {
    pub(crate) fn of(records: &[Record]) -> Self {
        Self { records: records.as_ptr(), count: records.len() }
    }
}

impl Record {
    pub(crate) fn to_send(&self) -> Result<NewRecord<'_>, Failure> {
        check_flags(
            self.flags,
            TAILCAST_RECORD_NO_VALUE | TAILCAST_RECORD_HAS_TIMESTAMP | TAILCAST_RECORD_TO_SHARD,
        )?;
        let has = |flag: u32| self.flags & flag != 0;
        let mut record = match self.value.get("value")? {
            value if !has(TAILCAST_RECORD_NO_VALUE) => NewRecord::new(value),
            [] => NewRecord::without_value(),
            _ => {
                return Err(Failure::invalid(
                    "the record has both a value and TAILCAST_RECORD_NO_VALUE; drop one",
                ));
            }
        };
        if let Some(key) = self.key.optional("key")? {
            record = record.key(key);
        }
        if has(TAILCAST_RECORD_TO_SHARD) {
            record = record.shard(self.shard);
        }
        if has(TAILCAST_RECORD_HAS_TIMESTAMP) {
            record = record.timestamp(UNIX_EPOCH + Duration::from_nanos(self.timestamp_ns));
        }
        for header in self.headers.get()? {
            let name = utf8(header.name.get("header's name")?, "header's name")?;
            record = match header.value.optional("header's value")? {
                Some(value) => record.header(name, value),
                None => record.null_header(name),
            };
        }
        Ok(record)
    }
}

fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}

/// The memory in which a consumer describes its last batch. The bytes themselves stay where the Rust client has them.
#[derive(Default)]
pub(crate) struct Lender {
    records: Vec<Record>,
    headers: Vec<Header>,
    stream: CString,
}

impl Lender {
    pub(crate) fn lend(&mut self, batch: rust::Batch<'_>) -> Batch {
        let Self { records, headers, stream } = self;
        records.clear();
        headers.clear();
        if let Some(first) = batch.clone().next().filter(|first| first.stream.as_bytes() != stream.as_bytes())
        {
            *stream = c_string(first.stream);
        }
        let stream = Text::lend(stream);
        // The records of a commit have one time.
        let mut time = (UNIX_EPOCH, 0);
        for record in batch {
            if record.time != time.0 {
                time = (record.time, nanoseconds(record.time));
            }
            let before = headers.len();
            for (name, value) in record.headers() {
                headers.push(Header { name: Bytes::lend(Some(name.as_bytes())), value: Bytes::lend(value) });
            }
            let timestamp = record.timestamp();
            records.push(Record {
                value: Bytes::lend(Some(record.value)),
                key: Bytes::lend(record.key),
                headers: Headers::unplaced(headers.len() - before),
                stream,
                sequence: record.sequence,
                time_ns: time.1,
                timestamp_ns: timestamp.map_or(0, nanoseconds),
                shard: record.shard,
                flags: timestamp.map_or(0, |_| TAILCAST_RECORD_HAS_TIMESTAMP)
                    | if record.has_value() { 0 } else { TAILCAST_RECORD_NO_VALUE },
            });
        }
        if !headers.is_empty() {
            records.iter_mut().fold(&headers[..], |rest, record| record.headers.place(rest));
        }
        Batch::of(records)
    }
}
