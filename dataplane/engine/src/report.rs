//! What a loop tells the control plane about itself.

use hdrhistogram::Histogram;
use std::time::Duration;
use tailcast_proto::{Head, ShardKey};

macro_rules! counters {
    ($($name:ident,)*) => {
        /// Totals since the loop started. docs/commands.md says what each counts.
        #[derive(Clone, Copy, Debug, Default)]
        pub struct Counters {
            $(pub(crate) $name: u64,)*
        }

        impl Counters {
            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
                [$((stringify!($name), self.$name),)*].into_iter()
            }
        }
    };
}

counters! {
    datagrams_received,
    datagrams_sent,
    datagram_bytes_received,
    datagram_bytes_sent,
    datagrams_dropped,
    malformed,
    denied,
    appends,
    commits,
    commits_fenced,
    durable_bytes,
    disk_errors,
    chunk_requests,
    chunks_served,
    chunk_bytes_served,
    chunks_missed,
    head_requests,
    requests_shed,
    range_reads,
    range_reads_shed,
    range_cache_bytes,
    range_disk_bytes,
    disk_reads,
    disk_reads_shared,
    disk_reads_throttled,
    chunks_replicated,
    chunks_repaired,
    copy_cache_bytes,
    copy_fetched_bytes,
    feeds_opened,
    feeds_refused,
    leases_poisoned,
    leases_seized,
    leases_lost,
    chunks_evicted,
    chunks_expired,
}

pub struct ShardReport {
    pub key: ShardKey,
    pub is_mirror: bool,
    pub head: Head,
    pub files: usize,
    /// `None`, here and below, is for as long as the loop has had the shard.
    pub staleness: Option<Duration>,
    /// The age of the source's last heartbeat.
    pub silence: Option<Duration>,
    pub idle_for: Option<Duration>,
    pub history_bytes: usize,
    /// For a copy, bytes that upstream is known to have and this cluster lacks.
    pub lag_bytes: usize,
    /// Why the shard cannot be written or copied at present.
    pub problem: Option<String>,
}

pub struct Report {
    pub counters: Counters,
    /// From the start of a commit to the end of its sync.
    pub commit_micros: Histogram<u64>,
    pub uses_io_uring: bool,
    pub is_repairing: bool,
    pub connections: usize,
    pub cached_chunks: u64,
    pub shards: Vec<ShardReport>,
}
