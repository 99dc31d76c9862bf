//! The live nodes of the cluster as one node sees them. Other nodes may see differently for a moment.

use std::sync::Arc;
use tailcast_api::{NodeAccess, Owner};
use tailcast_engine::Cluster;
use tailcast_proto::{
    ShardKey,
    placement::{Placement, Replicas, Role, loop_of},
};
use tailcast_quic::Remote;

pub struct View {
    nodes: Vec<NodeAccess>,
    placement: Arc<Placement>,
    my_instance: u64,
}

impl View {
    /// `nodes` are sorted by name.
    pub fn new(nodes: Vec<NodeAccess>, replicas: Replicas, my_instance: u64) -> Self {
        Self { placement: tailcast_api::placement(&nodes, replicas).into(), nodes, my_instance }
    }

    pub fn nodes(&self) -> &[NodeAccess] {
        &self.nodes
    }

    pub fn others(&self) -> impl Iterator<Item = &NodeAccess> {
        self.nodes.iter().filter(|node| node.instance != self.my_instance)
    }

    pub fn placement(&self) -> &Placement {
        &self.placement
    }

    pub fn my_instance(&self) -> u64 {
        self.my_instance
    }

    pub(crate) fn index_of(&self, instance: u64) -> Option<usize> {
        self.nodes.iter().position(|node| node.instance == instance)
    }

    /// This node's index, unless it is not a member.
    pub fn me(&self) -> Option<usize> {
        self.index_of(self.my_instance)
    }

    pub fn scheduler(&self) -> Option<&NodeAccess> {
        self.nodes.iter().find(|node| node.roles.contains(&Role::Scheduler))
    }

    /// The node that probes the links to other clusters. It also follows all of them, and plans the copy trees.
    pub fn link_prober(&self) -> Option<&NodeAccess> {
        self.scheduler().or(self.nodes.first())
    }

    /// The node that coordinates the cluster's groups. One of the first release cannot.
    pub fn coordinator(&self) -> Option<&NodeAccess> {
        let able = || self.nodes.iter().filter(|node| node.has_epochs);
        able().find(|node| node.roles.contains(&Role::Scheduler)).or(able().next())
    }

    pub fn is_scheduler(&self) -> bool {
        self.scheduler().is_some_and(|node| node.instance == self.my_instance)
    }

    pub fn is_link_prober(&self) -> bool {
        self.link_prober().is_some_and(|node| node.instance == self.my_instance)
    }

    pub(crate) fn loop_on(&self, node: usize, key: ShardKey) -> Owner {
        Owner { node, loop_index: loop_of(key, self.nodes[node].loops.len()) }
    }

    /// `owner` must come from this view.
    pub fn remote(&self, owner: Owner) -> Remote {
        let node = &self.nodes[owner.node];
        Remote {
            address: node.loops[owner.loop_index],
            certificate: node.certificate[..].into(),
            cluster: None,
        }
    }

    pub fn for_loops(&self) -> Arc<Cluster> {
        let nodes = self.nodes.iter().map(|node| (node.loops.clone(), node.certificate[..].into())).collect();
        Arc::new(Cluster { placement: self.placement.clone(), nodes, me: self.me() })
    }
}

#[cfg(test)]
mod tests {
    use crate::fixtures::{node, view};
    use tailcast_proto::placement::Role;

    #[test]
    fn the_scheduler_probes_the_links_or_else_the_first_node() {
        let nodes = vec![node(1, &[Role::Ingest]), node(2, &[Role::Scheduler])];
        assert!(view(nodes.clone(), 2).is_link_prober());
        assert!(!view(nodes.clone(), 1).is_link_prober());
        let without = view(nodes[..1].into(), 1);
        assert!(without.is_link_prober() && !without.is_scheduler());
    }
}
