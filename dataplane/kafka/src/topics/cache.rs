//! The batches that have been fetched lately, so that the consumers of a partition share the work of encoding them.

use crate::records::Batch;
use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

const KEPT_FOR: Duration = Duration::from_secs(10);
/// What a batch costs besides its bytes.
const OVERHEAD_BYTES: usize = 256;

/// Names one partition of one opening of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner(u64);

/// With the offset after the batch's last.
type Key = (Owner, u64);

#[derive(Default)]
struct State {
    batches: BTreeMap<Key, Batch>,
    oldest_first: VecDeque<(Key, Instant)>,
    bytes: usize,
}

impl State {
    fn evict_while(&mut self, must_go: impl Fn(usize, Instant) -> bool) {
        while let Some((key, _)) = self.oldest_first.pop_front_if(|(_, at)| must_go(self.bytes, *at)) {
            self.bytes -= self.batches.remove(&key).as_ref().map_or(0, cost);
        }
    }
}

fn cost(batch: &Batch) -> usize {
    batch.bytes.len() + OVERHEAD_BYTES
}

pub struct BatchCache {
    limit: usize,
    owners: AtomicU64,
    state: Mutex<State>,
}

impl BatchCache {
    pub fn new(limit: usize) -> Self {
        Self { limit, owners: AtomicU64::new(0), state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn new_owner(&self) -> Owner {
        Owner(self.owners.fetch_add(1, Ordering::Relaxed))
    }

    /// The batch that has `offset`. If there is none, the offset at which the next one begins.
    pub fn get(&self, owner: Owner, offset: u64) -> Result<Batch, u64> {
        match self.state().batches.range((owner, offset + 1)..=(owner, u64::MAX)).next() {
            Some((_, batch)) if batch.offsets.start <= offset => Ok(batch.clone()),
            next => Err(next.map_or(u64::MAX, |(_, batch)| batch.offsets.start)),
        }
    }

    pub fn insert(&self, owner: Owner, batches: &[Batch]) {
        let now = Instant::now();
        let state = &mut *self.state();
        for batch in batches {
            let key = (owner, batch.offsets.end);
            state.bytes += cost(batch);
            match state.batches.insert(key, batch.clone()) {
                Some(replaced) => state.bytes -= cost(&replaced),
                None => state.oldest_first.push_back((key, now)),
            }
        }
        state.evict_while(|bytes, _| bytes > self.limit);
    }

    pub fn sweep(&self) {
        self.state().evict_while(|_, at| at.elapsed() > KEPT_FOR);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_found_by_any_of_its_offsets_until_newer_ones_need_its_room() {
        let cache = BatchCache::new(2 * (1000 + OVERHEAD_BYTES));
        let [owner, other] = [cache.new_owner(), cache.new_owner()];
        let batch = |offsets| Batch { offsets, bytes: vec![0; 1000].into() };
        let found = |offset| cache.get(owner, offset).map(|batch| batch.offsets);
        cache.insert(owner, &[batch(0..5), batch(8..9)]);
        assert_eq!([0, 4, 5, 8, 9].map(found), [Ok(0..5), Ok(0..5), Err(8), Ok(8..9), Err(u64::MAX)]);
        cache.insert(other, &[batch(0..20)]);
        assert_eq!([0, 8, 9].map(found), [Err(8), Ok(8..9), Err(u64::MAX)]);
    }
}
