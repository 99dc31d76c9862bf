//! What to read, and how.

use std::time::{Duration, SystemTime};

/// Where a consumer begins in each of its shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// The oldest record kept.
    #[default]
    Oldest,
    /// The first record that arrives after the consumer opens.
    End,
    /// The record with this number. One that does not exist yet is waited for.
    Sequence(u64),
    /// The first record that the source stamped at or after this time.
    Time(SystemTime),
}

/// How chunks and heads are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Via {
    /// Shared memory if the node is on this host and grants it, else the network.
    #[default]
    Auto,
    /// A read-only mapping of the node's cache. The node does no work for a cached read.
    SharedMemory,
    /// Software RMA over UDP.
    Network,
}

/// Settings of a consumer. By default it reads every shard from the oldest record, and follows.
#[derive(Clone, Debug, Default)]
pub struct ConsumerOptions {
    pub(crate) start: Start,
    pub(crate) shards: Option<Vec<u32>>,
    pub(crate) stop_at_head: bool,
    pub(crate) via: Via,
    pub(crate) poll: Option<Duration>,
}

impl ConsumerOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Where to begin.
    pub fn start(self, start: Start) -> Self {
        Self { start, ..self }
    }

    /// Reads only these shards.
    pub fn shards(self, shards: impl IntoIterator<Item = u32>) -> Self {
        Self { shards: Some(shards.into_iter().collect()), ..self }
    }

    /// With `false`, the consumer ends at the heads that it finds when it opens.
    pub fn follow(self, follow: bool) -> Self {
        Self { stop_at_head: !follow, ..self }
    }

    /// Which path to read by.
    pub fn via(self, via: Via) -> Self {
        Self { via, ..self }
    }

    /// Polls the heads in bulk at this interval instead of watching them. Records come later and in larger groups.
    pub fn poll_every(self, interval: Duration) -> Self {
        Self { poll: Some(interval), ..self }
    }
}
