//! What one cluster has decided about its own copy of a stream. It is kept in the catalog, and never sent to another.

use crate::Sender;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, net::SocketAddr};
use tailcast_proto::{Mark, Name, Offset};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Local {
    /// Rises whenever the cluster's nodes must drop the stream's cache and open its shards anew.
    pub incarnation: u64,
    /// By shard: the last change to its directory.
    pub cuts: BTreeMap<u32, Cut>,
    /// While there is one, a source copies its shards in, and takes no appends.
    pub recovery: Option<Recovery>,
}

/// Gives a shard a new directory, which fences all who wrote to the old one. Its next owner carries that out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    /// The one that it was made for.
    pub incarnation: u64,
    /// The bytes from here on are set aside.
    pub aside_from: Option<Mark>,
    /// What counts as acknowledged from now on, in place of what earlier owners have left.
    pub floor: Option<Offset>,
}

/// A source gathers each shard's longest history from the other clusters.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recovery {
    /// The former source, if the recovery must not end without all of its records.
    pub required: Option<Name>,
    /// The instances of its nodes when the handover began. While one still runs, its storage has not been restored.
    pub witnesses: Vec<u64>,
    /// By shard: bytes that were acknowledged here and are gone.
    pub floors: BTreeMap<u32, Offset>,
    /// It ends with what it can reach, whatever was acknowledged.
    pub is_forced: bool,
    /// The nodes that shards are copied from.
    pub senders: Vec<Sender>,
    /// By shard.
    pub donors: BTreeMap<u32, Donor>,
}

/// A loop of another cluster that has more of a shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Donor {
    pub cluster: Name,
    /// An index into [`Recovery::senders`].
    pub sender: usize,
    pub address: SocketAddr,
}
