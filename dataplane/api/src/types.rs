//! Requests and responses.

use crate::{Alternative, Assignment, Choice, Health, Local, NodeAccess, Operation, Tree, UnknownFields};
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
};
use tailcast_proto::{
    Name, StreamId, Term,
    batch::Compression,
    placement::{Duty, Replicas, Role},
};
use tailcast_trust::{Tickets, seal::SealingTicket};

use tailcast_verbs::Endpoint;

/// A stream, as its source cluster defines it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    pub id: StreamId,
    pub name: Name,
    /// Raised by the source with every change.
    pub version: u64,
    /// Raised by each promotion.
    #[serde(default)]
    pub generation: u32,
    /// When a user last changed it, and later than the time before. It is 0 if an earlier release wrote it or passed
    /// it on. A restored catalog may use a version twice, but not this.
    #[serde(default)]
    pub edited_ms: u64,
    pub created_ms: u64,
    pub source: Name,
    pub shards: u32,
    /// The clusters that were asked for.
    pub to: Vec<Name>,
    pub tree: Tree,
    pub roll_bytes: u64,
    pub roll_age_ms: u64,
    /// The stream's cache quota on each node, in place of the node's default.
    pub cache_bytes: Option<u64>,
    /// Each cluster keeps at least this much of each shard, or its records for this long. `None` is no limit.
    pub retain_bytes: Option<u64>,
    pub retain_age_ms: Option<u64>,
    #[serde(default)]
    pub copy_gaps: Choice<CopyGaps>,
    /// What producers that open from now on compress with.
    #[serde(default)]
    pub compression: Choice<Compression>,
    /// Readers poll for new bytes at this interval. With 0 they send each delta at once.
    #[serde(default)]
    pub copy_every_ms: u64,
    /// A record is acknowledged once so many clusters have synced it, the source included.
    #[serde(default = "one")]
    pub min_copies: u32,
    /// Whether it has a companion: a stream of the same name, shards and clusters, which holds its snapshots.
    #[serde(default)]
    pub has_companion: bool,
    /// Only its id finds a companion.
    #[serde(default)]
    pub is_companion: bool,
    /// A deleted stream's definition stays, so that clusters which were away learn of it.
    pub deleted: bool,
    /// Features without which a node must not serve or change the stream. This release has none of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub needs: Vec<String>,
    /// A node may ignore these, or else the release that set them would have said so in `needs`.
    #[serde(flatten, deserialize_with = "crate::unknown::of_definition")]
    pub unknown: UnknownFields,
    #[serde(skip)]
    pub local: Local,
}

fn one() -> u32 {
    1
}

/// What a cluster does whose parent has dropped records before they were copied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CopyGaps {
    #[default]
    Stop,
    /// Drops what it has, and goes on with the parent's oldest record.
    Skip,
}

impl Definition {
    pub fn companion_id(&self) -> StreamId {
        StreamId(!self.id.0)
    }

    pub fn term(&self) -> Term {
        Term::new(self.generation, &self.source)
    }

    /// Whether a node of a release without epochs would do the wrong thing with it.
    pub fn needs_epochs(&self) -> bool {
        self.generation > 0 || self.min_copies > 1 || self.local != Local::default()
    }

    /// The source, the destinations and the relays.
    pub fn holders(&self) -> BTreeSet<&Name> {
        self.to.iter().chain(self.tree.parents.keys()).chain([&self.source]).collect()
    }

    /// The same, to keep.
    pub fn clusters(&self) -> BTreeSet<Name> {
        self.holders().into_iter().cloned().collect()
    }

    /// Whether `cluster`, whose definition this is, takes the stream's appends.
    pub fn is_written_by(&self, cluster: &Name) -> bool {
        self.source == *cluster && self.local.recovery.is_none()
    }

    /// Whether this release has the features that a holder of the stream must have.
    pub fn can_be_served(&self) -> bool {
        self.needs.is_empty()
    }

    /// Names the features and the values in it that this release does not know, if there are any.
    pub fn not_understood(&self) -> Option<String> {
        const MAX_CHARS: usize = 200;
        let features = self.needs.iter().map(|feature| format!("the feature {feature:?}"));
        let values = [("copy_gaps", self.copy_gaps.unknown()), ("compression", self.compression.unknown())];
        let values = values.into_iter().filter_map(|(field, value)| Some(format!("the {field} {}", value?)));
        let all = features.chain(values).reduce(|all, next| format!("{all}, {next}"))?;
        Some(all.chars().filter(|c| !c.is_control()).take(MAX_CHARS).collect())
    }

    /// A destination that no link leads to any more keeps what it has.
    pub fn is_held_by(&self, cluster: &Name) -> bool {
        !self.deleted
            && (self.source == *cluster
                || self.to.contains(cluster)
                || self.tree.parents.contains_key(cluster))
    }
}

