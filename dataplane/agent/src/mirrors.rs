//! Opens a stream's mirror when it is first wanted, and closes it when it has long been unused.

use crate::mirror::Mirror;
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tailcast_cache::Layout;
use tailcast_client::{
    Client, Via,
    internal::{Datagrams, Feed},
};
use tailcast_hugepages::Pool;
use tailcast_proto::{Name, StreamId, agent::Hello};

/// Beyond this outage consumers are sent to the cluster, where they can fail over or learn what is wrong.
const RETRY_FOR: Duration = Duration::from_secs(3);

pub struct Settings {
    pub client: Client,
    pub via: Via,
    /// For software RMA, in place of kernel sockets.
    pub port: Option<Arc<dyn Datagrams>>,
    pub pool: Pool,
    pub stream_quota: u64,
    /// Of a chunk, and of a mirror that no one uses.
    pub lifetime: Duration,
}

struct Open {
    name: Name,
    mirror: Arc<Mirror>,
    used_at: Instant,
}

struct State {
    pool: Pool,
    /// By the cluster too, which is checked when a mirror is opened.
    open: HashMap<(Name, StreamId), Open>,
}

pub(crate) struct Mirrors {
    client: Client,
    via: Via,
    port: Option<Arc<dyn Datagrams>>,
    stream_quota: u64,
    lifetime: Duration,
    state: Mutex<State>,
}

impl Mirrors {
    pub fn new(Settings { client, via, port, pool, stream_quota, lifetime }: Settings) -> Self {
        let state = Mutex::new(State { pool, open: HashMap::new() });
        Self { client: client.retry_for(RETRY_FOR), via, port, stream_quota, lifetime, state }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// An error is the reason to give the consumer.
    pub async fn get(&self, hello: Hello) -> Result<Arc<Mirror>, String> {
        let (proof, mirror) = (hello.proof, self.find_or_open(hello).await?);
        match mirror.feed.admits(proof).await.map_err(|error| error.to_string())? {
            true => Ok(mirror),
            false => {
                Err("the consumer has no ticket to the stream; give it a credential with the consume right"
                    .into())
            }
        }
    }

    async fn find_or_open(&self, hello: Hello) -> Result<Arc<Mirror>, String> {
        let Hello { cluster, stream: name, id, .. } = hello;
        if let Some(mirror) = self.state().find(&cluster, id) {
            return Ok(mirror);
        }
        let feed = Feed::open(&self.client, &name, (&cluster, id), self.via, self.port.clone()).await;
        let (feed, state) = (feed.map_err(|error| error.to_string())?, &mut *self.state());
        if let Some(mirror) = state.find(&cluster, id) {
            return Ok(mirror);
        }
        state.close(|open| open.mirror.ended.initialized());
        let layout = Layout::fit(id, feed.shards, 1, state.pool.fair_share(self.stream_quota));
        let region = state.pool.take(layout.bytes()).map_err(|error| format!("in the agent, {error}"))?;
        tracing::info!("serving stream {name} from {} MiB, by {}", layout.bytes() >> 20, feed.path());
        let mirror = Arc::new(Mirror::new(feed, region, layout, self.lifetime));
        state.open.insert((cluster, id), Open { name, mirror: mirror.clone(), used_at: Instant::now() });
        Ok(mirror)
    }

    pub fn sweep(&self) {
        let (state, now) = (&mut *self.state(), Instant::now());
        for open in state.open.values_mut() {
            open.mirror.lane().expire(now);
            if Arc::strong_count(&open.mirror) > 1 {
                open.used_at = now;
            }
        }
        state.close(|open| open.mirror.ended.initialized() || now - open.used_at > self.lifetime);
    }
}

impl State {
    fn find(&mut self, cluster: &Name, id: StreamId) -> Option<Arc<Mirror>> {
        let open =
            self.open.get_mut(&(cluster.clone(), id)).filter(|open| !open.mirror.ended.initialized())?;
        open.used_at = Instant::now();
        Some(open.mirror.clone())
    }

    fn close(&mut self, is_over: impl Fn(&Open) -> bool) {
        for (_, Open { name, mirror, .. }) in self.open.extract_if(|_, open| is_over(open)) {
            match mirror.ended.get() {
                Some(error) => tracing::warn!("no longer serving stream {name}: {error}"),
                None => tracing::info!("no longer serving stream {name}, which no one reads"),
            }
            let bytes = mirror.reader.layout().bytes();
            drop(mirror);
            self.pool.give_back(bytes);
        }
    }
}
