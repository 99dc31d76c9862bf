//! Fixed-size slots that one thread writes and any number read, without the readers writing anything.
//!
//! A slot is a 64-byte header (sequence, size, key) and a value. The contract:
//!
//! - To **replace** a slot the writer makes its sequence odd, fences, changes it, and makes the sequence even.
//! - To **extend** a value the writer copies the new bytes past the old length and then stores the new size. The
//!   sequence stays, so a growing value never makes a reader retry.
//! - A **reader** loads an even sequence, checks the key, loads the size, copies, fences, and loads the sequence
//!   again. The copy counts only if the two are equal.
//!
//! The size word holds the length and the value's checksum, so a reader sees a matching pair.

use crate::{View, Writable, fence};
use std::sync::atomic::Ordering;

const SEQUENCE: usize = 0;
const SIZE: usize = 8;
const KEY: usize = 16;
const HEADER_BYTES: usize = 64;
/// A reader gives up on a slot that is being replaced, because its writer may be descheduled or dead. Attempts
/// are alike, so loom tries one.
const ATTEMPTS: usize = if cfg!(test) { 1 } else { 64 };

/// The whole identity of a value.
pub type Key = [u64; 4];

/// A validated read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    /// Bytes copied out.
    pub copied: usize,
    /// Length of the whole value.
    pub len: usize,
    /// The writer's checksum of the whole value.
    pub checksum: u32,
}

/// A copy of a slot's header that a device made. Its words may have been read in any order, so a reader takes one
/// before the value and one after, and trusts only what both say.
#[derive(Clone, Copy, Debug)]
pub struct SlotHeader {
    sequence: u64,
    len: usize,
    key: Key,
}

impl SlotHeader {
    pub const BYTES: usize = KEY + size_of::<Key>();

    pub fn parse(bytes: &[u8; Self::BYTES]) -> Self {
        let word = |at: usize| u64::from_le_bytes(bytes.as_chunks().0[at / 8]);
        Self {
            sequence: word(SEQUENCE),
            len: word(SIZE) as u32 as usize,
            key: std::array::from_fn(|index| word(KEY + 8 * index)),
        }
    }

    /// The key and the length of the value that was read between this and `after`. `None` if it may be torn.
    pub fn validate(&self, after: &Self) -> Option<(Key, usize)> {
        let is_stable =
            self.sequence.is_multiple_of(2) && (self.sequence, self.key) == (after.sequence, after.key);
        is_stable.then_some((self.key, self.len.min(after.len)))
    }
}

/// Where some slots lie in a region.
#[derive(Clone, Copy, Debug)]
pub struct Slab {
    headers: usize,
    header_stride: usize,
    values: usize,
    value_stride: usize,
    slots: u32,
    capacity: usize,
}

impl Slab {
    /// Bytes that one slot takes for values of up to `capacity`.
    #[inline]
    pub const fn stride(capacity: usize) -> usize {
        HEADER_BYTES + capacity.next_multiple_of(64)
    }

    /// Each value follows its header.
    pub fn new(base: usize, slots: u32, capacity: usize) -> Self {
        let stride = Self::stride(capacity);
        let values = base + HEADER_BYTES;
        Self { headers: base, header_stride: stride, values, value_stride: stride, slots, capacity }
    }

    /// The headers come first, so that the values of consecutive slots are one run of bytes.
    pub fn contiguous(base: usize, slots: u32, capacity: usize) -> Self {
        let values = (base + slots as usize * HEADER_BYTES).next_multiple_of(capacity);
        Self { headers: base, header_stride: HEADER_BYTES, values, value_stride: capacity, slots, capacity }
    }

    pub(crate) fn is_contiguous(&self) -> bool {
        self.value_stride == self.capacity
    }

    pub fn slots(&self) -> u32 {
        self.slots
    }

    /// Of one value.
    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// The first byte after the slab.
    pub fn end(&self) -> usize {
        if self.is_contiguous() { self.value_at(self.slots) } else { self.at(self.slots) }
    }

    #[inline]
    fn at(&self, slot: u32) -> usize {
        self.headers + slot as usize * self.header_stride
    }

    #[inline]
    fn value_at(&self, slot: u32) -> usize {
        self.values + slot as usize * self.value_stride
    }

    /// Where the header and the value of a slot begin, if there is such a slot.
    #[inline]
    pub fn locate(&self, slot: u32) -> Option<(usize, usize)> {
        (slot < self.slots).then(|| (self.at(slot), self.value_at(slot)))
    }

    /// Copies the value from byte `from` into `out`, as far as both reach. `None` if the slot does not hold `key`.
    #[inline(always)]
    pub fn read(&self, view: &View, slot: u32, key: &Key, from: usize, out: &mut [u8]) -> Option<Found> {
        if slot >= self.slots {
            return None;
        }
        let at = self.at(slot);
        for _ in 0..ATTEMPTS {
            let before = view.load(at + SEQUENCE);
            let [size, held @ ..] = view.load_all::<5>(at + SIZE);
            // Comparing arrays would pass them through the stack, and so wait for the last copy's stores.
            let matches =
                held.iter().zip(key).fold(0, |differing, (held, word)| differing | (held ^ word)) == 0;
            let len = (size as u32 as usize).min(self.capacity);
            let value = self.value_at(slot) + from.min(self.capacity);
            let mut copied = out.len();
            // The usual copy is a branch of its own, so that the processor begins it before the header has come.
            if matches && len.saturating_sub(from) >= copied {
                view.copy_out(value, out);
            } else {
                copied = if matches { len.saturating_sub(from) } else { 0 };
                view.copy_out(value, &mut out[..copied]);
            }
            fence(Ordering::Acquire);
            if before.is_multiple_of(2) && view.load(at + SEQUENCE) == before {
                return (matches && len > 0).then_some(Found { copied, len, checksum: (size >> 32) as u32 });
            }
            std::hint::spin_loop();
        }
        None
    }

    /// The slot's key. Only its writer can rely on this without `read`.
    #[inline]
    pub fn key(&self, view: &View, slot: u32) -> Key {
        view.load_all(self.at(slot) + KEY)
    }

    /// Gives the slot a new key and value. An empty value leaves it vacant.
    pub fn replace(&self, memory: &Writable, slot: u32, key: &Key, value: &[u8], checksum: u32) {
        let at = self.at(slot);
        let sequence = memory.load(at + SEQUENCE);
        memory.store(at + SEQUENCE, sequence + 1);
        fence(Ordering::Release);
        for (word, part) in key.iter().enumerate() {
            memory.store(at + KEY + 8 * word, *part);
        }
        self.extend(memory, slot, 0, value, checksum);
        memory.store(at + SEQUENCE, sequence + 2);
    }

    /// Readers no longer find the slot's value, whose bytes stay as they are.
    pub fn vacate(&self, memory: &Writable, slot: u32) {
        self.replace(memory, slot, &Key::default(), &[], 0);
    }

    /// Appends `suffix` to a value of `len` bytes. `checksum` covers the result.
    pub fn extend(&self, memory: &Writable, slot: u32, len: usize, suffix: &[u8], checksum: u32) {
        assert!(slot < self.slots && len + suffix.len() <= self.capacity, "the value fits its slot");
        memory.copy_in(self.value_at(slot) + len, suffix);
        memory.store(self.at(slot) + SIZE, u64::from(checksum) << 32 | (len + suffix.len()) as u64);
    }
}
