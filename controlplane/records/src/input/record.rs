//! A record as it was read.

use anyhow::{Result, ensure};
use std::time::SystemTime;
use tailcast_client::{MAX_KEY_BYTES, MAX_RECORD_BYTES, NewRecord};
use tailcast_proto::attributes::Attributes;

pub(super) const TOO_LARGE: &str = "is over the record limit of 32 MiB; split it";
pub(super) const EMPTY: &str = "has neither a key nor a value; give it a value, or the key to delete";

/// Without a value it deletes its key, if it has one.
#[derive(Default)]
pub struct Incoming {
    pub shard: Option<u32>,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub timestamp: Option<SystemTime>,
    pub headers: Vec<Header>,
}

pub struct Header {
    pub name: String,
    pub value: Option<Vec<u8>>,
}

impl Incoming {
    pub(super) fn checked(self) -> Result<Self> {
        let [key, value] = [&self.key, &self.value].map(|bytes| bytes.as_ref().map_or(0, Vec::len));
        ensure!(key <= MAX_KEY_BYTES, "has a key of over {MAX_KEY_BYTES} bytes; shorten it");
        let attributes = Attributes::bytes_of(self.timestamp.is_some(), self.headers());
        ensure!(key + value + attributes <= MAX_RECORD_BYTES, TOO_LARGE);
        Ok(self)
    }

    fn headers(&self) -> impl Iterator<Item = (&str, Option<&[u8]>)> {
        self.headers.iter().map(|header| (header.name.as_str(), header.value.as_deref()))
    }

    /// All of it but its shard, which is the caller's to choose.
    pub fn to_new_record(&self) -> NewRecord<'_> {
        let record = self.value.as_deref().map_or_else(NewRecord::without_value, NewRecord::new);
        let record = self.key.as_deref().into_iter().fold(record, NewRecord::key);
        let record = self.timestamp.into_iter().fold(record, NewRecord::timestamp);
        self.headers().fold(record, |record, (name, value)| match value {
            Some(value) => record.header(name, value),
            None => record.null_header(name),
        })
    }
}
