//! Which history of each shard a cluster has, and the requests that promotion and recovery are made of.

use crate::{Definition, NodeAccess, Owner};
use serde::{Deserialize, Serialize};
use tailcast_proto::{Epochs, History, Mark, Name, Offset, StreamId, Term};
use tailcast_trust::Signed;

/// A shard as its owner holds it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardHistory {
    /// `None` if they are not known, as when a node of an earlier release feeds the shard.
    pub epochs: Option<Epochs>,
    /// The end of the newest bytes, which may be only in the cache.
    pub end: Offset,
    /// The end of the bytes that follow the files without a hole.
    pub whole_end: Offset,
    pub durable_end: Offset,
    /// The oldest record, and the last known record boundary.
    pub start: Mark,
    pub latest: Mark,
    /// A source on this storage has acknowledged the bytes below this.
    pub acknowledged: Offset,
    /// The owner knows of this term. It acknowledges nothing in an earlier one, and confirms nothing to its source.
    pub known_term: Term,
    /// Where it has parted from its source, if it has stopped for that.
    pub fork: Option<Mark>,
    /// An index into [`StreamHistory::nodes`].
    pub owner: Owner,
}

impl ShardHistory {
    pub fn history(&self) -> Option<History> {
        Some(History { epochs: self.epochs.clone()?, end: self.end })
    }
}

/// A stream in one cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamHistory {
    pub id: StreamId,
    /// As in [`Access::incarnation`](crate::Access::incarnation). Every shard here is of this one.
    pub incarnation: u64,
    /// As in [`Access::is_recovering`](crate::Access::is_recovering).
    pub is_recovering: bool,
    pub nodes: Vec<NodeAccess>,
    /// By shard. `None` if it has no owner that answers.
    pub shards: Vec<Option<ShardHistory>>,
}

/// From one node to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SurveyRequest {
    /// The asker's.
    pub cluster: Name,
    /// The asker's definitions of the streams that it asks about. Those that are newer are taken first.
    #[serde(deserialize_with = "crate::offered::readable")]
    pub streams: Vec<Definition>,
}

/// What a cluster knows and has of the streams that it was asked about.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Survey {
    pub cluster: Name,
    /// Whether all of its nodes know of epochs.
    pub has_epochs: bool,
    /// Of those streams and their companions, and of all others whose source is the asker.
    #[serde(deserialize_with = "crate::offered::readable")]
    pub definitions: Vec<Definition>,
    /// The definitions, as their sources have signed them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub signed: Vec<Signed>,
    /// Of those that it holds.
    pub histories: Vec<StreamHistory>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Promotion {
    /// Goes ahead without the source, and with the records that can be reached.
    #[serde(default)]
    pub force: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Promoted {
    pub stream: Definition,
    /// Clusters of the tree that did not answer, and so may have records that the stream now lacks.
    pub unreached: Vec<Name>,
}

/// A place where a reader has met damaged or missing bytes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RepairRequest {
    pub id: StreamId,
    pub shard: u32,
    pub offset: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rebuild {
    /// All, unless some are named.
    #[serde(default)]
    pub shards: Vec<u32>,
}
