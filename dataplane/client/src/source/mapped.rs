//! The same-host path: a node's or an agent's cache, mapped read-only.

use super::{WATCH_INTERVAL, signal::Signal};
use crate::Error;
use crossbeam_utils::sync::ShardedLock;
use std::{
    io,
    path::Path,
    sync::{Arc, Once, PoisonError, Weak},
    time::Duration,
};
use tailcast_api::{Access, Definition, NodeAccess};
use tailcast_cache::{Bell, CacheReader, grant};
use tailcast_proto::ShardId;
use tailcast_trust::Purpose;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, Interest},
    net::UnixStream,
    task::JoinSet,
    time::timeout,
};

const GRANT_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REASON_BYTES: u64 = 4096;

/// Emptied as soon as the node goes, even if no consumer is looking: its successor needs the hugepages.
/// Threads that read do not share a lock's cache line.
type Mapping = ShardedLock<Option<CacheReader>>;

pub(super) struct Mapped {
    mapping: Arc<Mapping>,
    relay: Once,
    _node_watch: JoinSet<()>,
}

impl Mapped {
    pub async fn open(
        Access { stream, tickets, .. }: &Access,
        node: &NodeAccess,
        signal: &Arc<Signal>,
    ) -> io::Result<Self> {
        let asking = async {
            let path = node.socket.as_ref().ok_or_else(|| io::Error::other("the node shares no memory"))?;
            let mut socket = connect(path).await?;
            socket
                .write_all(&grant::request(
                    node.instance,
                    stream.id,
                    tickets.prove(Purpose::Mapping(node.instance)),
                ))
                .await?;
            io::Result::Ok((receive(&mut socket, stream).await?, socket))
        };
        let (cache, mut socket) = timeout(GRANT_TIMEOUT, asking).await??;
        let ended = async move { drop(socket.read_u8().await) };
        Ok(Self::new(cache, signal, ended, "the node no longer shares the stream's cache"))
    }

    /// Once `ended` returns the mapping is stale, and the source is `lost`.
    pub fn new(
        cache: CacheReader,
        signal: &Arc<Signal>,
        ended: impl Future<Output = ()> + Send + 'static,
        lost: &'static str,
    ) -> Self {
        let mapping = Arc::new(ShardedLock::new(Some(cache)));
        let (mut node_watch, signal, stale) = (JoinSet::new(), signal.clone(), mapping.clone());
        node_watch.spawn(async move {
            ended.await;
            signal.lose(Error::unavailable(lost));
            stale.write().unwrap_or_else(PoisonError::into_inner).take();
        });
        Self { mapping, relay: Once::new(), _node_watch: node_watch }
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

pub(super) async fn connect(path: &Path) -> io::Result<UnixStream> {
    let connecting = async { UnixStream::connect(&grant::ShortPath::to(path)?.path).await };
    connecting.await.map_err(|error| io::Error::other(format!("{}: {}", path.display(), error.kind())))
}

/// Takes a grant, or the reason why there is none.
pub(super) async fn receive(socket: &mut UnixStream, stream: &Definition) -> io::Result<CacheReader> {
    let Some(region) = socket.async_io(Interest::READABLE, || grant::receive(&*socket)).await? else {
        let mut reason = Vec::new();
        socket.take(MAX_REASON_BYTES).read_to_end(&mut reason).await?;
        return Err(io::Error::other(format!("not granted: {}", String::from_utf8_lossy(&reason))));
    };
    let cache = CacheReader::open(region)?;
    if (cache.layout().stream, cache.layout().shards) != (stream.id, stream.shards) {
        return Err(io::Error::other("another stream's memory was granted"));
    }
    Ok(cache)
}

fn relay(cache: &CacheReader, signal: &Weak<Signal>) {
    let mut seen = vec![None; cache.layout().shards as usize];
    while let Some(signal) = signal.upgrade().filter(|signal| signal.check().is_ok()) {
        let rings = cache.rings(Bell::Stream);
        let has_rung = |(shard, seen): (ShardId, &mut Option<u32>)| {
            let rings = Some(cache.rings(Bell::Shard(shard)));
            (std::mem::replace(seen, rings) != rings).then_some(shard)
        };
        signal.moved(&(0..).map(ShardId).zip(&mut seen).filter_map(has_rung).collect::<Vec<_>>());
        cache.wait(Bell::Stream, rings, WATCH_INTERVAL);
    }
}
