//! How the other components ask the reconciler for a round.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};
use tokio::sync::Notify;

#[derive(Default)]
pub struct Trigger {
    generation: AtomicU64,
    wake: Notify,
}

impl Trigger {
    pub fn wake(&self) {
        self.wake.notify_one();
    }

    /// Has every stream's shards and upstreams planned again. Call it after a change to the view, the schedule or a
    /// neighbour's feeds.
    pub fn replan(&self) {
        self.generation.fetch_add(1, Ordering::SeqCst);
        self.wake();
    }

    /// Advances with each `replan`. Read it before the state that it stands for.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::SeqCst)
    }

    /// Returns whether it was woken within `period`.
    pub async fn wait(&self, period: Duration) -> bool {
        tokio::time::timeout(period, self.wake.notified()).await.is_ok()
    }
}
