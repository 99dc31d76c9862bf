//! The chunks of a shard that are being fetched. Whoever wants one of them waits, and then finds it cached.

use std::{
    ops::Range,
    sync::{Mutex, MutexGuard, PoisonError},
};
use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Claims {
    held: Mutex<Vec<Range<u64>>>,
    released: Notify,
}

pub(crate) struct Claim<'a>(&'a Claims, Range<u64>);

impl Claims {
    fn held(&self) -> MutexGuard<'_, Vec<Range<u64>>> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn try_claim(&self, chunks: &Range<u64>) -> Option<Claim<'_>> {
        let mut held = self.held();
        held.iter().all(|other| other.end <= chunks.start || chunks.end <= other.start).then(|| {
            held.push(chunks.clone());
            Claim(self, chunks.clone())
        })
    }

    pub async fn claim(&self, chunks: Range<u64>) -> Claim<'_> {
        loop {
            let released = self.released.notified();
            match self.try_claim(&chunks) {
                Some(claim) => return claim,
                None => released.await,
            }
        }
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.held().retain(|other| *other != self.1);
        self.0.released.notify_waiters();
    }
}
