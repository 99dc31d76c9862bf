//! What a loop counts. Each name is a released metric, and its text is that metric's help.

macro_rules! counters {
    ($($name:ident: $help:literal,)*) => {
        /// Totals since the loop started.
        #[derive(Clone, Copy, Debug, Default)]
        pub struct Counters {
            $(pub(crate) $name: u64,)*
        }

        impl Counters {
            /// Each name, and what it counts.
            pub const HELP: &[(&str, &str)] = &[$((stringify!($name), $help),)*];

            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
                [$((stringify!($name), self.$name),)*].into_iter()
            }
        }
    };
}

counters! {
    datagrams_received: "UDP datagrams of all kinds that were received.",
    datagrams_sent: "UDP datagrams of all kinds that were sent.",
    datagram_bytes_received: "The payload of the datagrams received.",
    datagram_bytes_sent: "The payload of the datagrams sent.",
    datagrams_dropped: "Datagrams lost to a full queue, a send error or an unresolved neighbour.",
    malformed: "Frames, datagrams and messages that could not be parsed or belong to no connection.",
    denied: "Connections, requests, channels, reads and gossip that lacked a credential, a right or a ticket.",
    appends: "Batches from producers.",
    appends_delayed: "Batches that waited for their client's `quotas.produce_rate`.",
    appends_refused: "Batches that were turned away for their client's quota, or for `disk.min_free`.",
    commits: "Synced writes.",
    group_commits: "Syncs that the writes of several shards shared.",
    commits_fenced: "Writes that were not acknowledged because another node had taken the shard.",
    durable_bytes: "Bytes written and synced.",
    direct_bytes: "Bytes written past the page cache.",
    disk_errors: "Reads and writes of files that failed.",
    chunk_requests: "Software RMA requests for chunks. The node does not see reads by shared memory or RDMA.",
    chunks_served: "Chunks that software RMA found in the cache.",
    chunk_bytes_served: "The bytes of the chunks that software RMA found.",
    chunks_lent: "Those of them that the port sent from where they lay, without a copy.",
    chunks_missed: "Chunks that software RMA did not find.",
    head_requests: "Software RMA requests for heads.",
    requests_sealed: "Software RMA requests whose answers are encrypted.",
    requests_shed: "Software RMA requests turned away under overload.",
    range_reads: "Fallbacks after a miss, by consumers and by child clusters.",
    range_reads_shed: "Range reads turned away under overload.",
    range_cache_bytes: "Bytes sent from the cache for range reads and copies.",
    range_disk_bytes: "Bytes sent from the files for range reads and copies.",
    disk_reads: "Blocks read from files.",
    disk_reads_shared: "Requests that used another's read of a block.",
    disk_reads_throttled: "Reads of files that waited for `disk.read_rate`.",
    chunks_replicated: "Chunks received from their shards' owners.",
    chunks_repaired: "Chunks received from peers after a restart.",
    copy_cache_bytes: "Bytes received from upstream by the cache operation.",
    copy_fetched_bytes: "Bytes fetched from upstream by the durable operation.",
    feeds_opened: "Times that a shard got a new upstream.",
    feeds_refused: "Times that a child was turned away for its tree version, or because this copy was stale.",
    leases_poisoned: "Writers' leases kept here whose holders were asked to give way.",
    leases_seized: "Writers' leases kept here that were taken from holders who did not give way.",
    leases_lost: "Times that a writer of this node gave way.",
    chunks_evicted: "Chunks that were evicted to make room.",
    chunks_expired: "Chunks that outlived their lifetime.",
}
