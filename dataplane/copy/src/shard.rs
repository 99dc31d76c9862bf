//! A shard as its owner holds it.

use std::time::Instant;
use tailcast_cache::{Chunker, LaneWriter};
use tailcast_proto::{FileName, History, Mark, Offset, ShardKey};
use tailcast_store::Log;

/// The files, and the bytes in the owner's own cache, which are never behind them.
pub struct Shard {
    pub key: ShardKey,
    pub log: Log,
    pub chunker: Chunker,
    /// The last known mark at or below `end`.
    pub latest: Mark,
    /// Where the cache operation last jumped to. Bytes from the end of the files up to here are still to come.
    pub floor: Offset,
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
        let mut chunker = Chunker::new(key.shard, start);
        chunker.write(lane, start, tail, now);
        Self { key, chunker, log, latest, floor: Offset(0) }
    }

    /// The oldest file, if the byte at `offset` is older still.
    pub fn starts_after(&self, offset: Offset) -> Option<FileName> {
        self.log.oldest_file().filter(|oldest| offset < oldest.start.offset)
    }

    /// Which bytes it has, if that is known. A list that begins after them says nothing of them.
    pub fn history(&self) -> Option<History> {
        let history = History { epochs: self.log.epochs()?.clone(), end: self.end() };
        let is_silent = history.held().is_empty() && !history.epochs.as_slice().is_empty();
        (!is_silent || history.end == Offset(0)).then_some(history)
    }

    pub fn history_bytes(&self) -> usize {
        self.floor.since(self.log.end())
    }

    /// The end of the newest bytes that the owner has.
    pub fn end(&self) -> Offset {
        self.chunker.end()
    }
}
