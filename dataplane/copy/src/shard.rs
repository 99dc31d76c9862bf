//! A shard as its owner holds it.

use std::time::Instant;
use tailcast_cache::{LaneWriter, Shadow};
use tailcast_proto::{Mark, Offset, ShardKey};
use tailcast_store::Log;

/// The files, and the bytes in the owner's own cache, which are never behind them.
pub struct Shard {
    pub key: ShardKey,
    pub log: Log,
    pub shadow: Shadow,
    /// The last known mark at or below `end`.
    pub latest: Mark,
}

impl Shard {
    /// Takes what recovery found, and caches the log's `tail`, which begins with a chunk.
    pub fn new(
        key: ShardKey,
        log: Log,
        latest: Mark,
        tail: &[u8],
        lane: &mut LaneWriter,
        now: Instant,
    ) -> Self {
        let start = Offset(log.end().0 - tail.len() as u64);
        let mut shadow = Shadow::new(key.shard, start);
        shadow.write(lane, start, tail, now);
        Self { key, shadow, log, latest }
    }

    /// The end of the bytes that the owner has.
    pub fn end(&self) -> Offset {
        self.shadow.end()
    }
}
