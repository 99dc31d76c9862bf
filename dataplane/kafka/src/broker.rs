//! What all connections of the listener share.

use crate::{host::Host, limits, topics::Topics};
use std::{
    fmt::Display,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};
use tailcast_proto::{Name, checksum};
use tailcast_trust::{CredentialFile, Quotas};
use tokio::sync::Semaphore;

/// So many warnings are logged in a period at most.
const WARNINGS: usize = 10;
const WARNING_PERIOD: Duration = Duration::from_secs(10);

pub struct Settings {
    pub cluster: Name,
    pub node: Name,
    /// With one, the listener speaks only TLS and serves only clients that show a credential.
    pub credential: Option<Arc<CredentialFile>>,
    pub quotas: Arc<Quotas>,
    /// Whether a topic is created on its first use.
    pub auto_create: bool,
    /// Of a topic that is created without a number of its own.
    pub default_shards: u32,
    pub threads: usize,
    pub cache_bytes: usize,
    pub max_connections: usize,
}

/// Since the start, but for the connections.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub connections: u64,
    pub requests: u64,
    pub produced_records: u64,
    pub fetched_bytes: u64,
    pub warnings: u64,
}

#[derive(Default)]
pub struct Counters {
    pub requests: AtomicU64,
    pub produced_records: AtomicU64,
    pub fetched_bytes: AtomicU64,
    warnings: AtomicU64,
}

/// A broker as clients are told of it.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub id: i32,
    pub node: Name,
    pub host: String,
    pub port: i32,
}

pub struct Broker {
    pub settings: Settings,
    pub host: Arc<dyn Host>,
    pub topics: Topics,
    pub counters: Counters,
    pub connections: Arc<Semaphore>,
    /// These two have a permit for each byte.
    pub large_requests: Semaphore,
    pub unacknowledged: Arc<Semaphore>,
    /// When the present period began, and its warnings.
    warned: Mutex<(Instant, Vec<String>)>,
}

impl Broker {
    pub fn new(settings: Settings, host: Arc<dyn Host>, client: tailcast_client::Client) -> Self {
        Self {
            topics: Topics::new(client, settings.cache_bytes),
            connections: Arc::new(Semaphore::new(settings.max_connections)),
            settings,
            host,
            counters: Counters::default(),
            large_requests: Semaphore::new(limits::LARGE_REQUESTS_BYTES),
            unacknowledged: Arc::new(Semaphore::new(limits::UNACKNOWLEDGED_BYTES)),
            warned: Mutex::new((Instant::now(), Vec::new())),
        }
    }

    pub fn counts(&self) -> Counts {
        Counts {
            connections: (self.settings.max_connections - self.connections.available_permits()) as u64,
            requests: self.counters.requests.load(Relaxed),
            produced_records: self.counters.produced_records.load(Relaxed),
            fetched_bytes: self.counters.fetched_bytes.load(Relaxed),
            warnings: self.counters.warnings.load(Relaxed),
        }
    }

    /// Most responses have no room for a reason, so that goes to the log. The text may have a client's words in it.
    pub fn warn(&self, text: impl Display) {
        self.counters.warnings.fetch_add(1, Relaxed);
        let (began, texts) = &mut *self.warned.lock().unwrap_or_else(PoisonError::into_inner);
        if began.elapsed() >= WARNING_PERIOD {
            *began = Instant::now();
            texts.clear();
        }
        let text: String = text.to_string().chars().filter(|c| !c.is_control()).take(1000).collect();
        if texts.len() < WARNINGS && !texts.contains(&text) {
            tracing::warn!("{text}");
            texts.push(text);
        }
    }

    /// The cluster's brokers. The first stands for the coordinator of groups, and passes calls on if that has no
    /// listener. A broker's id follows from its name, so every node tells the same.
    pub fn endpoints(&self) -> Vec<Endpoint> {
        let mut nodes = self.host.nodes();
        nodes.sort_by_key(|node| !node.is_coordinator);
        let endpoints = nodes.into_iter().filter_map(|node| {
            let (host, port) = node.address.as_ref()?.rsplit_once(':')?;
            let id =
                (checksum::of(format!("{}/{}", self.settings.cluster, node.name).as_bytes()) >> 2) as i32;
            Some(Endpoint {
                id,
                host: host.trim_matches(['[', ']']).into(),
                port: port.parse().ok()?,
                node: node.name,
            })
        });
        endpoints.collect()
    }
}
