//! The writer of one segment. It goes round the slots in order, a batch at a time, so that the chunks of one commit
//! lie side by side and can be lent as one run of bytes.

use crate::{Lender, Segment, recency::Recency};
use std::time::{Duration, Instant};
use tailcast_hugepages::{Allocation, Found, Key, MAX_PINNED_SLOTS, SlotRun};
use tailcast_proto::checksum;

/// A small segment has this many batches, so that reclaiming one leaves most of its chunks.
const LEAST_BATCHES: u32 = 4;

/// Counts a lane's new chunks, from 1. It says how long ago something was written.
pub(crate) type Stamp = u64;
const VACANT: Stamp = 0;

#[derive(Clone, Copy, Default)]
struct Batch {
    chunks: u32,
    /// When it was last reclaimed.
    stamp: Stamp,
    /// Its slots that were pinned then.
    pinned: u32,
}

pub(crate) struct SegmentWriter {
    segment: Segment,
    allocation: Allocation,
    spare_buckets: Vec<u32>,
    recency: Recency,
    /// By slot: when its chunk was last written.
    stamps: Vec<Stamp>,
    batches: Vec<Batch>,
    batch_slots: u32,
    next_batch: usize,
    /// The first slot of the batch that is being filled, and a bit for each of its slots that is free.
    open: (u32, u64),
    chunks: u32,
    pinned: u32,
}

impl SegmentWriter {
    pub fn new(segment: Segment, allocation: Allocation, now: Instant) -> Self {
        let slots = segment.table.slab.slots();
        let batch_slots = slots.div_ceil(LEAST_BATCHES).min(MAX_PINNED_SLOTS);
        Self {
            spare_buckets: segment.table.index.overflow_buckets(),
            recency: Recency::new(slots, now),
            stamps: vec![VACANT; slots as usize],
            batches: vec![Batch::default(); slots.div_ceil(batch_slots) as usize],
            batch_slots,
            next_batch: 0,
            open: (0, 0),
            chunks: 0,
            pinned: 0,
            segment,
            allocation,
        }
    }

    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    pub fn into_allocation(self) -> Allocation {
        self.allocation
    }

    pub fn bytes(&self) -> u64 {
        self.allocation.bytes()
    }

    pub fn slots(&self) -> u32 {
        self.stamps.len() as u32
    }

    pub fn batches(&self) -> usize {
        self.batches.len()
    }

    pub fn chunks(&self) -> u32 {
        self.chunks
    }

    /// The slots that were pinned when they were last wanted.
    pub fn pinned(&self) -> u32 {
        self.pinned
    }

    pub fn has_free_slot(&self) -> bool {
        self.open.1 != 0
    }

    /// Whether `reclaim` would evict nothing, and is likely to get all that it asks for.
    pub fn is_next_batch_unused(&self) -> bool {
        let Batch { chunks, pinned, .. } = self.batches[self.next_batch];
        chunks + pinned == 0
    }

    /// When the batch that `reclaim` takes next was filled.
    pub fn oldest_stamp(&self) -> Stamp {
        self.batches[self.next_batch].stamp
    }

    pub fn newest_stamp(&self) -> Stamp {
        self.batches[self.next_batch.checked_sub(1).unwrap_or(self.batches.len() - 1)].stamp
    }

    /// Frees the next batch, less its pinned slots and the chunks that have grown since `keep_from`. Returns how many
    /// chunks it has evicted.
    pub fn reclaim(&mut self, lender: &Lender, stamp: Stamp, keep_from: Stamp) -> u64 {
        let batch = self.next_batch;
        self.next_batch = (batch + 1) % self.batches.len();
        let run @ SlotRun { first, .. } = self.run(batch);
        let before = self.chunks;
        let mut wanted = 0u64;
        for place in 0..run.count {
            match self.stamps[(first + place) as usize] {
                VACANT => {}
                written if written >= keep_from => continue,
                _ => self.remove(first + place),
            }
            wanted |= 1 << place;
        }
        self.open = (first, self.take_unpinned(lender, batch, wanted));
        self.batches[batch].stamp = stamp;
        (before - self.chunks).into()
    }

