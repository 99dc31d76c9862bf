//! Clusters that ask this one for its metadata changes, although its topology has no link to them. Their topology
//! differs from ours, and nothing that they define would ever arrive here.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};
use tailcast_proto::Name;

const MAX_ASKERS: usize = 16;
/// A neighbour asks every few seconds.
const FORGET_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct UnlinkedAskers(BTreeMap<Name, Instant>);

impl UnlinkedAskers {
    pub fn note(&mut self, cluster: &Name, now: Instant) {
        self.0.retain(|_, asked_at| now - *asked_at < FORGET_AFTER);
        if self.0.len() < MAX_ASKERS || self.0.contains_key(cluster) {
            self.0.insert(cluster.clone(), now);
        }
    }

    pub fn problems(&self, now: Instant) -> impl Iterator<Item = String> {
        self.0.iter().filter(move |(_, asked_at)| now - **asked_at < FORGET_AFTER).map(|(cluster, _)| {
            format!(
                "cluster {cluster} has a link to this one in its topology, and this one has none to it, so its streams never arrive; run `tailcast topology set FILE` here with the file that both should have"
            )
        })
    }
}
