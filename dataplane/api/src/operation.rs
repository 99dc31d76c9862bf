//! The work that a scheduler hands out, and to whom.

use serde::{Deserialize, Serialize};
use tailcast_proto::{Name, StreamId};

/// Work that a scheduler hands out.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Operation {
    pub stream: StreamId,
    pub shard: u32,
    /// A reader sends the shard to this cluster. Without one it is a writer, which copies the shard in.
    pub child: Option<Name>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    /// The node's instance.
    pub node: u64,
    /// Rises each time that the operation is handed out.
    pub epoch: u64,
}
