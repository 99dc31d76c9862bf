//! A local copy of the heads, kept current over the network.
//!
//! Each page is watched at one of its replicas, and at the next whenever that has no change, so a replica that trails
//! costs one watch interval. While no replica has a head, its owner is polled instead, slowly.

use super::{signal::WATCH_INTERVAL, view::View};
use crate::{Error, sharing::Coalesced};
use futures_util::{StreamExt, stream::FuturesUnordered};
use std::{
    sync::{
        Arc, OnceLock, PoisonError, RwLock,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};
use tailcast_proto::{
    Head, ShardId,
    datagram::{PAGE_SHARDS, Page},
    placement::Item,
};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout},
};

/// A node with too many watches answers them at once. This keeps that from becoming a spin.
const MIN_EMPTY_WAIT: Duration = Duration::from_millis(20);
/// For an answer, beyond the time that the node may hold it back.
const DEADLINE: Duration = Duration::from_millis(500);
const OWNER_POLL: Duration = Duration::from_secs(1);
const HEDGE: Duration = Duration::from_millis(30);
const MAX_ASKED: usize = 3;

struct Known {
    view: Arc<View>,
    heads: RwLock<Vec<Option<Head>>>,
    /// Only these must have a head, so that a shard which cannot be opened fails no reader of its neighbours.
    is_wanted: Vec<AtomicBool>,
    poll: Option<Duration>,
}

pub(super) struct Heads {
    known: Arc<Known>,
    pages: Vec<Watched>,
    is_watched: Vec<AtomicBool>,
}

#[derive(Default)]
struct Watched {
    look: Coalesced<Result<(), Error>>,
    task: OnceLock<JoinSet<()>>,
}

impl Heads {
    pub fn new(view: Arc<View>, poll: Option<Duration>) -> Self {
        let heads = RwLock::new(vec![None; view.access.stream.shards as usize]);
        let pages =
            (0..view.access.stream.shards.div_ceil(PAGE_SHARDS)).map(|_| Watched::default()).collect();
        let flags = || (0..view.access.stream.shards).map(|_| AtomicBool::new(false)).collect();
        let is_wanted = flags();
        let is_watched = flags();
        Self { known: Arc::new(Known { view, heads, is_wanted, poll }), pages, is_watched }
    }

    pub fn get(&self, shard: ShardId) -> Option<Head> {
        self.known.heads.read().unwrap_or_else(PoisonError::into_inner)[shard.index()]
    }

    pub async fn ask_owner(&self, shard: ShardId) -> Result<Head, Error> {
        self.known.ask_owner(shard).await
    }

    /// Reads the heads of `shards`, which are sorted, and keeps them current from now on.
    pub async fn watch(&self, shards: &[ShardId]) -> Result<(), Error> {
        let raise = |flags: &[AtomicBool]| {
            shards.iter().for_each(|shard| flags[shard.index()].store(true, Ordering::SeqCst));
        };
        raise(&self.known.is_wanted);
        let page_of = |shard: &ShardId| ShardId(shard.0 / PAGE_SHARDS * PAGE_SHARDS);
        for first in shards.chunk_by(|a, b| page_of(a) == page_of(b)).map(|page| page_of(&page[0])) {
            let page = &self.pages[first.index() / PAGE_SHARDS as usize];
            page.look.ask(|| self.look(page, first)).await?;
        }
        raise(&self.is_watched);
        Ok(())
    }

    pub fn is_watched(&self, shard: ShardId) -> bool {
        self.is_watched[shard.index()].load(Ordering::SeqCst)
    }

    async fn look(&self, page: &Watched, first: ShardId) -> Result<(), Error> {
        let mut watch = Watch::new(self.known.clone(), first);
        while !watch.step(Duration::ZERO).await? {}
        page.task.get_or_init(|| JoinSet::from_iter([watch.run()]));
        Ok(())
    }
}

impl Known {
    fn wants(&self, shard: ShardId) -> bool {
        self.is_wanted[shard.index()].load(Ordering::SeqCst)
    }

    /// Returns whether any head moved.
    fn learn(&self, heads: impl Iterator<Item = (ShardId, Head)>) -> bool {
        let mut moved = Vec::new();
        let mut known = self.heads.write().unwrap_or_else(PoisonError::into_inner);
        for (shard, head) in heads {
            let held = known[shard.index()];
            let head = *known[shard.index()].insert(held.map_or(head, |held| held.merge(head)));
            if held.map(|held| held.progress()) != Some(head.progress()) {
                moved.push(shard);
            }
            if head.placement != self.view.digest {
                self.view.refresh_soon();
            }
        }
        drop(known);
        self.view.signal.moved(&moved);
        !moved.is_empty()
    }

