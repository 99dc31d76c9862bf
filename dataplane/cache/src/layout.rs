//! Where everything lies in the region of a stream's heads: a header, the futexes, then each lane's tables.
//!
//! The first release kept a lane's chunks in a table beside its heads. A region that is exported still has that table,
//! small and empty, so that a client of that release can map it and read the chunks by range reads.

use crate::table::{MAX_CHUNK_SLOTS, Table};
use tailcast_hugepages::{Key, Writable};
use tailcast_proto::{
    ShardId, StreamId,
    limits::{CHUNK_BYTES, MAX_SHARDS},
};

const MAGIC: u64 = u64::from_le_bytes(*b"tailcach");
const VERSION: u64 = 1;
pub(crate) const STREAM_FUTEX: usize = 64;
/// In the last word of the header.
const HAS_SEGMENTS: u64 = 1;
const SHARD_FUTEXES: usize = 128;
pub(crate) const HEAD_SLOT_BYTES: usize = 64;
/// In the head table, these take the place of a chunk's number in a key.
pub(crate) const HEAD_ENTRY: u64 = 0;
pub(crate) const LEASE_ENTRY: u64 = 1;
const MIN_CHUNK_SLOTS: u32 = 16;

/// The shape of a region of heads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub stream: StreamId,
    pub shards: u32,
    pub lanes: u32,
    chunk_slots: u32,
    has_segments: bool,
}

impl Layout {
    pub const HEADER_BYTES: usize = STREAM_FUTEX;
    /// The address of a u32 that advances whenever a lane gains or loses a segment.
    pub const SEGMENTS_VERSION: usize = STREAM_FUTEX + 4;

    /// For the writer's own use, with a lane for each of up to `loops`.
    pub(crate) fn private(stream: StreamId, shards: u32, loops: u32) -> Self {
        Self { stream, shards, lanes: loops.min(shards), chunk_slots: 0, has_segments: true }
    }

    pub(crate) fn exported(self) -> Self {
        Self { chunk_slots: MIN_CHUNK_SLOTS, ..self }
    }

    /// Otherwise its writer is of the first release, and the chunks are in the region itself.
    pub fn has_segments(&self) -> bool {
        self.has_segments
    }

    #[inline]
    pub fn lane_of(&self, shard: ShardId) -> u32 {
        shard.0 % self.lanes
    }

    pub(crate) fn shards_per_lane(&self) -> u32 {
        self.shards.div_ceil(self.lanes)
    }

    pub(crate) fn end(&self) -> usize {
        self.tables(self.lanes - 1).1.end()
    }

    /// The address of a shard's futex, a u32. Those of the next shards follow it.
    pub fn futex(&self, shard: ShardId) -> usize {
        SHARD_FUTEXES + 4 * shard.index()
    }

    /// A lane's head table and chunk table. Heads never fill theirs enough to be evicted.
    pub(crate) fn tables(&self, lane: u32) -> (Table, Table) {
        let pair = |base| {
            let heads = Table::new(base, self.shards_per_lane() * 4 + 4, HEAD_SLOT_BYTES);
            (heads, Table::new(heads.end(), self.chunk_slots, CHUNK_BYTES))
        };
        pair(self.futex(ShardId(self.shards)).next_multiple_of(64) + lane as usize * pair(0).1.end())
    }

    /// The key of a chunk, or in the head table of a [`HEAD_ENTRY`] or a [`LEASE_ENTRY`].
    #[inline]
    pub(crate) fn key(&self, shard: ShardId, chunk: u64) -> Key {
        [self.stream.0 as u64, (self.stream.0 >> 64) as u64, shard.0.into(), chunk]
    }

    pub(crate) fn write(&self, memory: &Writable) {
        let [low, high, ..] = self.key(ShardId(0), 0);
        let words = [
            MAGIC,
            VERSION,
            low,
            high,
            self.shards.into(),
            self.lanes.into(),
            self.chunk_slots.into(),
            HAS_SEGMENTS,
        ];
        words.into_iter().enumerate().for_each(|(word, value)| memory.store(8 * word, value));
    }

    /// `None` unless `header` is that of a region of this version, whose `bytes` hold all that it describes.
    pub fn parse(header: &[u8; Self::HEADER_BYTES], bytes: usize) -> Option<Self> {
        let [magic, version, low, high, shards, lanes, chunk_slots, flags] =
            std::array::from_fn(|word| u64::from_le_bytes(header.as_chunks().0[word]));
        let within = |word: u64, range: std::ops::RangeInclusive<u32>| {
            word.try_into().ok().filter(|n| range.contains(n))
        };
        let shards = within(shards, 1..=MAX_SHARDS)?;
        let layout = Self {
            stream: StreamId(u128::from(high) << 64 | u128::from(low)),
            shards,
            lanes: within(lanes, 1..=shards)?,
            chunk_slots: within(chunk_slots, MIN_CHUNK_SLOTS..=MAX_CHUNK_SLOTS)?,
            has_segments: flags & HAS_SEGMENTS != 0,
        };
        (magic == MAGIC && version == VERSION && layout.end() <= bytes).then_some(layout)
    }
}