/// What can be changed in a stream. `None` leaves a setting as it is, and is not sent, since an older node refuses
/// a setting that it does not know.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<Vec<Name>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub roll_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub roll_age_ms: Option<u64>,
    /// 0, here and below, for no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retain_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retain_age_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copy_gaps: Option<CopyGaps>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compression: Option<Compression>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copy_every_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_copies: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewStream {
    pub name: Name,
    pub shards: u32,
    pub cache_bytes: Option<u64>,
    #[serde(default)]
    pub settings: Settings,
}

/// Asks a node for an RDMA connection to a stream's cache.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RdmaRequest {
    pub id: StreamId,
    pub endpoint: Endpoint,
    /// If there is one, the node grants only the cache that it names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alias: Option<StreamId>,
    /// The consumer reads segments, and is to be told of them by a line of [`RdmaSegments`] after each change.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_segments: bool,
}

/// The segments of a stream's cache that an RDMA connection can read.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RdmaSegments {
    /// They are no older than this value of the counter in the heads' region.
    pub version: u32,
    pub segments: Vec<RdmaSegment>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RdmaSegment {
    pub id: u32,
    pub lane: u32,
    /// Reads the segment, whose addresses run from 0 to `bytes`.
    pub key: u32,
    pub bytes: usize,
}

/// The first line of the answer. The connection lasts for as long as the answer does.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RdmaGrant {
    pub endpoint: Endpoint,
    /// Reads the region of the stream's heads, whose addresses run from 0 to `bytes`.
    pub key: u32,
    pub bytes: usize,
}

/// What a node has been asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    Serve,
    /// Serve, until the autoscaler releases it.
    CalledUp,
    /// Hold nothing, and be ready to be called up.
    StandBy,
    /// Hand everything over, and stay out.
    Drain,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewOrder {
    pub order: Order,
}

/// What a node has sent and been asked, per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    pub bytes: u64,
    pub requests: u64,
}

/// A live node of a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: Name,
    pub server: SocketAddr,
    pub order: Order,
    pub duty: Duty,
    pub roles: Vec<Role>,
    pub load: Load,
}

impl NodeStatus {
    /// A word of a command, with the node's name for `{node}` and its address for `{host}`.
    pub fn fill_in(&self, word: &str) -> String {
        word.replace("{node}", self.name.as_str()).replace("{host}", &self.server.ip().to_string())
    }
}

/// A live node, or one that has been a member and was not removed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedNode {
    #[serde(flatten)]
    pub node: NodeStatus,
    /// A dead node has no duty in the cache, no roles and no load.
    #[serde(default)]
    pub is_dead: bool,
}

/// One node's part of a stream.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    pub id: StreamId,
    #[serde(default)]
    pub incarnation: u64,
    /// The shards that it owns.
    pub owned: Vec<ShardStatus>,
    /// By shard: the cached length in its head, if it has that.
    pub cached: Vec<Option<u64>>,
    /// The operations that it runs, and those that it gave up to a successor.
    pub running: Vec<(Operation, Assignment)>,
    pub lost: Vec<(Operation, Assignment)>,
    /// The highest in the leases that it holds for others.
    pub epoch: u64,
}

/// The loop that writes a shard, as indexes into [`Access::nodes`] and [`NodeAccess::loops`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub node: usize,
    #[serde(rename = "loop")]
    pub loop_index: usize,
}

/// How to reach a stream in one cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    pub cluster: Name,
    pub stream: Definition,
    pub nodes: Vec<NodeAccess>,
    pub replicas: Replicas,
    /// Whether nodes may come and go. If not, the one node's heads are always current.
    pub is_shared: bool,
    /// By shard.
    pub owners: Vec<Owner>,
    /// Nearest first.
    pub alternatives: Vec<Alternative>,
    /// For a caller with the right to consume. They are secret.
    #[serde(default)]
    pub tickets: Tickets,
    /// For the same caller, and as secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealing_ticket: Option<SealingTicket>,
    /// How many the node knows of. Each new one ends all tickets and mappings.
    #[serde(default)]
    pub revocations: usize,
    /// Rises whenever the cluster drops the stream's cache, after which an offset may hold other bytes.
    #[serde(default)]
    pub incarnation: u64,
    /// Whether the cluster is the source, and is still gathering the stream's records from others.
    #[serde(default)]
    pub is_recovering: bool,
}

impl Access {
    /// Every client asks for this when it connects, so the encoder is compiled here, where it is optimized for speed.
    pub fn to_json(&self) -> serde_json::Result<Vec<u8>> {
        serde_json::to_vec(self)
    }

