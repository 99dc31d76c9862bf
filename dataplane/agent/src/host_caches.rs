//! Opens a stream's host cache when it is first wanted, and closes it when it has long been unused.

use crate::host_cache::HostCache;
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::{Duration, Instant},
};
use tailcast_cache::{LaneWriter, Shape};
use tailcast_client::{
    Client, ErrorKind, Via,
    internal::{Datagrams, Feed},
};
use tailcast_hugepages::Pool;
use tailcast_proto::{Name, StreamId, agent::Hello};

/// Beyond this outage consumers are sent to the cluster, where they can fail over or learn what is wrong.
const RETRY_FOR: Duration = Duration::from_secs(3);
/// How often the cluster is asked whether it has heard of a revocation.
const LOOK_EVERY: Duration = Duration::from_secs(4);

pub struct Settings {
    pub client: Client,
    pub via: Via,
    /// For software RMA, in place of kernel sockets.
    pub port: Option<Arc<dyn Datagrams>>,
    pub pool: Arc<Pool>,
    pub stream_quota: u64,
    /// Of a chunk, and of a host cache that no one uses.
    pub lifetime: Duration,
}

struct Open {
    name: Name,
    cache: Arc<HostCache>,
    used_at: Instant,
}

struct State {
    /// By the cluster too, which is checked when a host cache is opened.
    open: HashMap<(Name, StreamId), Open>,
}

pub(crate) struct HostCaches {
    client: Client,
    via: Via,
    port: Option<Arc<dyn Datagrams>>,
    pool: Arc<Pool>,
    stream_quota: u64,
    lifetime: Duration,
    state: Mutex<State>,
}

impl HostCaches {
    pub fn new(Settings { client, via, port, pool, stream_quota, lifetime }: Settings) -> Self {
        let state = Mutex::new(State { open: HashMap::new() });
        Self { client: client.retry_for(RETRY_FOR), via, port, pool, stream_quota, lifetime, state }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// An error is the reason to give the consumer.
    pub async fn get(&self, hello: Hello) -> Result<Arc<HostCache>, String> {
        let mut cache = self.find_or_open(hello.clone()).await?;
        let mut is_admitted = cache.feed.admits(&hello).await;
        // A host cache that no one follows does not notice by itself that its bytes may be of another history.
        if let Some(stale) = is_admitted.as_ref().err().filter(|error| error.kind() == ErrorKind::Forked) {
            let _ = cache.ended.set(stale.clone());
            cache = self.find_or_open(hello.clone()).await?;
            is_admitted = cache.feed.admits(&hello).await;
        }
        match is_admitted.map_err(|error| error.to_string())? {
            true => Ok(cache),
            false => {
                Err("the consumer has no ticket to the stream; give it a credential with the consume right"
                    .into())
            }
        }
    }

    async fn find_or_open(&self, hello: Hello) -> Result<Arc<HostCache>, String> {
        let Hello { cluster, stream: name, id, .. } = hello;
        if let Some(cache) = self.state().find(&cluster, id) {
            return Ok(cache);
        }
        let feed = Feed::open(&self.client, &name, (&cluster, id), self.via, self.port.clone()).await;
        let feed = feed.map_err(|error| error.to_string())?;
        let state = &mut *self.state();
        if let Some(cache) = state.find(&cluster, id) {
            return Ok(cache);
        }
        state.close(|open| open.cache.ended.initialized());
        let shape = Shape {
            stream: id,
            shards: feed.shards,
            loops: 1,
            quota: self.stream_quota,
            lifetime: self.lifetime,
        };
        let failed =
            |error| format!("the agent cannot make a cache ({error}); raise its limit on open files");
        let lane = LaneWriter::for_stream(&self.pool, shape).map_err(failed)?.remove(0);
        let export = lane.lender().export().map_err(failed)?;
        tracing::info!(
            "serving stream {name} from up to {} MiB, by {}",
            self.stream_quota >> 20,
            feed.path()
        );
        let cache = Arc::new(HostCache::new(feed, lane, export));
        if cache.feed.has_tickets() {
            tokio::spawn(end_on_revocation(Arc::downgrade(&cache)));
        }
        state.open.insert((cluster, id), Open { name, cache: cache.clone(), used_at: Instant::now() });
        Ok(cache)
    }

    pub fn sweep(&self) {
        let state = &mut *self.state();
        let now = Instant::now();
        for open in state.open.values_mut() {
            open.cache.lane().expire(now);
            if Arc::strong_count(&open.cache) > 1 {
                open.used_at = now;
            }
        }
        state.close(|open| open.cache.ended.initialized() || now - open.used_at > self.lifetime);
    }
}

/// The agent cannot tell its consumers apart, so after a revocation all of them lose the cache and ask for a new one.
async fn end_on_revocation(cache: Weak<HostCache>) {
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let Some(cache) = cache.upgrade() else { return };
        if let Some(objection) = cache.feed.objection().await {
            return drop(cache.ended.set(objection));
        }
    }
}

impl State {
    fn find(&mut self, cluster: &Name, id: StreamId) -> Option<Arc<HostCache>> {
        let open =
            self.open.get_mut(&(cluster.clone(), id)).filter(|open| !open.cache.ended.initialized())?;
        open.used_at = Instant::now();
        Some(open.cache.clone())
    }

    fn close(&mut self, is_over: impl Fn(&Open) -> bool) {
        for (_, Open { name, cache, .. }) in self.open.extract_if(|_, open| is_over(open)) {
            match cache.ended.get() {
                Some(error) => tracing::warn!("no longer serving stream {name}: {error}"),
                None => tracing::info!("no longer serving stream {name}, which no one reads"),
            }
        }
    }
}
