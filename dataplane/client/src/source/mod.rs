//! A stream as read from one view of a cluster: its heads, its cache, and range reads behind them.
//!
//! Consumers of a client share one source, and so its mappings, sockets and watches. When the cluster changes the
//! source is superseded, and they attach to a new one.

mod assembly;
mod chunks;
mod heads;
mod mapped;
mod owner;
mod rma;
mod roam;
mod signal;
mod view;

use crate::{Client, ConsumerOptions, Error, ReadStats, Via, failover::Refuge};
use heads::Heads;
use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};
use tailcast_api::Access;
use tailcast_cache::Bell;
use tailcast_proto::{Head, Mark, Name, Offset, ShardId, StreamId, message::Target};
use tokio::{sync::Mutex, task::JoinSet, time::timeout};
use view::View;

/// The longest sleep between looks at the heads, and so the cost of a lost wake-up.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// How long a miss waits for the placement that the writer uses, before it goes to the files.
const PLACEMENT_WAIT: Duration = Duration::from_secs(1);
const FIRST_HEAD_WAIT: Duration = Duration::from_secs(5);

/// A stream, its cluster and whether that is away from home, the path, the poll interval and the wait to fail over.
type SourceKey = (StreamId, Name, bool, Via, Option<Duration>, Option<Duration>);

#[derive(Default)]
pub(crate) struct Sources(Mutex<HashMap<SourceKey, Weak<Source>>>);

pub(crate) struct Source {
    view: Arc<View>,
    /// Unused while the heads can be read from a mapping.
    heads: Heads,
    poll: Option<Duration>,
    /// Kept current by this source, for all its consumers.
    pub refuge: Option<Arc<Refuge>>,
    _followers: JoinSet<()>,
}

impl Source {
    /// A source that has fresh heads for `shards`.
    pub async fn attach(
        client: &Client,
        access: Access,
        options: &ConsumerOptions,
        shards: &[ShardId],
        refuge: Option<&Arc<Refuge>>,
    ) -> Result<Arc<Self>, Error> {
        // Another cluster is seldom on this host.
        let via = if client.is_away && options.via == Via::SharedMemory { Via::Auto } else { options.via };
        let key = (
            access.stream.id,
            access.cluster.clone(),
            client.is_away,
            via,
            options.poll,
            options.failover_after,
        );
        let mut sources = client.sources.0.lock().await;
        sources.retain(|_, source| source.strong_count() > 0);
        let is_current = |source: &Arc<Self>| source.check().is_ok() && source.view.agrees_with(&access);
        let source = match sources.get(&key).and_then(Weak::upgrade).filter(is_current) {
            Some(source) => source,
            None => Self::start(View::open(client.clone(), access, via).await?.into(), options.poll, refuge),
        };
        sources.insert(key, Arc::downgrade(&source));
        drop(sources);
        if source.view.sole_mapping().is_none() {
            source.heads.watch(shards).await?;
        }
        Ok(source)
    }

    fn start(view: Arc<View>, poll: Option<Duration>, refuge: Option<&Arc<Refuge>>) -> Arc<Self> {
        Arc::new_cyclic(|source| {
            let mut followers = JoinSet::new();
            if view.access.is_shared {
                followers.spawn(view.clone().follow_cluster());
            }
            if let Some(refuge) = refuge {
                followers.spawn(roam::watch(source.clone(), view.clone(), refuge.clone()));
            }
            Self {
                heads: Heads::new(view.clone(), poll),
                view,
                poll,
                refuge: refuge.cloned(),
                _followers: followers,
            }
        })
    }

    pub fn access(&self) -> &Access {
        &self.view.access
    }

    pub fn via(&self) -> Via {
        if self.view.nodes.iter().any(|node| node.mapped.is_some()) {
            Via::SharedMemory
        } else {
            Via::Network
        }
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

    /// A head that covers all that has been acknowledged. Replicas may trail, so among several nodes it is the owner's.
    pub async fn first_head(&self, shard: ShardId) -> Result<Head, Error> {
        if self.access().is_shared {
            return self.heads.ask_owner(shard).await;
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

    /// Returns when a head may have moved. `has_news` looks at the heads after the wait is armed.
    pub async fn wait(&self, bell: Bell, may_block: bool, has_news: impl FnOnce() -> bool) {
        match (self.view.sole_mapping(), self.poll) {
            (Some(_), Some(interval)) => return tokio::time::sleep(interval).await,
            (Some(mapped), None) if may_block => return mapped.block(bell, has_news),
            (Some(mapped), None) => mapped.relay_bells(&self.view.signal),
            (None, _) => {}
        }
        let moved = self.view.signal.of(bell).notified();
        if !has_news() && self.check().is_ok() {
            moved.await;
        }
    }

    /// Fills `out` from the cache, and whatever that lacks with one range read. Returns the length of that range.
    pub async fn read(
        &self,
        shard: ShardId,
        from: Offset,
        out: &mut [u8],
        hedge_after: Duration,
        stats: &mut ReadStats,
    ) -> Result<usize, Error> {
        let Some(missing) = chunks::read(&self.view, shard, from, out, hedge_after, stats).await else {
            return Ok(0);
        };
        if self.head(shard).is_some_and(|head| head.placement != self.view.digest) && self.access().is_shared
        {
            self.view.doubt();
            let _ = timeout(PLACEMENT_WAIT, self.view.signal.lost()).await;
        }
        self.check()?;
        let out = &mut out[missing.start.since(from)..missing.end.since(from)];
        self.view.read_range(shard, missing.start, out).await?;
        stats.durable_reads += 1;
        stats.durable_bytes += out.len() as u64;
        Ok(out.len())
    }

    /// A mark at or before `target`.
    pub async fn locate(&self, shard: ShardId, target: Target) -> Result<Mark, Error> {
        self.view.locate(shard, target).await
    }
}
