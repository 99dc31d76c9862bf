//! What nodes tell each other, within a cluster and between neighbouring ones.

use crate::{Definition, Owner, Topology};
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
};
use tailcast_proto::{Name, StreamId};

/// What a cluster says of itself. It is passed on to every other, and the greatest of each cluster's stays.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LinkReport {
    pub version: u64,
    /// The neighbours that do not answer its probes.
    pub down: BTreeSet<Name>,
    /// The streams in which it has caught up, each with the version at which it began joining.
    pub caught_up: BTreeMap<StreamId, u64>,
}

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

/// How another cluster reaches a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sender {
    pub server: SocketAddr,
    pub loops: Vec<SocketAddr>,
    pub certificate: Vec<u8>,
}

impl Sender {
    /// `None` if it listens on every address, and so has named none.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        Some(self.server).filter(|server| !server.ip().is_unspecified())
    }
}

/// `nodes` and `feeds` are whole. The rest is what has changed since the revision that the caller had seen.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct News {
    pub cluster: Name,
    /// Pass it back to wait for the next change.
    pub revision: u64,
    pub topology: Option<Topology>,
    pub streams: Vec<Definition>,
    pub reports: BTreeMap<Name, LinkReport>,
    /// From a scheduler, to its own cluster.
    pub schedule: Option<Vec<(Operation, Assignment)>>,
    pub nodes: Vec<Sender>,
    /// For each stream that the caller's cluster copies from this one: the loop that sends each shard, if any does.
    pub feeds: BTreeMap<StreamId, Vec<Option<Owner>>>,
}
