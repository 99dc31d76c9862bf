//! Tells waiting consumers that a head of theirs has moved, or that their fetcher is lost.

use crate::Error;
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};
use tailcast_proto::ShardId;
use tokio::sync::{Notify, SetOnce};

/// The longest sleep between looks at the heads, and so the cost of a lost wake-up.
pub(super) const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// Consumers of the same shards share one.
pub(crate) struct Interest {
    pub shards: Arc<[ShardId]>,
    pub(super) moved: Notify,
}

struct Interests {
    all: HashMap<Arc<[ShardId]>, Arc<Interest>>,
    by_shard: Vec<Vec<Arc<Interest>>>,
    /// Those that nobody holds are dropped when there are this many.
    sweep_at: usize,
}

pub(super) struct Signal {
    interests: Mutex<Interests>,
    lost: SetOnce<Error>,
}

impl Signal {
    pub fn new(shards: u32) -> Self {
        let interests =
            Interests { all: HashMap::new(), by_shard: vec![Vec::new(); shards as usize], sweep_at: 16 };
        Self { interests: Mutex::new(interests), lost: SetOnce::new() }
    }

    fn interests(&self) -> MutexGuard<'_, Interests> {
        self.interests.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn interest(&self, shards: &[ShardId]) -> Arc<Interest> {
        let Interests { all, by_shard, sweep_at } = &mut *self.interests();
        if let Some(interest) = all.get(shards) {
            return interest.clone();
        }
        if all.len() >= *sweep_at {
            all.retain(|shards, interest| Arc::strong_count(interest) > 1 + shards.len());
            by_shard
                .iter_mut()
                .for_each(|interests| interests.retain(|interest| all.contains_key(&interest.shards)));
            *sweep_at = 16 + 2 * all.len();
        }
        let interest = Arc::new(Interest { shards: shards.into(), moved: Notify::new() });
        shards.iter().for_each(|shard| by_shard[shard.index()].push(interest.clone()));
        all.insert(interest.shards.clone(), interest.clone());
        interest
    }

    pub fn moved(&self, shards: &[ShardId]) {
        let interests = self.interests();
        shards
            .iter()
            .flat_map(|shard| &interests.by_shard[shard.index()])
            .for_each(|interest| interest.moved.notify_waiters());
    }

    pub fn lose(&self, error: Error) {
        let _ = self.lost.set(error);
        self.interests().all.values().for_each(|interest| interest.moved.notify_waiters());
    }

    pub async fn lost(&self) -> Error {
        self.lost.wait().await.clone()
    }

    pub fn check(&self) -> Result<(), Error> {
        self.lost.get().cloned().map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;

    #[test]
    fn only_a_consumers_own_shards_wake_it_however_many_others_have_come_and_gone() {
        let signal = Signal::new(1000);
        let interest = signal.interest(&[ShardId(1), ShardId(2)]);
        (0..1000).for_each(|shard| drop(signal.interest(&[ShardId(shard)])));
        let wakes =
            |shard| (interest.moved.notified(), signal.moved(&[ShardId(shard)])).0.now_or_never().is_some();
        assert_eq!([0, 1, 2, 3].map(wakes), [false, true, true, false]);
        assert!(signal.interests().all.len() < 20);
    }
}
