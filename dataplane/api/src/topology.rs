//! The clusters of a deployment and the links between them.

use crate::address::with_port;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use tailcast_proto::Name;

const MAX_CLUSTERS: usize = 1000;
const MAX_COST: u32 = 1_000_000;
const MAX_DEPTH: u32 = 64;

/// It carries copies both ways.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub between: [Name; 2],
    /// The price of its bandwidth, in any unit.
    pub cost: u32,
    /// One way.
    pub delay_us: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology {
    /// 0 for the file that a config names. Each change adds one.
    #[serde(default)]
    pub version: u64,
    /// The cluster that took the change.
    pub author: Option<Name>,
    /// Hops from a stream's source.
    pub max_depth: u32,
    /// Children of one cluster, for one stream.
    pub max_fanout: u32,
    /// Some admin addresses of each cluster.
    pub clusters: BTreeMap<Name, Vec<String>>,
    pub links: Vec<Link>,
}

impl Default for Topology {
    fn default() -> Self {
        Self {
            version: 0,
            author: None,
            max_depth: 4,
            max_fanout: 8,
            clusters: BTreeMap::new(),
            links: Vec::new(),
        }
    }
}

impl Topology {
    /// The highest wins everywhere.
    pub fn rank(&self) -> (u64, Option<&Name>) {
        (self.version, self.author.as_ref())
    }

    /// As its file has it: with no version and no author.
    pub fn unversioned(&self) -> Self {
        Self { version: 0, author: None, ..self.clone() }
    }

    /// The clusters that have a link to `cluster`.
    pub fn neighbours<'a>(&'a self, cluster: &'a Name) -> impl Iterator<Item = (&'a Name, &'a Link)> {
        self.links.iter().filter_map(move |link| {
            let end = link.between.iter().position(|end| end == cluster)?;
            Some((&link.between[1 - end], link))
        })
    }

    /// Returns the dotted key of the first mistake, and what is wrong there.
    pub fn check(&self) -> Result<(), (String, String)> {
        for (key, value, most) in
            [("max_depth", self.max_depth, MAX_DEPTH), ("max_fanout", self.max_fanout, MAX_CLUSTERS as u32)]
        {
            if !(1..=most).contains(&value) {
                return Err((key.into(), format!("use 1 to {most}")));
            }
        }
        if !(1..=MAX_CLUSTERS).contains(&self.clusters.len()) {
            return Err(("clusters".into(), format!("list 1 to {MAX_CLUSTERS} clusters")));
        }
        for (name, servers) in &self.clusters {
            if servers.is_empty() || servers.iter().any(|server| with_port(server).is_none()) {
                let remedy = "list the `listen` addresses of some of its nodes, each as \"HOST:PORT\"";
                return Err((format!("clusters.{name}"), remedy.into()));
            }
        }
        let mut pairs = BTreeSet::new();
        for (at, Link { between: [a, b], cost, .. }) in self.links.iter().enumerate() {
            let mistake = match [a, b].into_iter().find(|end| !self.clusters.contains_key(end)) {
                Some(end) => format!("cluster {end} is not in `clusters`; add it, or fix the name"),
                None if a == b => "name two different clusters".into(),
                None if !pairs.insert((a.min(b), a.max(b))) => {
                    format!("{a} and {b} have a link already; remove one")
                }
                None if *cost > MAX_COST => format!("use a cost of 0 to {MAX_COST}"),
                None => continue,
            };
            return Err((format!("links.{at}"), mistake));
        }
        Ok(())
    }
}
