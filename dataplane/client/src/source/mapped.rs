//! The same-host path: the node's cache, mapped read-only.

use super::{WATCH_INTERVAL, signal::Signal};
use crate::Error;
use std::{
    io,
    sync::{Arc, Once, PoisonError, RwLock, Weak},
    time::Duration,
};
use tailcast_api::{Definition, NodeAccess};
use tailcast_cache::{Bell, CacheReader, grant};
use tailcast_proto::ShardId;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, Interest},
    net::UnixStream,
    task::JoinSet,
    time::timeout,
};

const GRANT_TIMEOUT: Duration = Duration::from_secs(2);

/// Emptied as soon as the node goes, even if no consumer is looking: its successor needs the hugepages.
type Mapping = RwLock<Option<CacheReader>>;

pub(super) struct Mapped {
    mapping: Arc<Mapping>,
    relay: Once,
    _node_watch: JoinSet<()>,
}

impl Mapped {
    pub async fn open(stream: &Definition, node: &NodeAccess, signal: &Arc<Signal>) -> Result<Self, Error> {
        let granted = timeout(GRANT_TIMEOUT, ask(stream, node)).await.unwrap_or_else(|late| Err(late.into()));
        let (mut socket, cache) = granted.map_err(|error| {
            let remedy = "Shared memory needs the node on this host, and the right to its socket; else read by the network";
            Error::unavailable(format!("cannot map the cache of stream {} ({error}). {remedy}", stream.name))
        })?;
        let mapping = Arc::new(RwLock::new(Some(cache)));
        let (mut node_watch, signal, stale) = (JoinSet::new(), signal.clone(), mapping.clone());
        node_watch.spawn(async move {
            let _ = socket.read_u8().await;
            signal.lose(Error::unavailable("the node no longer shares the stream's cache"));
            stale.write().unwrap_or_else(PoisonError::into_inner).take();
        });
        Ok(Self { mapping, relay: Once::new(), _node_watch: node_watch })
    }

    /// `None` once the node has gone.
    pub fn with<T>(&self, read: impl FnOnce(&CacheReader) -> T) -> Option<T> {
        self.mapping.read().unwrap_or_else(PoisonError::into_inner).as_ref().map(read)
    }

    /// Sleeps on the bell itself.
    pub fn block(&self, bell: Bell, has_news: impl FnOnce() -> bool) {
        let Some(cache) = self.with(CacheReader::clone) else { return };
        let seen = cache.rings(bell);
        if !has_news() {
            cache.wait(bell, seen, WATCH_INTERVAL);
        }
    }

    /// Makes sure that a thread sleeps on the bells for async consumers, which cannot.
    pub fn relay_bells(&self, signal: &Arc<Signal>) {
        self.relay.call_once(|| {
            let Some(cache) = self.with(CacheReader::clone) else { return };
            let weak = Arc::downgrade(signal);
            if let Err(error) =
                std::thread::Builder::new().name("tailcast-watch".into()).spawn(move || relay(&cache, &weak))
            {
                signal.lose(Error::unavailable(format!("cannot start a thread to watch the heads: {error}")));
            }
        });
    }
}

async fn ask(stream: &Definition, node: &NodeAccess) -> io::Result<(UnixStream, CacheReader)> {
    let path = node.socket.as_ref().ok_or_else(|| io::Error::other("the node shares no memory"))?;
    let connecting = async { UnixStream::connect(&grant::ShortPath::to(path)?.path).await };
    let mut socket =
        connecting.await.map_err(|error| io::Error::other(format!("{}: {error}", path.display())))?;
    socket.write_all(&grant::request(node.instance, stream.id)).await?;
    let cache = CacheReader::open(socket.async_io(Interest::READABLE, || grant::receive(&socket)).await?)?;
    if (cache.layout().stream, cache.layout().shards) != (stream.id, stream.shards) {
        return Err(io::Error::other("the node granted another stream's memory"));
    }
    Ok((socket, cache))
}

fn relay(cache: &CacheReader, signal: &Weak<Signal>) {
    let mut seen = vec![None; cache.layout().shards as usize];
    while let Some(signal) = signal.upgrade().filter(|signal| signal.check().is_ok()) {
        let (rings, mut any) = (cache.rings(Bell::Stream), false);
        for (seen, bell) in seen.iter_mut().zip((0..).map(ShardId).map(Bell::Shard)) {
            let rings = cache.rings(bell);
            if seen.replace(rings) != Some(rings) {
                signal.of(bell).notify_waiters();
                any = true;
            }
        }
        if any {
            signal.of(Bell::Stream).notify_waiters();
        }
        cache.wait(Bell::Stream, rings, WATCH_INTERVAL);
    }
}
