//! Bounds on the bytes that a fetcher's consumers read at once.
//!
//! A read that must wait takes its permit before it takes its buffer, so memory is bounded however many consumers want
//! bytes at once. Misses have a budget of their own, so that a slow disk delays no one at the tail.

use tailcast_proto::limits::CHUNK_BYTES;
use tokio::sync::{Semaphore, SemaphorePermit};

const CACHE_BUDGET_BYTES: usize = 4 << 20;
const MISS_BUDGET_BYTES: usize = 16 << 20;
/// What a read counts for at least.
const LEAST_CACHE_BYTES: usize = 4 * CHUNK_BYTES;
const LEAST_MISS_BYTES: usize = 128 << 10;

pub(super) struct Budgets {
    cache: Semaphore,
    misses: Semaphore,
}

impl Default for Budgets {
    fn default() -> Self {
        Self { cache: Semaphore::new(CACHE_BUDGET_BYTES), misses: Semaphore::new(MISS_BUDGET_BYTES) }
    }
}

/// Hold it for one read.
pub(crate) type Permit<'a> = Option<SemaphorePermit<'a>>;

impl Budgets {
    pub async fn cache_permit(&self, len: usize) -> Permit<'_> {
        self.cache.acquire_many(len.clamp(LEAST_CACHE_BYTES, CACHE_BUDGET_BYTES / 4) as u32).await.ok()
    }

    pub async fn miss_permit(&self, len: usize) -> Permit<'_> {
        self.misses.acquire_many(len.clamp(LEAST_MISS_BYTES, MISS_BUDGET_BYTES / 4) as u32).await.ok()
    }
}
