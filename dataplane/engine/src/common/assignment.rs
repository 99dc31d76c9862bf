//! What the control plane tells a loop about a stream and its shards.

use tailcast_proto::{EpochId, Offset, OwnerEpoch, ShardKey, StreamId, Term, lease::Claimant};
use tailcast_quic::Remote;
use tailcast_store::{Recovered, Retention, Rollover};

/// Answers a command. It is called on the loop's thread, so it must not block.
pub type Reply<T> = Box<dyn FnOnce(T) + Send>;

/// A stream's settings.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub rollover: Rollover,
    pub retention: Retention,
    /// A copy that its parent's retention has overtaken goes on without what it missed.
    pub skips_gaps: bool,
    /// How often readers look for new bytes to copy. Zero is at once.
    pub copy_every_ms: u16,
    /// The clusters that must have synced a record before it is acknowledged, the source included.
    pub min_copies: u32,
    /// The hash of this cluster's name.
    pub cluster: u64,
    /// The latest that the node knows of.
    pub term: Term,
    /// The cluster is the source, and copies its records in before it takes appends.
    pub is_recovering: bool,
}

impl Policy {
    pub(crate) fn other_copies(&self) -> usize {
        self.min_copies.saturating_sub(1) as usize
    }
}

/// What a loop does with a shard.
pub enum Task {
    /// Takes appends, in a new epoch of this id.
    Source(EpochId),
    /// Copies it in. Among several nodes that takes a lease.
    Copy(Option<Claimant>),
    /// Follows its owner in this cluster, to send it to other clusters.
    TailRelay,
}

/// Where a shard is to come from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Upstream {
    /// `None` until the parent has said.
    pub remote: Option<Remote>,
    /// The version of the tree that names the parent.
    pub version: u64,
    pub is_joining: bool,
    /// The id to ask for, in place of the stream's own.
    pub alias: Option<StreamId>,
}

/// A shard for a loop to write.
pub struct Ownership {
    pub key: ShardKey,
    pub recovered: Recovered,
    /// How far the cluster's cache has the shard already.
    pub published: Offset,
    pub task: Task,
    /// Dropped when the loop stops owning the shard, which is how the control plane learns that it was fenced.
    pub owner_epoch: OwnerEpoch,
}
