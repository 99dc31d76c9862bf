//! A stream as read from one view of a cluster: its heads, its cache, and range reads behind them.
//!
//! The consumers of a process share one fetcher, and so its mappings, sockets and watches. When the cluster changes the
//! fetcher is superseded, and they attach to a new one.

use super::{
    ReadStats, Via,
    block::Origin,
    blocks::Blocks,
    budgets::{Budgets, Permit},
    chunks,
    fallbacks::Fallbacks,
    heads::Heads,
    read_ahead::{READ_AHEAD_BYTES, ReadAhead},
    repairs::Repairs,
    signal::Interest,
    view::View,
};
use crate::{
    Error,
    cluster::{Cluster, owners_key},
    epochs::Histories,
    sharing::Coalesced,
};
use std::{
    ops::Range,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};
use tailcast_api::{Access, Boxed};
use tailcast_cache::Futex;
use tailcast_hugepages::Loan;
use tailcast_proto::{
    Head, Mark, Offset, Sequence, ShardId,
    agent::{MAX_FILL_BYTES, Want},
    message::{Message, Target},
};
use tokio::{sync::Mutex, task::JoinSet, time::timeout};

/// How long a miss waits for the placement that the writer uses, before it goes to the files.
const PLACEMENT_WAIT: Duration = Duration::from_secs(1);
const FIRST_HEAD_WAIT: Duration = Duration::from_secs(5);

/// Where consumers that may share a fetcher find it. A fetcher keeps its slot alive.
pub(super) type Slot = Mutex<Latest>;

#[derive(Default)]
pub(super) struct Latest {
    pub fetcher: Weak<Fetcher>,
    /// The last failure to start one, which is the answer to all who were waiting then.
    pub failure: Option<(Instant, Error)>,
}

pub(crate) struct Fetcher {
    view: Arc<View>,
    /// Unused while the heads can be read from a mapping.
    heads: Heads,
    /// By shard: asking its owner or the agent for the head.
    fresh_heads: Vec<Coalesced<Result<(), Error>>>,
    /// By shard. An agent's region may also hold heads that no one follows any more.
    is_followed_by_agent: Vec<AtomicBool>,
    pub blocks: Arc<Blocks>,
    budgets: Budgets,
    repairs: Repairs,
    /// Of the bytes that it reads. Its requests name aliases, so it never reads those of another history.
    pub histories: Histories,
    poll: Option<Duration>,
    /// Kept current by this fetcher, for all its consumers.
    pub fallbacks: Option<Arc<Fallbacks>>,
    _tasks: JoinSet<()>,
    _slot: Arc<Slot>,
}

impl Fetcher {
    /// `tasks` watch for a reason to supersede it, and end with it.
    pub(super) fn new(
        view: Arc<View>,
        poll: Option<Duration>,
        fallbacks: Option<Arc<Fallbacks>>,
        mut tasks: JoinSet<()>,
        slot: Arc<Slot>,
    ) -> Self {
        let shards = 0..view.access.stream.shards;
        let blocks = Blocks::new(shards.end);
        tasks.spawn(blocks.clone().expire());
        Self {
            blocks,
            heads: Heads::new(view.clone(), poll),
            histories: Histories::new(view.cluster.clone(), view.access.clone()),
            view,
            fresh_heads: shards.clone().map(|_| Default::default()).collect(),
            is_followed_by_agent: shards.map(|_| false.into()).collect(),
            budgets: Budgets::default(),
            repairs: Repairs::default(),
            poll,
            fallbacks,
            _tasks: tasks,
            _slot: slot,
        }
    }

    /// Whether it still works, and would serve a consumer whose look-up found `access`.
    pub(super) fn serves(&self, access: &Access) -> bool {
        self.check().is_ok() && self.view.agrees_with(access)
    }

    pub fn access(&self) -> &Access {
        &self.view.access
    }

    pub fn via(&self) -> Via {
        self.view.paths.via()
    }

    pub fn why(&self) -> String {
        self.view.paths.why()
    }

    /// Fails once the fetcher must be replaced.
    pub fn check(&self) -> Result<(), Error> {
        self.view.signal.check()
    }

    /// The cluster to go on in, if it ended with no failure.
    pub fn successor(&self) -> Option<&Cluster> {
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
        match self.view.paths.agent() {
            Some(_) => self.is_followed_by_agent[shard.index()].load(Ordering::Relaxed),
            None => self.view.sole_mapping().is_some() || self.heads.is_watched(shard),
        }
    }

    /// Reads the heads of `shards`, which are sorted, and keeps them current from now on.
    pub fn follow<'a>(&'a self, shards: &'a [ShardId]) -> Boxed<'a, Result<(), Error>> {
        Box::pin(async move {
            let Some(agent) = self.view.paths.agent() else {
                return if self.view.sole_mapping().is_some() {
                    Ok(())
                } else {
                    self.heads.watch(shards).await
                };
            };
            for &shard in shards {
                let failed =
                    || Error::unavailable(format!("the agent cannot follow shard {}; see its log", shard.0));
                let asking =
                    || async { agent.ask(Want::Follow(shard)).await.then_some(()).ok_or_else(failed) };
                self.fresh_heads[shard.index()].ask(asking).await?;
                self.is_followed_by_agent[shard.index()].store(true, Ordering::Relaxed);
            }
            Ok(())
        })
    }

    /// After `follow`, a head that covers all that had been acknowledged. Replicas may trail, so among several nodes
    /// it is the owner's.
    pub fn first_head(&self, shard: ShardId) -> Boxed<'_, Result<Head, Error>> {
        Box::pin(async move {
            if self.access().is_shared && self.view.paths.agent().is_none() {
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
            Err(Error::unavailable(format!(
                "the node publishes no head for shard {}; check its status",
                shard.0
            )))
        })
    }

