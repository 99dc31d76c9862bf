//! The set-associative index from a key's hash to its slot.
//!
//! A bucket is one cache line: seven entries and the number of an overflow bucket. An entry is the top half of the
//! hash and the slot number plus one, so zero is vacant. Entries never move, and a chain shrinks only at its end,
//! so a reader cannot miss a key that stays in the table. A stale entry is caught by the key in the slot.

use tailcast_hugepages::{Key, View, Writable};

const WAYS: usize = 7;
pub(crate) const BUCKET_BYTES: usize = 64;
const NEXT: usize = 8 * WAYS;
/// Bounds a reader's walk even if buckets are recycled under it.
pub(crate) const MAX_CHAIN: usize = 16;

/// The SplitMix64 finalizer over the key's words. Keys hold a random stream id, so no peer chooses the hash.
#[inline]
pub(crate) fn hash(key: &Key) -> u64 {
    let mut x = (key[0] ^ key[1] ^ key[2].rotate_left(48)).wrapping_add(key[3]);
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

fn entry(hash: u64, slot: u32) -> u64 {
    hash >> 32 << 32 | u64::from(slot + 1)
}

#[inline]
fn slot_of(entry: u64, hash: u64) -> Option<u32> {
    (entry as u32).checked_sub(1).filter(|_| entry >> 32 == hash >> 32)
}

/// Where an index lies. Overflow buckets are numbered after the home buckets, so 0 ends a chain.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Index {
    base: usize,
    home: u32,
    total: u32,
}

impl Index {
    /// Sized so that about one home bucket in a hundred overflows when every slot is used.
    pub fn new(base: usize, slots: u32) -> Self {
        let home = slots / 3 + 1;
        Self { base, home, total: home + home / 8 + 1 }
    }

    pub fn end(&self) -> usize {
        self.at(self.total)
    }

    pub fn overflow_buckets(&self) -> Vec<u32> {
        (self.home..self.total).collect()
    }

    #[inline]
    fn at(&self, bucket: u32) -> usize {
        self.base + bucket as usize * BUCKET_BYTES
    }

    #[inline]
    fn home(&self, hash: u64) -> usize {
        self.at(((u64::from(hash as u32) * u64::from(self.home)) >> 32) as u32)
    }

    #[inline]
    fn overflow(&self, next: u64) -> Option<usize> {
        (self.home..self.total).contains(&(next as u32)).then(|| self.at(next as u32))
    }

    /// The addresses of the buckets that may hold `hash`.
    #[inline]
    fn chain<'a>(&'a self, view: &'a View, hash: u64) -> impl Iterator<Item = usize> + 'a {
        std::iter::successors(Some(self.home(hash)), move |bucket| self.overflow(view.load(bucket + NEXT)))
            .take(MAX_CHAIN)
    }

    /// Offers each slot that may hold `key` to `try_slot`, until it accepts one.
    #[inline]
    pub fn find<T>(&self, view: &View, key: &Key, mut try_slot: impl FnMut(u32) -> Option<T>) -> Option<T> {
        let hash = hash(key);
        self.chain(view, hash)
            .find_map(|bucket| ways(bucket).find_map(|at| try_slot(slot_of(view.load(at), hash)?)))
    }

    /// Begins to fetch the home bucket of `hash`.
    #[inline]
    pub fn approach(&self, view: &View, hash: u64) {
        view.prefetch(self.home(hash));
    }

    /// The slot that the home bucket names for `hash`, or else one that no slab has. It takes no branch.
    #[inline]
    pub fn guess(&self, view: &View, hash: u64) -> u32 {
        // Only in the entry that is wanted does the top half cancel out.
        let entries = view.load_all::<WAYS>(self.home(hash)).map(|entry| entry ^ (hash >> 32 << 32));
        entries.into_iter().fold(u64::MAX, u64::min).wrapping_sub(1).min(u32::MAX.into()) as u32
    }

    #[inline]
    pub fn first_bucket(&self, key: &Key) -> usize {
        self.home(hash(key))
    }

    /// From a copy of a bucket: the slots that may hold `key`, and the address of the next bucket.
    pub fn search(
        &self,
        bucket: &[u8; BUCKET_BYTES],
        key: &Key,
    ) -> (impl Iterator<Item = u32>, Option<usize>) {
        let hash = hash(key);
        let word = |at: usize| u64::from_le_bytes(bucket.as_chunks().0[at / 8]);
        (ways(0).filter_map(move |at| slot_of(word(at), hash)), self.overflow(word(NEXT)))
    }

    /// Adds an entry, with a bucket from `spare` if the chain is full. False if there is no room.
    pub fn insert(&self, memory: &Writable, key: &Key, slot: u32, spare: &mut Vec<u32>) -> bool {
        let hash = hash(key);
        if let Some(vacant) = self.chain(memory, hash).flat_map(ways).find(|at| memory.load(*at) == 0) {
            memory.store(vacant, entry(hash, slot));
            return true;
        }
        let last = self.chain(memory, hash).enumerate().last().filter(|(depth, _)| depth + 1 < MAX_CHAIN);
        let Some((last, added)) = last.and_then(|(_, last)| Some((last, spare.pop()?))) else { return false };
        memory.store(self.at(added), entry(hash, slot));
        memory.store(last + NEXT, added.into());
        true
    }

    /// Removes an entry, and returns empty buckets at the end of its chain to `spare`.
    pub fn remove(&self, memory: &Writable, key: &Key, slot: u32, spare: &mut Vec<u32>) {
        let hash = hash(key);
        if let Some(at) =
            self.chain(memory, hash).flat_map(ways).find(|at| memory.load(*at) == entry(hash, slot))
        {
            memory.store(at, 0);
        }
        while let Some((before, last)) = self.chain(memory, hash).zip(self.chain(memory, hash).skip(1)).last()
            && ways(last).all(|at| memory.load(at) == 0)
        {
            spare.push(memory.load(before + NEXT) as u32);
            memory.store(before + NEXT, 0);
        }
    }
}

#[inline]
fn ways(bucket: usize) -> impl Iterator<Item = usize> {
    (0..WAYS).map(move |way| bucket + 8 * way)
}

#[cfg(test)]
mod tests {
    use super::*;
    use tailcast_hugepages::{Backing, Region};

    #[test]
    fn a_full_bucket_chains_and_gives_its_overflow_back() {
        let region = Region::create(Backing::Ordinary, 4096).unwrap();
        let memory = region.memory();
        let index = Index { base: 0, home: 1, total: 3 };
        let key = |slot: u32| [1, 2, 3, slot.into()];
        let found = |slot| index.find(memory, &key(slot), Some);
        let mut spare = index.overflow_buckets();
        assert!((0..21).all(|slot| index.insert(memory, &key(slot), slot, &mut spare)));
        assert!(!index.insert(memory, &key(21), 21, &mut spare));

        (7..14).for_each(|slot| index.remove(memory, &key(slot), slot, &mut spare));
        assert_eq!((found(10), found(20), spare.len()), (None, Some(20), 0));
        (14..21).for_each(|slot| index.remove(memory, &key(slot), slot, &mut spare));
        assert_eq!((found(20), found(6), spare.len()), (None, Some(6), 2));
    }
}
