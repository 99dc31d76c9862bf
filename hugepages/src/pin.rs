//! Pins, which keep a run of slots from being reused while a reader uses their values in place.
//!
//! Each reading process has a page of pins, which it alone writes. The contract:
//!
//! - A **reader** stores its pin, fences, and only then checks what the slots hold.
//! - The **writer** vacates slots, fences, and only then loads every pin. It reuses the slots that none covers.
//!
//! Both fences are sequentially consistent, so either the reader finds a slot vacant or the writer finds it pinned.
//! Vacating leaves a value's bytes alone. The writer never waits for a pin and takes any word for one, so the worst
//! that a reader can do is to keep as many slots as a page of honest pins.

use crate::{Found, Key, Slab, View, Writable, fence};
use std::sync::atomic::Ordering;

/// One cache line of them.
pub const PINS_PER_PAGE: usize = if cfg!(test) { 2 } else { 8 };
/// By one pin.
pub const MAX_PINNED_SLOTS: u32 = 64;
const UNUSED: u64 = 0;
const COUNT_BITS: u32 = 6;
const SLOT_BITS: u32 = 30;
const SLAB_BITS: u32 = 27;
const IN_USE: u64 = 1 << (COUNT_BITS + SLOT_BITS + SLAB_BITS);

/// From 1 to [`MAX_PINNED_SLOTS`] consecutive slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotRun {
    /// Tells apart the slabs that share their pages of pins. If two have the same low bits, too much is pinned.
    pub slab: u32,
    pub first: u32,
    pub count: u32,
}

fn low_bits(word: u64, bits: u32) -> u64 {
    word & ((1 << bits) - 1)
}

impl SlotRun {
    fn encode(self) -> u64 {
        assert!(
            (1..=MAX_PINNED_SLOTS).contains(&self.count) && self.first >> SLOT_BITS == 0,
            "a pin fits a word"
        );
        let place = low_bits(self.slab.into(), SLAB_BITS) << SLOT_BITS | u64::from(self.first);
        IN_USE | place << COUNT_BITS | u64::from(self.count - 1)
    }

    /// A bit for each of its slots that the pin covers.
    fn covered_by(self, pin: u64) -> u64 {
        if pin >> (COUNT_BITS + SLOT_BITS) != self.encode() >> (COUNT_BITS + SLOT_BITS) {
            return 0;
        }
        let first = low_bits(pin >> COUNT_BITS, SLOT_BITS);
        let end = first + low_bits(pin, COUNT_BITS) + 1;
        let below = |slot: u64| (1u128 << slot.saturating_sub(self.first.into()).min(self.count.into())) - 1;
        (below(end) & !below(first)) as u64
    }
}

/// Pins `run`, and returns how many bytes of values lie one after the other from its first slot on. Each slot must hold
/// the key that `key_of` gives for its place in the run, and is passed to `each`. It leaves the rest unpinned.
pub(crate) fn pin(
    (page, index): (&Writable, usize),
    (slab, view): (&Slab, &View),
    run: SlotRun,
    key_of: impl Fn(u32) -> Key,
    mut each: impl FnMut(Found),
) -> usize {
    page.store(8 * index, run.encode());
    fence(Ordering::SeqCst);
    let mut bytes = 0;
    let mut count = 0;
    while count < run.count
        && bytes == count as usize * slab.capacity()
        && let Some(found) = slab.read(view, run.first + count, &key_of(count), 0, &mut [])
    {
        each(found);
        bytes += found.len;
        count += 1;
    }
    if count < run.count {
        page.store(8 * index, if count == 0 { UNUSED } else { SlotRun { count, ..run }.encode() });
    }
    bytes
}

/// The reader has finished with the values.
pub(crate) fn unpin(page: &Writable, index: usize) {
    page.store(8 * index, UNUSED);
}

/// Vacates the slots of `run` that have a bit in `wanted`, and returns the bits of those that may be reused.
pub fn reclaim<'a>(
    (slab, memory): (&Slab, &Writable),
    run: SlotRun,
    wanted: u64,
    pages: impl Iterator<Item = &'a View>,
) -> u64 {
    for place in (0..run.count).filter(|place| wanted >> place & 1 == 1) {
        slab.vacate(memory, run.first + place);
    }
    fence(Ordering::SeqCst);
    let pins = pages.flat_map(|page| page.load_all::<PINS_PER_PAGE>(0));
    pins.fold(wanted, |free, pin| free & !run.covered_by(pin))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_covers_just_its_own_slots_and_junk_covers_no_more() {
        let run = SlotRun { slab: 3, first: 64, count: 64 };
        let covered = |slab, first, count| run.covered_by(SlotRun { slab, first, count }.encode());
        assert_eq!([covered(3, 60, 6), covered(3, 127, 64), covered(3, 64, 64)], [0b11, 1 << 63, u64::MAX]);
        assert_eq!([covered(3, 0, 64), covered(3, 128, 1), covered(4, 64, 64)], [0; 3]);
        assert_eq!([UNUSED, u64::MAX].map(|word| run.covered_by(word)), [0; 2]);
    }
}
