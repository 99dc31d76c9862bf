//! Getting past bytes that are damaged or missing in one cluster: by another cluster, or by waiting for a repair.

use crate::{Error, cluster::Cluster, read::Fetcher, retry::Backoff};
use std::time::{Duration, Instant};
use tailcast_proto::{Name, Offset, ShardId};

/// The longest wait for a repair. A client that retries for less waits for less.
const REPAIR_WAIT: Duration = Duration::from_secs(30);
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Damage {
    /// It is over once the cursor has passed this.
    pub at: Offset,
    /// What the consumer gets if nothing helps.
    error: Error,
    /// The cluster that it was first met in, which is also the first of `unhelpful`.
    origin: Cluster,
    unhelpful: Vec<Name>,
    may_be_repaired: bool,
    has_warned: bool,
    began: Instant,
    look_at: Instant,
    backoff: Backoff,
}

impl Damage {
    pub fn new(at: Offset, error: Error, origin: Cluster, name: Name) -> Self {
        let now = Instant::now();
        Self {
            at,
            error,
            origin,
            unhelpful: vec![name],
            may_be_repaired: false,
            has_warned: false,
            began: now,
            look_at: now,
            backoff: Backoff::default(),
        }
    }

    pub fn is_from(&self, cluster: &Name) -> bool {
        self.unhelpful[0] == *cluster
    }

    /// The fetcher has just failed to give the bytes. Returns the cluster to move to, or after a pause `None`.
    pub async fn next_attempt(
        &mut self,
        fetcher: &Fetcher,
        shard: ShardId,
    ) -> Result<Option<Cluster>, Error> {
        let here = &fetcher.access().cluster;
        if !self.unhelpful.contains(here) {
            self.unhelpful.push(here.clone());
            self.look_at = Instant::now();
        }
        let may_be_repaired = fetcher.request_repair(shard, self.at).await;
        if self.is_from(here) {
            self.may_be_repaired = may_be_repaired;
        }
        if let Some(fallbacks) = fetcher.fallbacks.as_ref().filter(|_| Instant::now() >= self.look_at) {
            if let Some(other) = fallbacks.nearest_but(&self.unhelpful).await {
                self.warn(fetcher, shard, "reading them from another cluster");
                return Ok(Some(other));
            }
            self.look_at = Instant::now() + LOOK_EVERY;
        }
        if !self.may_be_repaired || self.began.elapsed() >= REPAIR_WAIT.min(self.origin.retry_for) {
            return Err(self.error.clone());
        }
        if !self.is_from(here) {
            return Ok(Some(self.origin.clone()));
        }
        self.warn(fetcher, shard, "waiting for the node to repair them");
        tokio::time::sleep(self.backoff.next()).await;
        Ok(None)
    }

    fn warn(&mut self, fetcher: &Fetcher, shard: ShardId, action: &str) {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(
                "shard {} of stream {} has damaged or missing bytes at {} in cluster {}; {action}",
                shard.0,
                fetcher.access().stream.name,
                self.at.0,
                self.unhelpful[0]
            );
        }
    }
}
