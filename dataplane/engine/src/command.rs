//! What crosses between the control plane and a loop.

use crate::{Report, Sounding};
use crossbeam_queue::ArrayQueue;
use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize},
    },
    task::Waker,
};
use tailcast_cache::{CacheReader, LaneWriter};
use tailcast_proto::{
    Name, Offset, ShardKey, StreamId,
    lease::Claimant,
    placement::{Placement, loop_of},
};
use tailcast_quic::Remote;
use tailcast_store::{Recovered, Retention, Rollover};
use tailcast_trust::Credential;

/// Called on the loop's thread, so it must not block.
pub type Reply<T> = Box<dyn FnOnce(T) + Send>;

/// A stream's cache, and who is waiting for it to change.
pub struct SharedCache {
    pub reader: CacheReader,
    /// Consumers that map the cache. While there are none, loops skip the system calls that wake them.
    pub mappings: AtomicUsize,
    /// One bit for each loop that holds parked watches.
    pub(crate) watching: AtomicU64,
}

impl SharedCache {
    pub fn new(reader: CacheReader) -> Self {
        Self { reader, mappings: AtomicUsize::new(0), watching: AtomicU64::new(0) }
    }
}

/// The node's view of its cluster.
pub struct Cluster {
    pub placement: Arc<Placement>,
    /// The loops and the certificate of each member.
    pub nodes: Vec<(Vec<SocketAddr>, Arc<[u8]>)>,
    /// This node's index among the members.
    pub me: Option<usize>,
}

impl Cluster {
    /// The loop of `member` that takes the shard's chunks.
    pub(crate) fn remote(&self, member: usize, key: ShardKey) -> Remote {
        let (loops, certificate) = &self.nodes[member];
        Remote { address: loops[loop_of(key, loops.len())], certificate: certificate.clone() }
    }
}

/// A stream's settings.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub rollover: Rollover,
    pub retention: Retention,
    /// A copy that its parent's retention has overtaken goes on without what it missed.
    pub skips_gaps: bool,
    /// How often readers look for new bytes to copy. Zero is at once.
    pub copy_every_ms: u16,
}

/// A loop's share of the node's rates, in bytes per second.
#[derive(Clone, Copy, Debug)]
pub struct Rates {
    pub disk_read: u64,
    pub repair: u64,
    pub catch_up: u64,
}

/// What a loop does with a shard.
pub enum Task {
    Source(Rollover),
    /// Copies it in. Among several nodes that takes a lease.
    Copy(Option<Claimant>),
    /// Follows its owner in this cluster, to send it to other clusters.
    Mirror,
}

/// Where a shard is to come from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Upstream {
    /// `None` until the parent has said.
    pub remote: Option<Remote>,
    /// Of the tree that names the parent.
    pub version: u64,
    pub is_joining: bool,
}

/// A shard for a loop to write.
pub struct Ownership {
    pub key: ShardKey,
    pub recovered: Recovered,
    /// How far the cluster's cache has the shard already.
    pub published: Offset,
    pub task: Task,
    /// Dropped when the loop stops owning the shard, which is how the control plane learns that it was fenced.
    pub tenure: Arc<()>,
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
    /// Sends each id to its address, and replies with the ids that have come back since the last time.
    Probe {
        targets: Vec<(u64, SocketAddr)>,
        reply: Reply<Vec<u64>>,
    },
    /// Sounds the paths to `targets`, and replies with what has been heard since the last time.
    Sound {
        targets: Vec<SocketAddr>,
        reply: Reply<Sounding>,
    },
    Rates(Rates),
    /// The node's credential has been renewed.
    Trust(Arc<Credential>),
    /// Refills the cache of every stream from the other nodes.
    Repair,
    /// The reply comes after all earlier commands have taken effect.
    Flush(Reply<()>),
    Report(Reply<Report>),
    /// Tells peers that the node is going, and ends the loop.
    Stop,
}

/// The control plane's end of a loop.
#[derive(Clone)]
pub struct Handle {
    pub(crate) commands: Arc<ArrayQueue<Command>>,
    pub(crate) waker: Waker,
}

impl Handle {
    /// Gives the command back while the loop's ring is full.
    pub fn send(&self, command: Command) -> Result<(), Command> {
        self.commands.push(command)?;
        self.waker.wake_by_ref();
        Ok(())
    }
}
