//! Bounds on the bytes that a fetcher's consumers read at once.
//!
//! A read that must wait takes its permit before it takes its buffer, so memory is bounded however many consumers want
//! bytes at once. Misses have a budget of their own, so that a slow disk delays no one at the tail.

use super::READ_AHEAD_BYTES;
use std::sync::Arc;
use tailcast_proto::limits::CHUNK_BYTES;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

const CACHE_BUDGET_BYTES: usize = 4 << 20;
const MISS_BUDGET_BYTES: usize = 16 << 20;
const READ_AHEAD_BUDGET_BYTES: usize = 8 << 20;
/// What a read counts for at least.
const LEAST_CACHE_BYTES: usize = 4 * CHUNK_BYTES;
const LEAST_MISS_BYTES: usize = 128 << 10;

pub(super) struct Budgets {
    cache: Semaphore,
    misses: Semaphore,
    /// Nobody waits for it, since a consumer that stalls keeps its share.
    read_ahead: Arc<Semaphore>,
}

impl Default for Budgets {
    fn default() -> Self {
        Self {
            cache: Semaphore::new(CACHE_BUDGET_BYTES),
            misses: Semaphore::new(MISS_BUDGET_BYTES),
            read_ahead: Semaphore::new(READ_AHEAD_BUDGET_BYTES / READ_AHEAD_BYTES).into(),
        }
    }
}

/// Hold it for one read.
pub(crate) type Permit<'a> = Option<SemaphorePermit<'a>>;

impl Budgets {
    pub async fn cache_permit(&self, len: usize) -> Permit<'_> {
        self.cache.acquire_many(len.clamp(LEAST_CACHE_BYTES, CACHE_BUDGET_BYTES / 4) as u32).await.ok()
    }

    pub fn read_ahead_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.read_ahead.clone().try_acquire_owned().ok()
    }

    pub async fn miss_permit(&self, len: usize) -> Permit<'_> {
        self.misses.acquire_many(len.clamp(LEAST_MISS_BYTES, MISS_BUDGET_BYTES / 4) as u32).await.ok()
    }
}
