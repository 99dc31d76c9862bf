//! A key-value table in shared memory: an index, a slab, and its writer's bookkeeping.

use crate::{index::Index, recency::Recency};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tailcast_hugepages::{Found, Key, Slab, View, Writable};

/// Collection keeps the table this full at most. Freed slots are reused oldest first, so the rest of the slab is a
/// grace period for readers that are still copying one.
const FULL_PERCENT: u64 = 80;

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

    /// Values that the table holds before collection starts.
    pub fn capacity(&self) -> usize {
        (u64::from(self.slab.slots()) * FULL_PERCENT / 100) as usize
    }

    /// A hint: the slot may be vacant or changing.
    pub fn key(&self, view: &View, slot: u64) -> Option<Key> {
        (slot < self.slab.slots().into()).then(|| self.slab.key(view, slot as u32))
    }

    #[inline]
    pub fn read(&self, view: &View, key: &Key, from: usize, out: &mut [u8]) -> Option<Found> {
        self.index.find(view, key, |slot| self.slab.read(view, slot, key, from, out))
    }
}

/// The one writer of a table. It allocates only when made.
pub(crate) struct TableWriter {
    pub table: Table,
    memory: Writable,
    lifetime: Duration,
    recency: Recency,
    free_slots: VecDeque<u32>,
    spare_buckets: Vec<u32>,
    pub evicted: u64,
    pub expired: u64,
}

impl TableWriter {
    pub fn new(table: Table, memory: Writable, lifetime: Duration, now: Instant) -> Self {
        Self {
            table,
            memory,
            lifetime,
            recency: Recency::new(table.slab.slots(), now),
            free_slots: (0..table.slab.slots()).collect(),
            spare_buckets: table.index.overflow_buckets(),
            evicted: 0,
            expired: 0,
        }
    }

    pub fn used(&self) -> usize {
        self.table.slab.slots() as usize - self.free_slots.len()
    }

    fn find(&self, key: &Key) -> Option<(u32, Found)> {
        let Table { index, slab } = self.table;
        index.find(&self.memory, key, |slot| Some((slot, slab.read(&self.memory, slot, key, 0, &mut [])?)))
    }

    /// Sets a value, whatever it was.
    pub fn replace(&mut self, key: &Key, value: &[u8], now: Instant) {
        let Some((slot, _)) = self.find(key) else { return self.insert(key, value, now) };
        self.table.slab.replace(&self.memory, slot, key, value, tailcast_proto::checksum::of(value));
        self.recency.touch(slot, now);
    }

    /// Sets a value that only ever grows: the longer of the stored one and `value` stays.
    pub fn lengthen(&mut self, key: &Key, value: &[u8], now: Instant) {
        let Some((slot, held)) = self.find(key) else { return self.insert(key, value, now) };
        if let Some(suffix @ [_, ..]) = value.get(held.len..) {
            let checksum = tailcast_proto::checksum::append(held.checksum, suffix);
            self.table.slab.extend(&self.memory, slot, held.len, suffix, checksum);
            self.recency.touch(slot, now);
        }
    }

    fn insert(&mut self, key: &Key, value: &[u8], now: Instant) {
        if self.used() >= self.table.capacity() {
            self.evict();
        }
        let slot = self.free_slots.pop_front().expect("collection leaves slots free");
        self.table.slab.replace(&self.memory, slot, key, value, tailcast_proto::checksum::of(value));
        while !self.table.index.insert(&self.memory, key, slot, &mut self.spare_buckets) {
            self.evict();
        }
        self.recency.touch(slot, now);
    }

    fn evict(&mut self) {
        if let Some((slot, _)) = self.recency.oldest() {
            self.remove(slot);
            self.evicted += 1;
        }
    }

    /// Drops values that have not been modified for a lifetime.
    pub fn expire(&mut self, now: Instant) {
        while let Some((slot, modified)) = self.recency.oldest()
            && now.saturating_duration_since(modified) >= self.lifetime
        {
            self.remove(slot);
            self.expired += 1;
        }
    }

    fn remove(&mut self, slot: u32) {
        let key = self.table.slab.key(&self.memory, slot);
        self.table.index.remove(&self.memory, &key, slot, &mut self.spare_buckets);
        self.recency.remove(slot);
        self.free_slots.push_back(slot);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tailcast_hugepages::{Backing, Region};

    fn writer(slots: u32, now: Instant) -> TableWriter {
        let region = Region::create(Backing::Ordinary, 1).unwrap();
        TableWriter::new(Table::new(0, slots, 64), region.memory().clone(), Duration::from_secs(60), now)
    }

    fn get(writer: &TableWriter, key: u64) -> Option<Vec<u8>> {
        let mut out = [0; 64];
        let found = writer.table.read(&writer.memory, &[key; 4], 0, &mut out)?;
        assert_eq!(found.checksum, tailcast_proto::checksum::of(&out[..found.len]));
        Some(out[..found.len].to_vec())
    }

    #[test]
    fn the_longer_of_two_versions_stays() {
        let now = Instant::now();
        let mut writer = writer(10, now);
        for version in ["ab", "abcd", "abc"] {
            writer.lengthen(&[1; 4], version.as_bytes(), now);
        }
        assert_eq!(get(&writer, 1).unwrap(), b"abcd");
    }

    #[test]
    fn collection_starts_at_80_percent_with_the_least_recently_modified() {
        let now = Instant::now();
        let mut writer = writer(10, now);
        (0..8).for_each(|key| writer.lengthen(&[key; 4], b"a", now));
        writer.lengthen(&[0; 4], b"ab", now);
        assert_eq!(writer.evicted, 0);
        writer.lengthen(&[8; 4], b"a", now);
        assert_eq!((0..9).filter(|key| get(&writer, *key).is_none()).collect::<Vec<_>>(), [1]);
    }

    #[test]
    fn a_value_expires_a_lifetime_after_its_last_change() {
        let start = Instant::now();
        let mut writer = writer(10, start);
        (0..2).for_each(|key| writer.replace(&[key; 4], b"a", start));
        writer.replace(&[1; 4], b"b", start + Duration::from_secs(1));
        writer.expire(start + Duration::from_secs(60));
        assert_eq!((get(&writer, 0), get(&writer, 1)), (None, Some(b"b".to_vec())));
    }

    #[test]
    fn under_churn_exactly_the_newest_values_are_held() {
        let now = Instant::now();
        let mut writer = writer(5000, now);
        (0..200_000u64).for_each(|key| writer.lengthen(&[key; 4], &key.to_le_bytes(), now));
        assert!((196_000..200_000).all(|key| get(&writer, key) == Some(key.to_le_bytes().to_vec())));
        assert!((190_000..196_000).all(|key| get(&writer, key).is_none()));
    }
}
