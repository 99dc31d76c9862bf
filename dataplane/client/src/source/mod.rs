//! A stream as read from one view of a cluster: its heads, its cache, and range reads behind them.
//!
//! The consumers of a process share one source, and so its mappings, sockets and watches. When the cluster changes the
//! source is superseded, and they attach to a new one.

pub(crate) mod agent;
mod assembly;
mod attach;
mod chunks;
mod heads;
mod mapped;
mod node;
mod owner;
mod pass;
mod path_size;
mod paths;
pub(crate) mod rdma;
mod reads;
pub(crate) mod rma;
mod roam;
mod signal;
pub(crate) mod transport;
mod view;

use crate::{Client, Error, Via, failover::Refuge, sharing::Coalesced};
use heads::Heads;
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};
use tailcast_api::Access;
use tailcast_cache::Bell;
use tailcast_proto::{
    Head, Mark, Sequence, ShardId,
    agent::Want,
    message::{Message, Target},
};
use tokio::task::JoinSet;
use view::View;

pub(crate) use signal::Interest;

/// The longest sleep between looks at the heads, and so the cost of a lost wake-up.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const FIRST_HEAD_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Source {
    view: Arc<View>,
    /// Unused while the heads can be read from a mapping.
    heads: Heads,
    /// By shard: asking its owner or the agent for the head.
    fresh_heads: Vec<Coalesced<Result<(), Error>>>,
    /// By shard. An agent's region may also hold heads that no one follows any more.
    is_followed_by_agent: Vec<AtomicBool>,
    budgets: reads::Budgets,
    poll: Option<Duration>,
    /// Kept current by this source, for all its consumers.
    pub refuge: Option<Arc<Refuge>>,
    _followers: JoinSet<()>,
    _slot: Arc<attach::Slot>,
}

impl Source {
    pub fn access(&self) -> &Access {
        &self.view.access
    }

    pub fn via(&self) -> Via {
        self.view.paths.via()
    }

    pub fn why(&self) -> String {
        self.view.paths.why()
    }

    /// Fails once the source must be replaced.
    pub fn check(&self) -> Result<(), Error> {
        self.view.signal.check()
    }

    /// The cluster to go on in, if it ended with no failure.
    pub fn successor(&self) -> Option<&Client> {
        self.view.successor.get()
    }

    pub fn head(&self, shard: ShardId) -> Option<Head> {
        match self.view.sole_mapping() {
            Some(mapped) => mapped.with(|cache| cache.head(shard))?,
            None => self.heads.get(shard),
        }
    }

    /// Whether the shard's head is kept current, which `follow` sees to.
    pub fn is_following(&self, shard: ShardId) -> bool {
        match self.view.paths.agent {
            Some(_) => self.is_followed_by_agent[shard.index()].load(Ordering::Relaxed),
            None => self.view.sole_mapping().is_some() || self.heads.is_watched(shard),
        }
    }

    /// Reads the heads of `shards`, which are sorted, and keeps them current from now on.
    pub async fn follow(&self, shards: &[ShardId]) -> Result<(), Error> {
        let Some(agent) = &self.view.paths.agent else {
            return if self.view.sole_mapping().is_some() { Ok(()) } else { self.heads.watch(shards).await };
        };
        for &shard in shards {
            let failed =
                || Error::unavailable(format!("the agent cannot follow shard {}; see its log", shard.0));
            let asking = || async { agent.ask(Want::Follow(shard)).await.then_some(()).ok_or_else(failed) };
            self.fresh_heads[shard.index()].ask(asking).await?;
            self.is_followed_by_agent[shard.index()].store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// After `follow`, a head that covers all that had been acknowledged. Replicas may trail, so among several nodes
    /// it is the owner's.
    pub async fn first_head(&self, shard: ShardId) -> Result<Head, Error> {
        if self.access().is_shared && self.view.paths.agent.is_none() {
            self.fresh_heads[shard.index()]
                .ask(|| async { self.heads.ask_owner(shard).await.map(drop) })
                .await?;
        }
        let began = Instant::now();
        while began.elapsed() < FIRST_HEAD_WAIT {
            if let Some(head) = self.head(shard) {
                return Ok(head);
            }
            self.check()?;
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        Err(Error::unavailable(format!("the node publishes no head for shard {}; check its status", shard.0)))
    }

    pub fn interest(&self, shards: &[ShardId]) -> Arc<Interest> {
        self.view.signal.interest(shards)
    }

    /// Returns when a head may have moved. `has_news` looks at the heads after the wait is armed.
    pub async fn wait(&self, interest: &Interest, may_block: bool, has_news: impl FnOnce() -> bool) {
        let bell = if let [only] = *interest.shards { Bell::Shard(only) } else { Bell::Stream };
        match (self.view.sole_mapping(), self.poll) {
            (Some(_), Some(interval)) => return tokio::time::sleep(interval).await,
            (Some(mapped), None) if may_block => return mapped.block(bell, has_news),
            (Some(mapped), None) => mapped.relay_bells(&self.view.signal),
            (None, _) => {}
        }
        let moved = interest.moved.notified();
        if !has_news() && self.check().is_ok() {
            moved.await;
        }
    }

    /// A mark at or before `target`.
    pub async fn locate(&self, shard: ShardId, target: Target) -> Result<Mark, Error> {
        Box::pin(self.view.mark(shard, Message::Locate { key: self.view.key(shard), target })).await
    }

    /// Lets the source drop the records before this one.
    pub async fn collect(&self, shard: ShardId, before: Sequence) -> Result<(), Error> {
        self.view.mark(shard, Message::Collect { key: self.view.key(shard), before }).await.map(drop)
    }
}
