//! The same-host path: a node's or an agent's cache, mapped read-only.

use super::{
    segments::Segments,
    signal::{Signal, WATCH_INTERVAL},
};
use crate::Error;
use crossbeam_utils::sync::ShardedLock;
use std::{
    io,
    path::Path,
    sync::{Arc, Once, PoisonError, Weak},
    time::Duration,
};
use tailcast_api::{Access, Boxed, Definition, NodeAccess};
use tailcast_cache::{CacheReader, Futex, grant};
use tailcast_hugepages::Pins;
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

/// What a node or an agent has granted.
pub(super) struct Granted {
    cache: CacheReader,
    /// With the work of keeping them current. A node of the first release has none.
    segments: Option<(Arc<Segments>, Boxed<'static, ()>)>,
}

pub(super) struct Mapped {
    mapping: Arc<Mapping>,
    segments: Option<Arc<Segments>>,
    relay: Once,
    _node_watch: JoinSet<()>,
}

impl Mapped {
    pub async fn open(access: &Access, node: &NodeAccess, signal: &Arc<Signal>) -> io::Result<Self> {
        let Access { stream, tickets, .. } = access;
        let asking = async {
            let path = node.socket.as_ref().ok_or_else(|| io::Error::other("the node shares no memory"))?;
            let mut socket = connect(path).await?;
            socket
                .write_all(&grant::request(
                    node.instance,
                    access.id_at(node),
                    tickets.prove(Purpose::Mapping(node.instance)),
                ))
                .await?;
            io::Result::Ok((receive(&mut socket, stream).await?, socket))
        };
        let (granted, mut socket) = timeout(GRANT_TIMEOUT, asking).await??;
        let ended = async move { drop(socket.read_u8().await) };
        Ok(Self::new(granted, signal, ended, "the node no longer shares the stream's cache"))
    }

    /// Once `ended` returns the mapping is stale, and the fetcher is `lost`.
    pub fn new(
        Granted { cache, segments }: Granted,
        signal: &Arc<Signal>,
        ended: impl Future<Output = ()> + Send + 'static,
        lost: &'static str,
    ) -> Self {
        let mapping = Arc::new(ShardedLock::new(Some(cache)));
        let mut node_watch = JoinSet::new();
        let signal = signal.clone();
        let stale = mapping.clone();
        let (segments, following) = segments.unzip();
        node_watch.spawn(async move {
            tokio::select! {
                () = ended => {}
                () = following.unwrap_or_else(|| Box::pin(std::future::pending())) => {}
            }
            signal.lose(Error::unavailable(lost));
            stale.write().unwrap_or_else(PoisonError::into_inner).take();
        });
        Self { mapping, segments, relay: Once::new(), _node_watch: node_watch }
    }

    /// `None` once the node has gone.
    pub fn with<T>(&self, read: impl FnOnce(&CacheReader) -> T) -> Option<T> {
        self.mapping.read().unwrap_or_else(PoisonError::into_inner).as_ref().map(read)
    }

    pub fn pins(&self) -> Option<&Pins> {
        self.segments.as_ref()?.pins()
    }

    /// Returns once it has mapped the segments that the heads which have been read so far may lead to.
    #[inline]
    pub async fn map_segments(&self) {
        let Some(segments) = &self.segments else { return };
        if let Some(version) =
            self.with(CacheReader::segments_version).filter(|it| !segments.have_reached(*it))
        {
            Box::pin(segments.reach(version)).await;
        }
    }

    /// Sleeps on the futex itself.
    pub fn block(&self, futex: Futex, has_changes: impl FnOnce() -> bool) {
        let Some(cache) = self.with(CacheReader::clone) else { return };
        let seen = cache.futex_value(futex);
        if !has_changes() {
            cache.wait(futex, seen, WATCH_INTERVAL);
        }
    }

    /// Makes sure that a thread sleeps on the futexes for async consumers, which cannot.
    pub fn relay_futexes(&self, signal: &Arc<Signal>) {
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
pub(super) async fn receive(socket: &mut UnixStream, stream: &Definition) -> io::Result<Granted> {
    let Some((heads, lending)) = socket.async_io(Interest::READABLE, || grant::receive(&*socket)).await?
    else {
        let mut reason = Vec::new();
        socket.take(MAX_REASON_BYTES).read_to_end(&mut reason).await?;
        return Err(io::Error::other(format!("not granted: {}", String::from_utf8_lossy(&reason))));
    };
    let cache = CacheReader::open(heads)?;
    if (cache.layout().stream, cache.layout().shards) != (stream.id, stream.shards) {
        return Err(io::Error::other("another stream's memory was granted"));
    }
    let Some(lending) = lending else { return Ok(Granted { cache, segments: None }) };
    let (segments, following) = Segments::open(lending, cache.clone()).await?;
    Ok(Granted { cache, segments: Some((segments, Box::pin(following))) })
}

fn relay(cache: &CacheReader, signal: &Weak<Signal>) {
    let mut seen = vec![None; cache.layout().shards as usize];
    while let Some(signal) = signal.upgrade().filter(|signal| signal.check().is_ok()) {
        let stream_value = cache.futex_value(Futex::Stream);
        let has_advanced = |(shard, seen): (ShardId, &mut Option<u32>)| {
            let value = Some(cache.futex_value(Futex::Shard(shard)));
            (std::mem::replace(seen, value) != value).then_some(shard)
        };
        signal.moved(&(0..).map(ShardId).zip(&mut seen).filter_map(has_advanced).collect::<Vec<_>>());
        cache.wait(Futex::Stream, stream_value, WATCH_INTERVAL);
    }
}
