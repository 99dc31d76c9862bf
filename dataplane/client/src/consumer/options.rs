//! What to read, and how.

use super::{Checkpoint, Reports};
use crate::read::{Datagrams, ReadOptions, Via};
use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

/// Where a consumer begins in each of its shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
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
    /// So many records before the end, or the oldest record if fewer are kept.
    Last(u64),
}

/// Where a consumer ends in each of its shards, by the head that it finds when it opens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    Never,
    AtHead,
    /// At the end of the cluster's files.
    AtDurable,
}

/// Settings of a consumer. By default it reads every shard from the oldest record, and follows.
#[derive(Clone, Debug)]
pub struct ConsumerOptions {
    pub(crate) start: Start,
    pub(crate) shards: Option<Vec<u32>>,
    pub(crate) stop: Stop,
    pub(crate) skips_gaps: bool,
    pub(crate) rewinds: bool,
    /// For tables and groups: one for each of the stream's shards, in place of `start`.
    pub(crate) starts: Option<Arc<[Start]>>,

    pub(crate) via: Via,
    pub(crate) shares: bool,
    pub(crate) agent_socket: Option<Arc<Path>>,
    /// These two differ only for the agent itself.
    pub(crate) may_use_agent: bool,
    pub(crate) port: Option<Arc<dyn Datagrams>>,
    pub(crate) poll: Option<Duration>,
    pub(crate) hedge_after: Duration,
    pub(crate) max_cache_lag: Duration,
    pub(crate) max_rate: Option<u64>,
    /// For one who keeps many consumers, each of which holds on to what it has read and not handed out.
    pub(crate) max_step: usize,
    pub(crate) failover_after: Option<Duration>,
    pub(crate) resume: Option<Arc<Checkpoint>>,
    pub(crate) name: Option<Arc<str>>,
    pub(crate) reports: Option<Reports>,
}

/// Longer waits are as good as endless, and would overflow a deadline.
pub(crate) const LONGEST_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);

impl Default for ConsumerOptions {
    fn default() -> Self {
        Self {
            start: Start::Oldest,
            shards: None,
            stop: Stop::Never,
            skips_gaps: false,
            rewinds: false,
            starts: None,

            via: Via::Auto,
            shares: true,
            agent_socket: None,
            may_use_agent: true,
            port: None,
            poll: None,
            hedge_after: Duration::from_millis(30),
            max_cache_lag: Duration::from_secs(1),
            max_rate: None,
            max_step: usize::MAX,
            failover_after: Some(Duration::from_secs(5)),
            resume: None,
            name: None,
            reports: None,
        }
    }
}

impl ConsumerOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    pub(crate) fn read_options(&self) -> ReadOptions {
        ReadOptions {
            via: self.via,
            shares: self.shares,
            agent_socket: self.agent_socket.clone(),
            may_use_agent: self.may_use_agent,
            port: self.port.clone(),
            poll: self.poll,
            failover_after: self.failover_after,
        }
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

    /// Reports its position to its cluster every five seconds and at its end under this name, so that its lag shows in
    /// the metrics. Consumers of different shards may share a name. It is written like a stream's.
    pub fn name(self, name: &str) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Reads only these shards.
    pub fn shards(self, shards: impl IntoIterator<Item = u32>) -> Self {
        Self { shards: Some(shards.into_iter().collect()), ..self }
    }

    /// With `false`, the consumer ends at the heads that it finds when it opens.
    pub fn follow(self, follow: bool) -> Self {
        Self { stop: if follow { Stop::Never } else { Stop::AtHead }, ..self }
    }

    /// With `true`, records that are no longer kept are passed over with a warning, and are no error.
    pub fn skip_gaps(self, skips_gaps: bool) -> Self {
        Self { skips_gaps, ..self }
    }

    /// With `true`, a consumer that has read records which were then lost goes back to the first of their sequences
    /// with a warning, and reads the records that have replaced them. Otherwise that is an error of the kind
    /// [`Forked`](crate::ErrorKind::Forked).
    pub fn rewind(self, rewinds: bool) -> Self {
        Self { rewinds, ..self }
    }

    /// Which path to read by.
    pub fn via(self, via: Via) -> Self {
        Self { via, ..self }
    }

    /// The consumers of a process share their sockets and mappings, and what one has fetched and checked, the others
    /// use as it is. With `false`, this one has its own and does all its own work, as if it were alone.
    pub fn share(self, shares: bool) -> Self {
        Self { shares, ..self }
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
