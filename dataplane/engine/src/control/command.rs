//! What the control plane can ask of a loop.

use super::Report;
use crate::common::{
    Cluster, DiskRoom, MtuProbe, Ownership, Policy, Reply, ShardReport, ShardState, SharedCache, Trouble,
    Upstream,
};
use std::{collections::BTreeSet, net::SocketAddr, sync::Arc};
use tailcast_cache::{Export, LaneWriter};
use tailcast_proto::{Name, ShardKey, StreamId};
use tailcast_trust::Credential;

/// A loop's share of the node's rates, in bytes per second.
#[derive(Clone, Copy, Debug)]
pub struct Rates {
    pub disk_read: u64,
    pub refill: u64,
    pub catch_up: u64,
}

pub enum Command {
    /// The view has changed.
    Place(Arc<Cluster>),
    /// Serves a stream's cache, and writes one of its lanes.
    Attach {
        /// What rights are given to.
        name: Name,
        cache: Arc<SharedCache>,
        lane: Option<Box<LaneWriter>>,
        policy: Policy,
    },
    /// Stops serving a stream. The reply comes once nothing more will be written to its files.
    Detach {
        stream: StreamId,
        reply: Reply<()>,
    },
    /// Has the loop keep its lane's heads in `export` too, and replies once they are there.
    Export {
        cache: Arc<SharedCache>,
        export: Arc<Export>,
        reply: Reply<()>,
    },
    Own(Box<Ownership>),
    Release(ShardKey),
    /// Says where each shard of a copy comes from.
    Upstream {
        stream: StreamId,
        shards: Arc<[Upstream]>,
    },
    Policy {
        stream: StreamId,
        policy: Policy,
    },
    /// Says which clusters hold a stream. With credentials, the nodes of no other are sent it.
    Clusters {
        stream: StreamId,
        clusters: Arc<BTreeSet<Name>>,
    },
    /// Gives up the memory of these streams' chunks, which other processes may have mapped.
    ReleaseSegments {
        streams: Arc<[StreamId]>,
        reply: Reply<()>,
    },
    /// Appends take their bytes from this.
    LimitAppends(Arc<DiskRoom>),
    /// Sends each id to its address, and replies with the ids that have come back since the last time.
    Probe {
        targets: Vec<(u64, SocketAddr)>,
        reply: Reply<Vec<u64>>,
    },
    /// Probes the MTU of the paths to `targets`, and replies with what has been heard since the last time.
    ProbeMtu {
        targets: Vec<SocketAddr>,
        reply: Reply<MtuProbe>,
    },
    Rates(Rates),
    /// While it is true, sources take appends and commit none.
    HoldAppends(bool),
    /// Replies with the state of its shards of these streams, or of all.
    States {
        streams: Option<Arc<[StreamId]>>,
        reply: Reply<Vec<ShardState>>,
    },
    /// Replies with each shard that is in trouble, and its stream's incarnation.
    Troubles(Reply<Vec<(ShardKey, u64, Trouble)>>),
    /// The node's credential has been renewed, or another has been revoked.
    Trust(Arc<Credential>),
    /// Refills the cache of every stream from the other nodes.
    Refill,
    /// The reply comes after all earlier commands have taken effect.
    Flush(Reply<()>),
    /// Replies with its shards of these streams, or of all. Unlike `Report`, it looks at no other stream.
    Shards {
        streams: Option<Arc<[StreamId]>>,
        reply: Reply<Vec<ShardReport>>,
    },
    /// Replies with the loop's totals, and with its shards of these streams, or of all.
    Report {
        streams: Option<Arc<[StreamId]>>,
        reply: Reply<Report>,
    },
    /// Tells peers that the node is going, and ends the loop.
    Stop,
}