    async fn ask_owner(&self, shard: ShardId) -> Result<Head, Error> {
        let head = self.view.stat(shard).await?;
        self.learn([(shard, head)].into_iter());
        Ok(head)
    }
}

struct Watch {
    known: Arc<Known>,
    first: ShardId,
    /// Each replica, and the progress of its last answer. The one in use is first.
    replicas: Vec<(usize, u64)>,
    /// Whether the last answer differed from its replica's one before.
    had_changes: bool,
    was_silent: bool,
    /// When all of the page's wanted heads were last had.
    complete_at: Instant,
}

impl Watch {
    fn new(known: Arc<Known>, first: ShardId) -> Self {
        let holders = known.view.placement.holders(Item::head(known.view.key(first)));
        let mut replicas: Vec<(usize, u64)> =
            holders.replicas.into_iter().map(|member| (member, 0)).collect();
        fastrand::shuffle(&mut replicas);
        Self { known, first, replicas, had_changes: false, was_silent: false, complete_at: Instant::now() }
    }

    fn shards(&self) -> impl Iterator<Item = ShardId> + use<> {
        (self.first.0..self.known.view.access.stream.shards).take(PAGE_SHARDS as usize).map(ShardId)
    }

    async fn run(mut self) {
        loop {
            if let Some(interval) = self.known.poll {
                sleep(interval).await;
                self.complete_at += interval;
            }
            if let Err(error) = self.step(self.known.poll.map_or(WATCH_INTERVAL, |_| Duration::ZERO)).await {
                return self.known.view.signal.lose(error);
            }
        }
    }

    /// Asks once. Returns whether it got every wanted head of the page.
    async fn step(&mut self, wait: Duration) -> Result<bool, Error> {
        let asked = Instant::now();
        let answer = self.ask_replica(wait).await;
        let may_be_overload = answer.is_none() && (!self.was_silent || self.is_heard());
        self.was_silent = answer.is_none();
        let page = answer.unwrap_or_default();
        let has_moved =
            self.known.learn(self.shards().zip(page.0).filter_map(|(shard, head)| Some((shard, head?))));
        let mut is_complete =
            self.shards().zip(page.0).all(|(shard, head)| head.is_some() || !self.known.wants(shard));
        if !is_complete {
            self.known.view.refresh_soon();
            self.known.view.signal.check()?;
        }
        // A crowd's handshakes with the owner would deepen an overload.
        if !is_complete && !may_be_overload && self.complete_at.elapsed() >= OWNER_POLL {
            self.known.view.paths.check()?;
            for shard in self.shards().filter(|shard| self.known.wants(*shard)) {
                self.known.ask_owner(shard).await?;
            }
            is_complete = true;
        }
        if is_complete {
            self.complete_at = Instant::now();
        }
        if !has_moved {
            let by = self.replicas.len().min(1);
            self.replicas.rotate_left(by);
            if !is_complete || (!wait.is_zero() && !self.had_changes) {
                sleep_until(asked + MIN_EMPTY_WAIT).await;
            }
        }
        Ok(is_complete)
    }

    /// Whether a replica has lately answered a read, if only to say that it is busy.
    fn is_heard(&self) -> bool {
        let mut times =
            self.replicas.iter().filter_map(|(member, _)| self.known.view.paths.nodes[*member].heard_at());
        times.any(|at| at.elapsed() < OWNER_POLL)
    }

    /// Asks the first replica, and the others one by one for as long as no answer has come in time.
    async fn ask_replica(&mut self, wait: Duration) -> Option<Page> {
        let view = &self.known.view;
        let first = self.first;
        self.replicas.sort_by_key(|(member, _)| view.paths.nodes[*member].is_suspect());
        let ask = |(at, &(member, seen)): (usize, &(usize, u64))| async move {
            if at > 0 {
                sleep(wait + HEDGE * at as u32).await;
            }
            (
                at,
                view.paths.nodes[member]
                    .heads(first, seen, if at == 0 { wait } else { Duration::ZERO })
                    .await,
            )
        };
        let mut answers: FuturesUnordered<_> =
            self.replicas.iter().enumerate().take(MAX_ASKED).map(ask).collect();
        let (at, page) = timeout(wait + DEADLINE, answers.next()).await.ok().flatten().unwrap_or((0, None));
        drop(answers);
        let silent = if page.is_some() { 0..at } else { at..at + 1 };
        self.replicas.get(silent)?.iter().for_each(|(member, _)| view.paths.nodes[*member].suspect());
        self.replicas.rotate_left(at);
        let progress = page.as_ref()?.progress();
        self.had_changes = std::mem::replace(&mut self.replicas[0].1, progress) != progress;
        page
    }
}
