//! Records that outlive their consumer's next call, and a stream of them.

use super::Record;
use crate::Error;
use futures_util::{
    Stream, StreamExt,
    stream::{BoxStream, Fuse, FusedStream},
};
use serde::{Deserialize, Serialize};
use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
    time::SystemTime,
};

/// A copy of a [`Record`], which can be kept and sent to other threads.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OwnedRecord {
    /// The name of the record's stream.
    pub stream: String,
    /// The record's shard.
    pub shard: u32,
    /// The record's number in its shard, from 0.
    pub sequence: u64,
    /// When the source took it, by the source's clock.
    pub time: SystemTime,
    /// The time that its producer gave it, if any.
    pub timestamp: Option<SystemTime>,
    /// The record's key, if it has one.
    pub key: Option<Vec<u8>>,
    /// The bytes that were produced.
    pub value: Vec<u8>,
    /// See [`Record::has_value`].
    pub has_value: bool,
    /// It deletes its key, and has no value.
    pub is_deletion: bool,
    /// Its headers, in the order they were given.
    pub headers: Vec<(String, Option<Vec<u8>>)>,
}

impl From<Record<'_>> for OwnedRecord {
    fn from(record: Record<'_>) -> Self {
        Self {
            stream: record.stream.into(),
            shard: record.shard,
            sequence: record.sequence,
            time: record.time,
            timestamp: record.timestamp(),
            key: record.key.map(Vec::from),
            value: record.value.into(),
            has_value: record.has_value(),
            is_deletion: record.is_deletion,
            headers: record.headers().map(|(name, value)| (name.into(), value.map(Vec::from))).collect(),
        }
    }
}

/// A consumer's records as a [`Stream`]. It ends with the consumer, or after its first error.
///
/// It reads no record ahead, so the consumer's checkpoint covers exactly those that it has yielded.
#[must_use = "streams do nothing unless polled"]
pub struct Records<'a>(Fuse<BoxStream<'a, Result<OwnedRecord, Error>>>);

impl<'a> Records<'a> {
    pub(crate) fn new(records: impl Stream<Item = Result<OwnedRecord, Error>> + Send + 'a) -> Self {
        Self(records.boxed().fuse())
    }
}

impl Stream for Records<'_> {
    type Item = Result<OwnedRecord, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl FusedStream for Records<'_> {
    fn is_terminated(&self) -> bool {
        self.0.is_terminated()
    }
}

impl fmt::Debug for Records<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Records").finish_non_exhaustive()
    }
}
