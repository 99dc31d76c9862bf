//! The writer of one lane.

use crate::{Bell, CacheReader, Layout, table::TableWriter};
use std::time::{Duration, Instant};
use tailcast_hugepages::Writable;
use tailcast_proto::{Head, ShardId, lease::Lease};

const HEAD_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// How a lane's chunk table is doing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub chunks: u64,
    /// Chunks collected to make room.
    pub evicted: u64,
    /// Chunks that outlived their lifetime.
    pub expired: u64,
}

/// Write access to the chunks and heads of one lane's shards.
pub struct LaneWriter {
    number: u32,
    memory: Writable,
    reader: CacheReader,
    heads: TableWriter,
    chunks: TableWriter,
}

impl LaneWriter {
    /// Lays out a fresh region and returns the writer of each lane.
    pub fn for_region(
        memory: &Writable,
        layout: Layout,
        chunk_lifetime: Duration,
        now: Instant,
    ) -> Vec<Self> {
        layout.write(memory);
        let reader = CacheReader::new((**memory).clone(), layout);
        let lane = |number, (heads, chunks)| Self {
            number,
            memory: memory.clone(),
            reader: reader.clone(),
            heads: TableWriter::new(heads, memory.clone(), HEAD_LIFETIME, now),
            chunks: TableWriter::new(chunks, memory.clone(), chunk_lifetime, now),
        };
        (0..layout.lanes).map(|number| lane(number, layout.tables(number))).collect()
    }

    pub fn reader(&self) -> &CacheReader {
        &self.reader
    }

    /// The lane's number, which is also its first shard.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Whether the shard is one of this lane's. No other may be written.
    pub fn takes(&self, shard: ShardId) -> bool {
        shard.0 < self.reader.layout().shards && self.reader.layout().lane_of(shard) == self.number
    }

    /// Stores a prefix of a chunk, unless a longer one is there.
    pub fn put_chunk(&mut self, shard: ShardId, chunk: u64, prefix: &[u8], now: Instant) {
        self.chunks.lengthen(&self.reader.layout().key(shard, chunk), prefix, now);
    }

    /// Publishes a head, after the chunks that it covers, and rings its bells. Sleepers still need a wake.
    /// No length goes back, whoever wrote the last one. Returns whether readers have anything to wake for.
    pub fn put_head(&mut self, shard: ShardId, head: Head, now: Instant) -> bool {
        let held = self.reader.head(shard);
        let head = held.map_or(head, |held| held.merge(head));
        self.heads.replace(&self.reader.layout().key(shard, 0), &head.encode(), now);
        for bell in [Bell::Shard(shard), Bell::Stream] {
            self.memory.ring(self.reader.bell_at(bell));
        }
        held.map(|held| held.progress()) != Some(head.progress())
    }

    pub fn put_lease(&mut self, shard: ShardId, lease: Lease, now: Instant) {
        self.heads.replace(&self.reader.layout().key(shard, 1), &lease.encode(), now);
    }

    /// Drops what has outlived its lifetime.
    pub fn expire(&mut self, now: Instant) {
        self.heads.expire(now);
        self.chunks.expire(now);
    }

    pub fn usage(&self) -> Usage {
        Usage {
            chunks: self.chunks.used() as u64,
            evicted: self.chunks.evicted,
            expired: self.chunks.expired,
        }
    }
}
