//! What nodes tell each other, within a cluster and between neighbouring ones.

use crate::{Assignment, Offered, Operation, Owner, Sender, Topology};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use tailcast_proto::{Name, StreamId};
use tailcast_trust::Signed;

/// What a cluster says of itself. It is passed on to every other, and the greatest of each cluster's stays.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LinkReport {
    pub version: u64,
    /// The neighbours that do not answer its probes.
    pub down: BTreeSet<Name>,
    /// The streams in which it has caught up, each with the version at which it began joining.
    pub caught_up: BTreeMap<StreamId, u64>,
}

/// `nodes` and `feeds` are whole. The rest is what has changed since the revision that the caller had seen.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MetadataChanges {
    pub cluster: Name,
    /// Pass it back to wait for the next change.
    pub revision: u64,
    pub topology: Option<Topology>,
    pub streams: Vec<Offered>,
    pub reports: BTreeMap<Name, LinkReport>,
    /// From a scheduler, to its own cluster.
    pub schedule: Option<Vec<(Operation, Assignment)>>,
    pub nodes: Vec<Sender>,
    /// For each stream that the caller's cluster copies from this one: the loop that sends each shard, if any does.
    pub feeds: BTreeMap<StreamId, Vec<Option<Owner>>>,
    /// The topology, the streams and the reports above, as the clusters that made them have signed them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub signed: Vec<Signed>,
    /// All of them, if there is a new one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub revocations: Vec<Signed>,
}
