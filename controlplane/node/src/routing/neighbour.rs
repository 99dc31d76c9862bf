//! What a cluster that this node follows has last said.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Owner, Sender};
use tailcast_proto::{Name, StreamId};
use tailcast_quic::Remote;

/// A neighbour whose loops answer but whose metadata does not come can be told nothing of a new tree.
const MAX_SILENCE: Duration = Duration::from_secs(30);

pub type Feeds = BTreeMap<StreamId, Vec<Option<Owner>>>;

pub struct Neighbour {
    nodes: Vec<Sender>,
    feeds: Feeds,
    problem: Option<String>,
    heard_at: Instant,
}

impl Neighbour {
    pub fn new(now: Instant) -> Self {
        Self {
            nodes: Vec::new(),
            feeds: Feeds::new(),
            problem: Some("not reached yet".into()),
            heard_at: now,
        }
    }

    /// Returns whether anything has changed.
    pub fn hear(&mut self, nodes: Vec<Sender>, feeds: Feeds, now: Instant) -> bool {
        let has_changed = self.nodes != nodes || self.feeds != feeds;
        self.nodes = nodes;
        self.feeds = feeds;
        self.heard_at = now;
        has_changed
    }

    pub fn is_silent(&self, now: Instant) -> bool {
        now - self.heard_at >= MAX_SILENCE
    }

    pub fn nodes(&self) -> &[Sender] {
        &self.nodes
    }

    pub fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }

    pub fn set_problem(&mut self, problem: Option<String>) {
        self.problem = problem;
    }

    /// The loop that sends each shard, as far as the neighbour, which is `cluster`, has said.
    pub fn feeds(&self, stream: StreamId, cluster: &Name) -> Vec<Option<Remote>> {
        let certificates: Vec<Arc<[u8]>> =
            self.nodes.iter().map(|node| node.certificate[..].into()).collect();
        let remote = |owner: Owner| {
            let address = *self.nodes.get(owner.node)?.loops.get(owner.loop_index)?;
            Some(Remote {
                address,
                certificate: certificates[owner.node].clone(),
                cluster: Some(cluster.clone()),
            })
        };
        self.feeds.get(&stream).into_iter().flatten().map(|owner| remote((*owner)?)).collect()
    }
}
