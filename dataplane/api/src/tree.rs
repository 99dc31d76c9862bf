//! A stream's copy tree, and how current each of its clusters is.

use crate::UnknownFields;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use tailcast_proto::Name;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tree {
    /// Every cluster that is copied to, relays too, and the one that it copies from.
    pub parents: BTreeMap<Name, Name>,
    /// Clusters that are new or back and have not caught up, each with the version at which that began.
    pub joining: BTreeMap<Name, u64>,
    /// Clusters that no working link leads to.
    pub down: BTreeSet<Name>,
    /// Destinations that cannot be reached, and limits that could not be met.
    pub problems: Vec<String>,
    #[serde(flatten, deserialize_with = "crate::unknown::of_tree")]
    pub unknown: UnknownFields,
}

impl Tree {
    pub fn children<'a>(&'a self, cluster: &'a Name) -> impl Iterator<Item = &'a Name> {
        self.parents.iter().filter(move |(_, parent)| *parent == cluster).map(|(child, _)| child)
    }

    /// Each as `parent>child`.
    pub fn hops(&self) -> Vec<String> {
        self.parents.iter().map(|(child, parent)| format!("{parent}>{child}")).collect()
    }

    /// Hops from the source. On a loop it is more than the number of clusters.
    pub fn depth(&self, cluster: &Name) -> usize {
        let path = std::iter::successors(self.parents.get(cluster), |parent| self.parents.get(*parent));
        path.take(self.parents.len() + 1).count()
    }
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    /// Current, and the producers are silent.
    Idle,
    Live,
    /// It has the newest records, and is still copying older ones.
    CatchingUp,
    /// The source's heartbeats arrive, and its records do not keep up.
    Behind,
    /// No heartbeat arrives.
    CutOff,
    /// Its history has parted from the source's, and it has stopped.
    Diverged,
}

/// Of a shard or a stream in one cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    pub state: Condition,
    /// The newest records that the source had this long ago are here. `None` until that is known of any time.
    pub staleness_ms: Option<u64>,
    /// New bytes that the source is known to have and this cluster lacks.
    pub lag_bytes: u64,
    /// Older bytes that are still to be copied.
    pub history_bytes: u64,
}

impl Health {
    pub const UNKNOWN: Self =
        Self { state: Condition::CutOff, staleness_ms: None, lag_bytes: 0, history_bytes: 0 };

    /// Whether it has all records, old and new.
    pub fn is_current(&self) -> bool {
        self.state <= Condition::Live
    }

    /// Of two shards together.
    pub fn and(self, other: Self) -> Self {
        Self {
            state: self.state.max(other.state),
            staleness_ms: self.staleness_ms.zip(other.staleness_ms).map(|(a, b)| a.max(b)),
            lag_bytes: self.lag_bytes.saturating_add(other.lag_bytes),
            history_bytes: self.history_bytes.saturating_add(other.history_bytes),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreeStatus {
    pub stream: Name,
    pub version: u64,
    pub source: Name,
    pub to: Vec<Name>,
    #[serde(flatten)]
    pub tree: Tree,
    /// Of the clusters that answered.
    pub health: BTreeMap<Name, Health>,
}

/// Another cluster that holds a stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alternative {
    pub cluster: Name,
    pub servers: Vec<String>,
}
