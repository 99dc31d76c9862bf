//! Where everything lies in a stream's region: a header, the bells, then each lane's head and chunk tables.

use crate::table::Table;
use tailcast_hugepages::{Key, PAGE_BYTES, Slab, Writable};
use tailcast_proto::{
    ShardId, StreamId,
    limits::{CHUNK_BYTES, MAX_SHARDS},
};

const MAGIC: u64 = u64::from_le_bytes(*b"tailcach");
const VERSION: u64 = 1;
pub(crate) const STREAM_BELL: usize = 64;
const SHARD_BELLS: usize = 128;
pub(crate) const HEAD_SLOT_BYTES: usize = 64;
const MIN_CHUNK_SLOTS: u32 = 16;
const MAX_CHUNK_SLOTS: u32 = 1 << 30;

/// The shape of a stream's region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub stream: StreamId,
    pub shards: u32,
    pub lanes: u32,
    chunk_slots: u32,
}

impl Layout {
    pub const HEADER_BYTES: usize = STREAM_BELL;

    /// The layout that fills `quota` bytes, or the smallest that works, with a lane for each of up to `loops`.
    pub fn fit(stream: StreamId, shards: u32, loops: u32, quota: u64) -> Self {
        let smallest = Self { stream, shards, lanes: loops.min(shards), chunk_slots: MIN_CHUNK_SLOTS };
        let spare = (quota / PAGE_BYTES * PAGE_BYTES).max(smallest.bytes()) - smallest.end() as u64;
        // The index takes 24 bytes a slot, and up to two buckets more by rounding.
        let more =
            (spare / u64::from(smallest.lanes)).saturating_sub(128) / (Slab::stride(CHUNK_BYTES) as u64 + 24);
        Self {
            chunk_slots: (more + u64::from(MIN_CHUNK_SLOTS)).min(MAX_CHUNK_SLOTS.into()) as u32,
            ..smallest
        }
    }

    /// The size of the region, in whole pages.
    pub fn bytes(&self) -> u64 {
        (self.end() as u64).next_multiple_of(PAGE_BYTES)
    }

    #[inline]
    pub fn lane_of(&self, shard: ShardId) -> u32 {
        shard.0 % self.lanes
    }

    /// Bytes of each shard that stay cached when all shards grow alike.
    pub fn shard_bytes(&self) -> usize {
        self.tables(0).1.capacity() * CHUNK_BYTES / self.shards.div_ceil(self.lanes) as usize
    }

    fn end(&self) -> usize {
        self.tables(self.lanes - 1).1.end()
    }

    /// The address of a shard's bell, a u32. Those of the next shards follow it.
    pub fn bell(&self, shard: ShardId) -> usize {
        SHARD_BELLS + 4 * shard.index()
    }

    /// A lane's head table and chunk table. Heads never fill theirs enough to be collected.
    pub(crate) fn tables(&self, lane: u32) -> (Table, Table) {
        let pair = |base| {
            let heads = Table::new(base, self.shards.div_ceil(self.lanes) * 4 + 4, HEAD_SLOT_BYTES);
            (heads, Table::new(heads.end(), self.chunk_slots, CHUNK_BYTES))
        };
        pair(self.bell(ShardId(self.shards)).next_multiple_of(64) + lane as usize * pair(0).1.end())
    }

    /// The key of a chunk, or in the head table of a head (`chunk` 0) or a lease (1).
    #[inline]
    pub(crate) fn key(&self, shard: ShardId, chunk: u64) -> Key {
        [self.stream.0 as u64, (self.stream.0 >> 64) as u64, shard.0.into(), chunk]
    }

    pub(crate) fn write(&self, memory: &Writable) {
        let [low, high, ..] = self.key(ShardId(0), 0);
        let words =
            [MAGIC, VERSION, low, high, self.shards.into(), self.lanes.into(), self.chunk_slots.into()];
        words.into_iter().enumerate().for_each(|(word, value)| memory.store(8 * word, value));
    }

    /// `None` unless `header` is that of a region of this version, whose `bytes` hold all that it describes.
    pub fn parse(header: &[u8; Self::HEADER_BYTES], bytes: usize) -> Option<Self> {
        let word = |word: usize| u64::from_le_bytes(header.as_chunks().0[word]);
        let within =
            |at, range: std::ops::RangeInclusive<u32>| word(at).try_into().ok().filter(|n| range.contains(n));
        let shards = within(4, 1..=MAX_SHARDS)?;
        let layout = Self {
            stream: StreamId(u128::from(word(3)) << 64 | u128::from(word(2))),
            shards,
            lanes: within(5, 1..=shards)?,
            chunk_slots: within(6, MIN_CHUNK_SLOTS..=MAX_CHUNK_SLOTS)?,
        };
        (word(0) == MAGIC && word(1) == VERSION && layout.end() <= bytes).then_some(layout)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layout_fills_its_quota_and_never_exceeds_it() {
        for (shards, loops, mib) in [(1, 1, 2), (1, 8, 64), (7, 3, 6), (120, 2, 32), (1024, 16, 4096)] {
            let layout = Layout::fit(StreamId(1), shards, loops, mib << 20);
            assert_eq!(layout.bytes(), mib << 20);
            assert!(layout.bytes() - (layout.end() as u64) < 8192 * u64::from(loops), "{layout:?}");
        }
    }
}
