//! What to read, and how.

use super::Checkpoint;
use crate::source::transport::Datagrams;
use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

/// Where a consumer begins in each of its shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// The oldest record kept.
    #[default]
    Oldest,
    /// The first record that arrives after the consumer opens.
    End,
    /// The record with this number. One that does not exist yet is waited for.
    Sequence(u64),
    /// The first record that the source stamped at or after this time.
    Time(SystemTime),
}

/// How chunks and heads are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Via {
    /// Shared memory, from a node or an agent on this host; else RDMA; else software RMA.
    #[default]
    Auto,
    /// A read-only mapping of a node's cache, or else of the agent's. The node does no work for a cached read.
    SharedMemory,
    /// The host's agent, even if a node is on this host. While there is none, the best other path.
    Agent,
    /// RDMA reads of the nodes' caches, which cost their processors nothing. `TAILCAST_RDMA` may name the device.
    Rdma,
    /// Software RMA over UDP.
    Network,
}

/// The word that `tailcast consume --via` takes.
impl fmt::Display for Via {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::SharedMemory => "shm",
            Self::Agent => "agent",
            Self::Rdma => "rdma",
            Self::Network => "net",
        })
    }
}

/// Settings of a consumer. By default it reads every shard from the oldest record, and follows.
#[derive(Clone, Debug)]
pub struct ConsumerOptions {
    pub(crate) start: Start,
    pub(crate) shards: Option<Vec<u32>>,
    pub(crate) stop_at_head: bool,
    pub(crate) skips_gaps: bool,
    /// For tables: a sequence for each shard in place of `start`, and whether to stop at the end of the cluster's files.
    pub(crate) starts: Option<Arc<[u64]>>,
    pub(crate) stop_at_durable: bool,
    pub(crate) via: Via,
    pub(crate) agent_socket: Option<Arc<Path>>,
    /// These two differ only for the agent itself.
    pub(crate) may_use_agent: bool,
    pub(crate) port: Option<Arc<dyn Datagrams>>,
    pub(crate) poll: Option<Duration>,
    pub(crate) hedge_after: Duration,
    pub(crate) max_cache_lag: Duration,
    pub(crate) max_rate: Option<u64>,
    pub(crate) failover_after: Option<Duration>,
    pub(crate) resume: Option<Arc<Checkpoint>>,
    pub(crate) name: Option<Arc<str>>,
}

/// Longer waits are as good as endless, and would overflow a deadline.
const LONGEST_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);

impl Default for ConsumerOptions {
    fn default() -> Self {
        Self {
            start: Start::Oldest,
            shards: None,
            stop_at_head: false,
            skips_gaps: false,
            starts: None,
            stop_at_durable: false,
            via: Via::Auto,
            agent_socket: None,
            may_use_agent: true,
            port: None,
            poll: None,
            hedge_after: Duration::from_millis(30),
            max_cache_lag: Duration::from_secs(1),
            max_rate: None,
            failover_after: Some(Duration::from_secs(5)),
            resume: None,
            name: None,
        }
    }
}

impl ConsumerOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Where to begin.
    pub fn start(self, start: Start) -> Self {
        Self { start, ..self }
    }

    /// Goes on after a checkpoint from any cluster. Streams and shards that it does not cover begin at `start`.
    pub fn resume(self, checkpoint: Checkpoint) -> Self {
        Self { resume: Some(checkpoint.into()), ..self }
    }

    /// How long its cluster may be down or stale before the consumer moves to the nearest one that is current, until
    /// its own is well again: five seconds unless set, and three at least. With `None` it stays.
    pub fn failover_after(self, limit: Option<Duration>) -> Self {
        Self { failover_after: limit.map(|limit| limit.clamp(Duration::from_secs(3), LONGEST_WAIT)), ..self }
    }

    /// Reports its position to its cluster every five seconds under this name, so that its lag shows in the metrics.
    /// Consumers of different shards may share a name. It is written like a stream's.
    pub fn name(self, name: &str) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Reads only these shards.
    pub fn shards(self, shards: impl IntoIterator<Item = u32>) -> Self {
        Self { shards: Some(shards.into_iter().collect()), ..self }
    }

    /// With `false`, the consumer ends at the heads that it finds when it opens.
    pub fn follow(self, follow: bool) -> Self {
        Self { stop_at_head: !follow, ..self }
    }

    /// With `true`, records that are no longer kept are passed over with a warning, and are no error.
    pub fn skip_gaps(self, skips_gaps: bool) -> Self {
        Self { skips_gaps, ..self }
    }

    /// Which path to read by.
    pub fn via(self, via: Via) -> Self {
        Self { via, ..self }
    }

    /// Where the host's agent listens, if not at `TAILCAST_AGENT` or the default.
    pub fn agent_socket(self, path: impl Into<PathBuf>) -> Self {
        Self { agent_socket: Some(path.into().into()), ..self }
    }

    /// Polls the heads in bulk at this interval instead of watching them. Records come later and in larger groups.
    pub fn poll_every(self, interval: Duration) -> Self {
        Self { poll: Some(interval.min(LONGEST_WAIT)), ..self }
    }

    /// How long to wait for one replica before asking another too: 30 ms unless set, and 1 ms at least.
    pub fn hedge_after(self, delay: Duration) -> Self {
        Self { hedge_after: delay.clamp(Duration::from_millis(1), LONGEST_WAIT), ..self }
    }

    /// How long to wait for a cache that trails the files before reading the files: one second unless set.
    pub fn max_cache_lag(self, limit: Duration) -> Self {
        Self { max_cache_lag: limit.min(LONGEST_WAIT), ..self }
    }

    /// Caps what the consumer reads, so that a backlog does not become a storm. Unless set, the cap is 512 MiB a
    /// second, and reads from shared memory do not count.
    pub fn max_bytes_per_second(self, rate: u64) -> Self {
        Self { max_rate: Some(rate), ..self }
    }
}