    pub fn interest(&self, shards: &[ShardId]) -> Arc<Interest> {
        self.view.signal.interest(shards)
    }

    /// Returns when a head may have moved. `has_changes` looks at the heads after the wait is armed.
    pub async fn wait(&self, interest: &Interest, may_block: bool, has_changes: impl FnOnce() -> bool) {
        let futex = if let [only] = *interest.shards { Futex::Shard(only) } else { Futex::Stream };
        match (self.view.sole_mapping(), self.poll) {
            (Some(_), Some(interval)) => return tokio::time::sleep(interval).await,
            (Some(mapped), None) if may_block => return mapped.block(futex, has_changes),
            (Some(mapped), None) => mapped.relay_futexes(&self.view.signal),
            (None, _) => {}
        }
        let moved = interest.moved.notified();
        if !has_changes() && self.check().is_ok() {
            moved.await;
        }
    }

    /// A mark at or before `target`.
    pub async fn locate(&self, shard: ShardId, target: Target) -> Result<Mark, Error> {
        self.view.mark(shard, Message::Locate { key: owners_key(self.access(), shard), target }).await
    }

    /// Lets the source drop the records before this one.
    pub async fn trim(&self, shard: ShardId, before: Sequence) -> Result<(), Error> {
        self.view.mark(shard, Message::Trim { key: owners_key(self.access(), shard), before }).await.map(drop)
    }

    /// Whether its cached reads never wait.
    #[inline]
    pub fn is_mapped(&self) -> bool {
        self.view.sole_mapping().is_some()
    }

    /// The first bytes of `range` where they lie in shared memory, if they are there and a pin is free.
    pub async fn lend(&self, shard: ShardId, range: Range<Offset>) -> Option<(Loan, Origin)> {
        let origin = if self.view.paths.agent().is_some() { Origin::Agent } else { Origin::SharedMemory };
        for mapped in self.view.paths.mappings() {
            mapped.map_segments().await;
            let Some(pins) = mapped.pins() else { continue };
            if pins.are_all_taken() {
                self.blocks.free_pin();
            }
            if let Some(loan) = mapped.with(|cache| cache.lend(pins, shard, range.clone(), drop)).flatten() {
                return Some((loan, origin));
            }
        }
        None
    }

    pub async fn cache_permit(&self, len: usize) -> Permit<'_> {
        if self.view.sole_mapping().is_some() {
            return None;
        }
        self.budgets.cache_permit(len).await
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

    /// See [`chunks::receive`].
    pub async fn receive_cached(
        &self,
        shard: ShardId,
        range: Range<Offset>,
        hedge_after: Duration,
        stats: &mut ReadStats,
    ) -> Option<chunks::Received> {
        chunks::receive(&self.view, shard, range, hedge_after, stats).await
    }

    /// Fails if the miss may be due to our view of the cluster.
    pub async fn miss_permit(&self, shard: ShardId, len: usize) -> Result<Permit<'_>, Error> {
        let is_direct = self.access().is_shared && self.view.paths.agent().is_none();
        if is_direct && self.head(shard).is_some_and(|head| head.placement != self.view.digest) {
            self.view.refresh_soon();
            let _ = timeout(PLACEMENT_WAIT, self.view.signal.lost()).await;
        }
        let permit = self.budgets.miss_permit(len).await;
        self.check().map(|()| permit)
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
        if let Some(agent) = self.view.paths.agent() {
            agent.ask(Want::Fill { shard, from, to: missing.end }).await;
            let Some(rest) = self.read_cached(shard, from, out, Duration::ZERO, stats).await else {
                return Ok(());
            };
            // The agent has failed, or its cache is too small to keep the bytes until we look.
            self.check()?;
            missing = rest;
        }
        let out = &mut out[missing.start.since(from)..missing.end.since(from)];
        self.view.read_range(shard, missing.start, out, stats).await
    }

    /// Starts to read more of `range` ahead, as far as that is not cached and there is room.
    pub async fn read_ahead(
        &self,
        shard: ShardId,
        range: Range<Offset>,
        ahead: &mut ReadAhead,
        hedge_after: Duration,
    ) {
        while let Some(from) = ahead.next_start(range.start).filter(|from| *from + READ_AHEAD_BYTES <= range.end)
            && let Some(permit) = self.budgets.read_ahead_permit()
            // The cache has the newest bytes, so it seldom has any of these if it lacks the last.
            && let last = from + (READ_AHEAD_BYTES - 1)
            && self.read_cached(shard, last, &mut [0], hedge_after, &mut ReadStats::default()).await.is_some()
        {
            ahead.start(self.view.clone(), shard, from, permit);
        }
    }

    /// Fills `out` from the shard's owner, past an agent that may have cached damaged bytes.
    pub async fn read_from_owner(
        &self,
        shard: ShardId,
        from: Offset,
        out: &mut [u8],
        stats: &mut ReadStats,
    ) -> Result<(), Error> {
        self.view.read_range(shard, from, out, stats).await
    }

    /// Has the cluster check the file that holds `offset`. Returns whether a repair may come.
    pub async fn request_repair(&self, shard: ShardId, offset: Offset) -> bool {
        self.repairs.request(&self.view, shard, offset).await
    }

    /// How much of a miss may be read at once.
    pub fn miss_step(&self, step: usize) -> usize {
        if self.view.paths.agent().is_some() { step.min(MAX_FILL_BYTES) } else { step }
    }
}