    /// The id by which to read the stream from `node`. See [`StreamId::alias`].
    pub fn id_at(&self, node: &NodeAccess) -> StreamId {
        if node.has_epochs { self.stream.id.alias(node.instance, self.incarnation) } else { self.stream.id }
    }

    /// The node and the address that own `shard`.
    pub fn owner(&self, shard: usize) -> Option<(&NodeAccess, SocketAddr)> {
        let owner = self.owners.get(shard)?;
        let node = self.nodes.get(owner.node)?;
        Some((node, *node.loops.get(owner.loop_index)?))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardStatus {
    pub shard: u32,
    pub owner: Name,
    /// The sequence of the oldest record kept, and the bytes from there on.
    pub oldest: u64,
    pub kept_bytes: u64,
    /// The sequence of the next record. A copy that is catching up may hold more.
    pub records: u64,
    pub bytes: u64,
    pub durable_bytes: u64,
    pub files: usize,
    #[serde(flatten)]
    pub health: Health,
    pub problem: Option<String>,
}

/// A stream in one cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StreamStatus {
    #[serde(flatten)]
    pub definition: Definition,
    /// The size of the stream's cache on this node.
    pub cache_quota_bytes: u64,
    pub shard_status: Vec<ShardStatus>,
    /// `None` if the cluster holds no copy.
    pub health: Option<Health>,
    /// Why the stream is not served, or the first problem of a shard.
    pub problem: Option<String>,
    /// The directories of records that the cluster has set aside. A list of streams leaves them out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub set_aside: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Percentiles {
    pub p50: u64,
    pub p99: u64,
    pub max: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub node: Name,
    pub cluster: Name,
    pub version: String,
    /// Differs for each run of the node.
    pub instance: u64,
    /// The node's clock.
    pub time_ms: u64,
    /// Why it does not count as ready, if so.
    pub unready: Option<String>,
    /// `dpdk`, `xdp` or `kernel`.
    pub port: String,
    /// `None` from an earlier release.
    #[serde(default)]
    pub nic: Option<NicStatus>,
    /// `hugetlb` or `ordinary`.
    pub memory: String,
    /// `io_uring` or `threads`.
    pub disk: String,
    /// `busy` or `adaptive`.
    pub polling: String,
    pub cores: Vec<usize>,
    pub loops: Vec<SocketAddr>,
    pub mtu: u16,
    pub cache_bytes: u64,
    pub cache_free_bytes: u64,
    pub cached_chunks: u64,
    pub packet_pool_bytes: u64,
    pub connections: usize,
    /// Mappings of the cache that consumers hold.
    pub mappings: usize,
    /// The RDMA port as `DEVICE:PORT:GID_INDEX`, and the connections that consumers hold to it.
    pub rdma: Option<String>,
    pub queue_pairs: usize,
    /// The `HOST:PORT` at which Kafka clients reach the node, if it listens for them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kafka: Option<String>,
    pub streams: usize,
    /// Live nodes of the cluster, this one included.
    pub nodes: usize,
    pub duty: Duty,
    pub owned_shards: usize,
    /// Shards that it sends to other clusters for their owners.
    pub mirrored_shards: usize,
    /// The node that hands out the cluster's operations. A sole node needs none.
    pub scheduler: Option<Name>,
    pub topology_version: u64,
    /// The revision of the lab's emulated links that is in force, if the config asks for any.
    pub emulation: Option<u64>,
    /// Whether it is refilling its cache after a restart.
    pub is_repairing: bool,
    /// How long the node's credential is still good for. `None` if it has none, and so lets anyone in.
    pub credential_seconds_left: Option<i64>,
    pub commit_micros: Percentiles,
    pub counters: BTreeMap<String, u64>,
    /// Empty on a healthy node.
    pub problems: Vec<String>,
}

impl Status {
    /// Whether the node owns a shard or relays its tail. A drain waits until it does not.
    pub fn has_shards(&self) -> bool {
        self.owned_shards + self.mirrored_shards > 0
    }
}

/// The device under a node's port.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NicStatus {
    /// An interface's name, or `port.device`.
    pub name: String,
    /// `kernel`, `xdp-zero-copy`, `xdp-native`, `xdp-generic`, or the name of DPDK's driver.
    pub driver: String,
    pub is_up: bool,
    pub speed_mbps: Option<u32>,
    /// Whether the host keeps using it.
    pub is_shared: bool,
    /// How a datagram comes to its loop: `sockets`, `rules`, `rss` or `handover`.
    pub steering: String,
    /// Whether DPDK has it fill in UDP checksums.
    pub offloads_checksums: bool,
    pub rx_ring: Option<u16>,
    pub tx_ring: Option<u16>,
    pub socket_buffer_bytes: Option<u64>,
    pub counters: BTreeMap<String, u64>,
}

/// The body of every error response.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub error: String,
}
