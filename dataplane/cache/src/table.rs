//! A key-value table in shared memory, which is an index and a slab, and the writer of a table of heads.

use crate::index::Index;
use tailcast_hugepages::{Found, Key, Slab, View, Writable};
use tailcast_proto::limits::CHUNK_BYTES;

pub(crate) const MAX_CHUNK_SLOTS: u32 = 1 << 30;

/// Where a table lies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Table {
    pub index: Index,
    pub slab: Slab,
}

impl Table {
    pub fn new(base: usize, slots: u32, value_bytes: usize) -> Self {
        let index = Index::new(base, slots);
        Self { index, slab: Slab::new(index.end(), slots, value_bytes) }
    }

    pub fn end(&self) -> usize {
        self.slab.end()
    }

    /// The table of chunks that fills a segment of `bytes`, if that is not too small for one.
    pub fn of_segment(bytes: usize) -> Option<Self> {
        // The index takes 24 bytes a slot, and rounding up to a chunk and two buckets more.
        let slots = bytes.saturating_sub(CHUNK_BYTES + 128) / (Slab::stride(CHUNK_BYTES) + 24);
        let slots = u32::try_from(slots).unwrap_or(u32::MAX).min(MAX_CHUNK_SLOTS);
        let index = Index::new(0, slots);
        (slots > 0).then(|| Self { index, slab: Slab::contiguous(index.end(), slots, CHUNK_BYTES) })
    }

    /// The slot that holds `key`.
    #[inline]
    pub fn find(&self, view: &View, key: &Key) -> Option<(u32, Found)> {
        self.index.find(view, key, |slot| Some((slot, self.slab.read(view, slot, key, 0, &mut [])?)))
    }

    #[inline]
    pub fn read(&self, view: &View, key: &Key, from: usize, out: &mut [u8]) -> Option<Found> {
        self.index.find(view, key, |slot| self.slab.read(view, slot, key, from, out))
    }
}

/// The one writer of a table that has a slot for every key that it will be given.
pub(crate) struct TableWriter {
    table: Table,
    memory: Writable,
    used: u32,
    spare_buckets: Vec<u32>,
}

impl TableWriter {
    pub fn new(table: Table, memory: Writable) -> Self {
        Self { table, memory, used: 0, spare_buckets: table.index.overflow_buckets() }
    }

    pub fn memory(&self) -> &Writable {
        &self.memory
    }

    /// Sets a value, whatever it was.
    pub fn replace(&mut self, key: &Key, value: &[u8]) {
        let known = self.table.find(&self.memory, key).map(|(slot, _)| slot);
        let slot = known.unwrap_or(self.used);
        self.table.slab.replace(&self.memory, slot, key, value, tailcast_proto::checksum::of(value));
        if known.is_none() && self.table.index.insert(&self.memory, key, slot, &mut self.spare_buckets) {
            self.used += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_of_chunks_fills_its_segment_and_never_exceeds_it() {
        for bytes in (3..3000).chain([1 << 18]).map(|pages| pages * CHUNK_BYTES) {
            let end = Table::of_segment(bytes).unwrap().end();
            assert!((bytes - 2 * CHUNK_BYTES..=bytes).contains(&end), "{end} of {bytes}");
        }
        assert!(Table::of_segment(CHUNK_BYTES).is_none());
    }
}
