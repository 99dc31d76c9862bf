//! What a node can do with a shard.

use tailcast_api::Assignment;

/// Whether other nodes can write to a node's storage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StorageKind {
    /// The node is a cluster by itself, so it needs no lease and no schedule.
    Sole,
    Shared,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Source,
    /// A sole node copies the shard in.
    SoleCopy,
    /// The scheduler has told the node to copy the shard in.
    ScheduledCopy(Assignment),
    /// It follows the shard's owner, to send the shard to other clusters.
    TailRelay,
}
