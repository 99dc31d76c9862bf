//! A stream as read from one run of a node: its heads, its cache by either path, and range reads behind them.
//! Consumers of a client share one source, and so one mapping or socket and one set of watches.

mod assembly;
mod mapped;
mod remote;
mod rma;
mod signal;

use crate::{Client, ConsumerOptions, Error, Via, channel::no_answer};
use mapped::Mapped;
use remote::Remote;
use signal::Signal;
use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};
use tailcast_api::Access;
use tailcast_cache::Bell;
use tailcast_proto::{
    Head, Mark, Offset, ShardId, ShardKey, StreamId,
    message::{Message, Target},
};
use tokio::{sync::Mutex, time::timeout};

/// The longest sleep between looks at the heads, and so the cost of a lost wake-up.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// How long a connected node may be silent in the middle of an answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

type SourceKey = (StreamId, Via, Option<Duration>);

#[derive(Default)]
pub(crate) struct Sources(Mutex<HashMap<SourceKey, Weak<Source>>>);

impl Sources {
    /// A source that has fresh heads for `shards`.
    pub async fn attach(
        &self,
        access: Access,
        options: &ConsumerOptions,
        shards: &[ShardId],
    ) -> Result<Arc<Source>, Error> {
        let (key, mut sources) = ((access.stream.id, options.via, options.poll), self.0.lock().await);
        sources.retain(|_, source| source.strong_count() > 0);
        let is_current = |source: &Arc<Source>| source.check().is_ok() && source.access.nodes == access.nodes;
        let source = match sources.get(&key).and_then(Weak::upgrade).filter(is_current) {
            Some(source) => source,
            None => Arc::new(Source::open(access, options).await?),
        };
        sources.insert(key, Arc::downgrade(&source));
        drop(sources);
        if let Path::Remote(remote) = &source.path {
            remote.watch(shards).await?;
        }
        Ok(source)
    }
}

enum Path {
    Mapped(Mapped),
    Remote(Remote),
}

pub(crate) struct Source {
    pub access: Access,
    path: Path,
    poll: Option<Duration>,
    signal: Arc<Signal>,
}

impl Source {
    async fn open(access: Access, options: &ConsumerOptions) -> Result<Self, Error> {
        let signal = Arc::new(Signal::new(access.stream.shards));
        let mapped = match options.via {
            Via::Auto => Mapped::open(&access, &signal).await.ok(),
            Via::SharedMemory => Some(Mapped::open(&access, &signal).await?),
            Via::Network => None,
        };
        let path = match mapped {
            Some(mapped) => Path::Mapped(mapped),
            None => Path::Remote(Remote::open(&access, options.poll, &signal)?),
        };
        Ok(Self { access, path, poll: options.poll, signal })
    }

    pub fn via(&self) -> Via {
        if matches!(self.path, Path::Mapped(_)) { Via::SharedMemory } else { Via::Network }
    }

    /// Fails once the heads can no longer be trusted to move.
    pub fn check(&self) -> Result<(), Error> {
        self.signal.check()
    }

    pub fn head(&self, shard: ShardId) -> Option<Head> {
        match &self.path {
            Path::Mapped(mapped) => mapped.with(|cache| cache.head(shard))?,
            Path::Remote(remote) => remote.head(shard),
        }
    }

    /// Waits out the moment in which a head is being replaced.
    pub async fn first_head(&self, shard: ShardId) -> Result<Head, Error> {
        let began = Instant::now();
        while began.elapsed() < ANSWER_TIMEOUT {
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
        if let Path::Mapped(mapped) = &self.path {
            match self.poll {
                Some(interval) => return tokio::time::sleep(interval).await,
                None if may_block => return mapped.block(bell, has_news),
                None => mapped.relay_bells(&self.signal),
            }
        }
        let moved = self.signal.of(bell).notified();
        if !has_news() && self.check().is_ok() {
            moved.await;
        }
    }

    /// Fills `out` from the cache, and whatever that lacks with one range read. Returns the length of that range.
    pub async fn read(
        &self,
        client: &Client,
        shard: ShardId,
        from: Offset,
        out: &mut [u8],
    ) -> Result<usize, Error> {
        let missing = match &self.path {
            Path::Mapped(mapped) => {
                mapped.with(|cache| cache.read(shard, from, out)).ok_or_else(mapped::lost)?
            }
            Path::Remote(remote) => remote.read(shard, from, out).await?,
        };
        let Some(missing) = missing else { return Ok(0) };
        let mut rest = &mut out[missing.start.since(from)..missing.end.since(from)];
        let request = Message::Read { key: self.key(shard), from: missing.start, to: missing.end };
        let mut channel = client.connections.open(&self.access, shard, &request).await?;
        while !rest.is_empty() {
            match timeout(ANSWER_TIMEOUT, channel.receive())
                .await
                .map_err(|_| no_answer(channel.address))??
            {
                Message::File(_) => {}
                Message::Data { offset, bytes } if offset + rest.len() == missing.end => {
                    rest.split_off_mut(..bytes.len())
                        .ok_or_else(|| channel.unexpected())?
                        .copy_from_slice(&bytes);
                }
                _ => return Err(channel.unexpected()),
            }
        }
        Ok(missing.end.since(missing.start))
    }

    /// A mark at or before `target`.
    pub async fn locate(&self, client: &Client, shard: ShardId, target: Target) -> Result<Mark, Error> {
        let request = Message::Locate { key: self.key(shard), target };
        let mut channel = client.connections.open(&self.access, shard, &request).await?;
        match timeout(ANSWER_TIMEOUT, channel.receive()).await.map_err(|_| no_answer(channel.address))?? {
            Message::Mark(mark) => Ok(mark),
            _ => Err(channel.unexpected()),
        }
    }

    fn key(&self, shard: ShardId) -> ShardKey {
        ShardKey { stream: self.access.stream.id, shard }
    }
}
