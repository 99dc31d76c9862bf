//! A record with all that a producer can give it.

use crate::{Error, ErrorKind};
use std::time::{SystemTime, UNIX_EPOCH};
use tailcast_proto::{
    Time,
    attributes::{Attributes, MAX_HEADER_NAME_BYTES},
    frame::Body,
};

/// A record for [`Producer::send_record`](crate::Producer::send_record).
///
/// ```
/// use tailcast_client::NewRecord;
///
/// let record = NewRecord::new(b"paid").key(b"order-17").header("trace", b"4bf9");
/// ```
#[derive(Clone, Debug, Default)]
pub struct NewRecord<'a> {
    pub(super) key: Option<&'a [u8]>,
    value: Option<&'a [u8]>,
    pub(super) shard: Option<u32>,
    timestamp: Option<SystemTime>,
    headers: Vec<(&'a str, Option<&'a [u8]>)>,
}

impl<'a> NewRecord<'a> {
    /// A record with this value.
    pub fn new(value: &'a [u8]) -> Self {
        Self { value: Some(value), ..Self::default() }
    }

    /// A record with no value. If it is given a key, it deletes that from a [`Table`](crate::Table).
    pub fn without_value() -> Self {
        Self::default()
    }

    /// Unless a shard is named, the record goes to the one that [`shard_of`](crate::shard_of) gives its key.
    pub fn key(self, key: &'a [u8]) -> Self {
        Self { key: Some(key), ..self }
    }

    /// Sends it to this shard, whatever its key.
    pub fn shard(self, shard: u32) -> Self {
        Self { shard: Some(shard), ..self }
    }

    /// A time of the producer's choice, from 1970 to 2553. The source's own time is kept too.
    pub fn timestamp(self, timestamp: SystemTime) -> Self {
        Self { timestamp: Some(timestamp), ..self }
    }

    /// Adds a header. Headers keep their order, and a name may repeat.
    pub fn header(mut self, name: &'a str, value: &'a [u8]) -> Self {
        self.headers.push((name, Some(value)));
        self
    }

    /// Adds a header whose value is null, which differs from an empty one.
    pub fn null_header(mut self, name: &'a str) -> Self {
        self.headers.push((name, None));
        self
    }

    /// Its attributes are written to `buffer`, which is empty.
    pub(super) fn body<'b>(&'b self, buffer: &'b mut Vec<u8>) -> Result<Body<'b>, Error> {
        let body = match self.key {
            Some(key) => Body::keyed(key, self.value),
            None => Body::value(self.value.unwrap_or_default()),
        };
        let has_value = self.value.is_some() || self.key.is_some();
        if has_value && self.timestamp.is_none() && self.headers.is_empty() {
            return Ok(body);
        }
        Attributes::put_start(buffer, self.timestamp.map(check_timestamp).transpose()?, has_value);
        for (name, value) in &self.headers {
            if name.len() > MAX_HEADER_NAME_BYTES {
                let len = name.len();
                let text = format!(
                    "a header's name of {len} bytes is over the limit of {MAX_HEADER_NAME_BYTES}; shorten it"
                );
                return Err(Error::new(ErrorKind::InvalidInput, text));
            }
            Attributes::put_header(buffer, name, *value);
        }
        Ok(Body { attributes: Attributes::new(buffer), ..body })
    }
}

fn check_timestamp(timestamp: SystemTime) -> Result<Time, Error> {
    let nanos = timestamp.duration_since(UNIX_EPOCH).ok().and_then(|since| since.as_nanos().try_into().ok());
    let text = "a timestamp must lie in the years 1970 to 2553; check its unit, or put it in a header";
    nanos.map(Time).ok_or_else(|| Error::new(ErrorKind::InvalidInput, text))
}
