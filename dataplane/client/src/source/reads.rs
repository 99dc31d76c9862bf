//! Reading bytes: from the cache, and then what that lacks.
//!
//! A read that must wait takes its turn before it takes its buffer, so memory is bounded however many consumers want
//! bytes at once. Misses have a budget of their own, so that a slow disk delays no one at the tail.

use super::{Source, chunks};
use crate::{Error, ReadStats};
use std::{ops::Range, time::Duration};
use tailcast_proto::{
    Offset, ShardId,
    agent::{MAX_FILL_BYTES, Want},
    limits::CHUNK_BYTES,
};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};

/// How long a miss waits for the placement that the writer uses, before it goes to the files.
const PLACEMENT_WAIT: Duration = Duration::from_secs(1);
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
pub(crate) type Turn<'a> = Option<SemaphorePermit<'a>>;

impl Source {
    pub async fn cache_turn(&self, len: usize) -> Turn<'_> {
        if self.view.sole_mapping().is_some() {
            return None;
        }
        self.budgets
            .cache
            .acquire_many(len.clamp(LEAST_CACHE_BYTES, CACHE_BUDGET_BYTES / 4) as u32)
            .await
            .ok()
    }

    /// Fills `out` from the cache, and returns the one range that spans all that was not there.
    pub async fn read_cached(
        &self,
        shard: ShardId,
        from: Offset,
        out: &mut [u8],
        hedge_after: Duration,
        stats: &mut ReadStats,
    ) -> Option<Range<Offset>> {
        chunks::read(&self.view, shard, from, out, hedge_after, stats).await
    }

    /// Fails if the miss may be due to our view of the cluster.
    pub async fn miss_turn(&self, shard: ShardId, len: usize) -> Result<Turn<'_>, Error> {
        let is_direct = self.access().is_shared && self.view.paths.agent.is_none();
        if is_direct && self.head(shard).is_some_and(|head| head.placement != self.view.digest) {
            self.view.doubt();
            let _ = timeout(PLACEMENT_WAIT, self.view.signal.lost()).await;
        }
        let turn = self
            .budgets
            .misses
            .acquire_many(len.clamp(LEAST_MISS_BYTES, MISS_BUDGET_BYTES / 4) as u32)
            .await
            .ok();
        self.check().map(|()| turn)
    }

    /// Fills `out`, which is no longer than `miss_step` allows, by way of the agent or else with one range read.
    pub async fn read_missed(
        &self,
        shard: ShardId,
        from: Offset,
        out: &mut [u8],
        stats: &mut ReadStats,
    ) -> Result<(), Error> {
        let mut missing = from..from + out.len();
        if let Some(agent) = &self.view.paths.agent {
            agent.ask(Want::Fill { shard, from, to: missing.end }).await;
            let Some(rest) = self.read_cached(shard, from, out, Duration::ZERO, stats).await else {
                return Ok(());
            };
            // The agent has failed, or its cache is too small to keep the bytes until we look.
            self.check()?;
            missing = rest;
        }
        let out = &mut out[missing.start.since(from)..missing.end.since(from)];
        Box::pin(self.view.read_range(shard, missing.start, out, stats)).await
    }

    /// How much of a miss may be read at once.
    pub fn miss_step(&self, step: usize) -> usize {
        if self.view.paths.agent.is_some() { step.min(MAX_FILL_BYTES) } else { step }
    }
}