    /// Looks again at the slots that were pinned, since the writer may not come by for a long time.
    pub fn recount_pins(&mut self, lender: &Lender) {
        for batch in 0..self.batches.len() {
            if self.batches[batch].pinned > 0 {
                let SlotRun { first, count, .. } = self.run(batch);
                let vacant = (0..count).filter(|place| self.stamps[(first + place) as usize] == VACANT);
                let open = if self.open.0 == first { self.open.1 } else { 0 };
                self.take_unpinned(lender, batch, vacant.fold(0, |slots, place| slots | 1 << place) & !open);
            }
        }
    }

    fn run(&self, batch: usize) -> SlotRun {
        let first = batch as u32 * self.batch_slots;
        SlotRun { slab: self.segment.id(), first, count: self.batch_slots.min(self.slots() - first) }
    }

    /// Returns those of the `wanted` slots of a batch that no reader has pinned, and counts the others.
    fn take_unpinned(&mut self, lender: &Lender, batch: usize, wanted: u64) -> u64 {
        let free =
            lender.reclaim((&self.segment.table.slab, self.allocation.memory()), self.run(batch), wanted);
        let pinned = (wanted & !free).count_ones();
        self.pinned = self.pinned + pinned - std::mem::replace(&mut self.batches[batch].pinned, pinned);
        free
    }

    pub fn find(&self, key: &Key) -> Option<(u32, Found)> {
        self.segment.table.find(&self.segment.view, key)
    }

    /// Begins to fetch what `find` will read for a key with this hash.
    pub fn approach(&self, hash: u64) {
        self.segment.table.index.approach(&self.segment.view, hash);
    }

    /// Takes the next free slot. Returns how many chunks it has evicted to find room in the index.
    pub fn insert(&mut self, key: &Key, value: &[u8], stamp: Stamp, now: Instant) -> u64 {
        let (first, free) = self.open;
        assert!(free != 0, "violated: a chunk goes into a slot that has been reclaimed");
        let slot = first + free.trailing_zeros();
        self.open.1 = free & (free - 1);
        let table = self.segment.table;
        table.slab.replace(self.allocation.memory(), slot, key, value, checksum::of(value));
        let before = self.chunks;
        while !table.index.insert(self.allocation.memory(), key, slot, &mut self.spare_buckets)
            && let Some((oldest, _)) = self.recency.oldest()
        {
            self.remove(oldest);
        }
        let evicted = before - self.chunks;
        self.chunks += 1;
        self.batches[(slot / self.batch_slots) as usize].chunks += 1;
        self.touch(slot, stamp, now);
        evicted.into()
    }

    /// Adds to the chunk that `find` has found what `value` has beyond it.
    pub fn lengthen(&mut self, (slot, held): (u32, Found), value: &[u8], stamp: Stamp, now: Instant) {
        if let Some(suffix @ [_, ..]) = value.get(held.len..) {
            let checksum = checksum::append(held.checksum, suffix);
            self.segment.table.slab.extend(self.allocation.memory(), slot, held.len, suffix, checksum);
            self.touch(slot, stamp, now);
        }
    }

    fn touch(&mut self, slot: u32, stamp: Stamp, now: Instant) {
        self.stamps[slot as usize] = stamp;
        self.recency.touch(slot, now);
    }

    /// Drops the chunks that have not been modified for `lifetime`, and returns how many they were.
    pub fn expire(&mut self, lifetime: Duration, now: Instant) -> u64 {
        let before = self.chunks;
        while let Some((slot, modified)) = self.recency.oldest()
            && now.saturating_duration_since(modified) >= lifetime
        {
            self.remove(slot);
            self.segment.table.slab.vacate(self.allocation.memory(), slot);
        }
        (before - self.chunks).into()
    }

    fn remove(&mut self, slot: u32) {
        let memory = self.allocation.memory();
        let key = self.segment.table.slab.key(memory, slot);
        self.segment.table.index.remove(memory, &key, slot, &mut self.spare_buckets);
        self.recency.remove(slot);
        self.stamps[slot as usize] = VACANT;
        self.batches[(slot / self.batch_slots) as usize].chunks -= 1;
        self.chunks -= 1;
    }
}
