//! Looking up many chunks side by side. One at a time, each would wait for its bucket and then for its slot.

use crate::{Layout, Segment};
use arc_swap::Guard;
use std::sync::Arc;
use tailcast_hugepages::Found;
use tailcast_proto::{
    Offset, ShardId,
    datagram::{Chunks, MAX_READ_CHUNKS},
};

const MOST: usize = MAX_READ_CHUNKS as usize;
const PREFETCHED_LINES: usize = 8;

/// Where some chunks lay a moment ago.
pub struct Run<'a> {
    layout: &'a Layout,
    shard: ShardId,
    segments: Guard<Arc<Vec<Segment>>>,
    /// The index of each chunk's segment, and its slot there.
    places: [(u32, u32); MOST],
}

impl<'a> Run<'a> {
    #[inline]
    pub(crate) fn new(
        layout: &'a Layout,
        shard: ShardId,
        segments: Guard<Arc<Vec<Segment>>>,
        chunks: impl Iterator<Item = u64>,
    ) -> Self {
        let mut hashes = [0; MOST];
        let mut unplaced = 0u64;
        for (index, chunk) in chunks.take(MOST).enumerate() {
            hashes[index] = crate::index::hash(&layout.key(shard, chunk));
            unplaced |= 1 << index;
        }
        let mut places = [(u32::MAX, 0); MOST];
        for (number, Segment { table, view, .. }) in (0..).zip(segments.iter()) {
            Chunks::bits(unplaced).for_each(|index| table.index.approach(view, hashes[index as usize]));
            for index in Chunks::bits(unplaced) {
                let slot = table.index.guess(view, hashes[index as usize]);
                if let Some((header, _)) = table.slab.locate(slot) {
                    view.prefetch(header);
                    places[index as usize] = (number, slot);
                    unplaced &= !(1 << index);
                }
            }
        }
        Self { layout, shard, segments, places }
    }

    #[inline]
    fn place(&self, index: usize) -> Option<(&Segment, u32)> {
        let (number, slot) = *self.places.get(index)?;
        Some((self.segments.get(number as usize)?, slot))
    }

    /// As [`CacheReader::read_chunk`](crate::CacheReader::read_chunk), for the chunk that was named at `index`.
    #[inline]
    pub fn read(&self, index: usize, offset: Offset, out: &mut [u8]) -> Option<Found> {
        // The next value begins to come while this one is copied.
        if let Some((next, slot)) = self.place(index + 1)
            && let Some((_, value)) = next.table.slab.locate(slot)
        {
            (0..PREFETCHED_LINES).for_each(|line| next.view.prefetch(value + 64 * line));
        }
        let key = self.layout.key(self.shard, offset.chunk());
        let from = offset.within_chunk();
        let guessed =
            self.place(index).and_then(|(it, slot)| it.table.slab.read(&it.view, slot, &key, from, out));
        let found =
            guessed.or_else(|| self.segments.iter().find_map(|it| it.table.read(&it.view, &key, from, out)));
        found.filter(|found| found.copied == out.len())
    }
}
