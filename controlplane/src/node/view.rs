//! The live nodes of the cluster as this node sees them. Other nodes may see differently for a moment.

use super::{Node, State, routing::Topic};
use std::sync::Arc;
use tailcast_api::{Access, Definition, NodeAccess, Operation, Owner};
use tailcast_engine::{Cluster, Command};
use tailcast_proto::{
    Name, ShardId, ShardKey,
    placement::{Placement, Replicas, Role, loop_of},
};
use tailcast_trust::Tickets;

pub struct View {
    /// By name.
    pub nodes: Vec<NodeAccess>,
    pub placement: Arc<Placement>,
    pub me: Option<usize>,
}

impl View {
    pub fn new(nodes: Vec<NodeAccess>, replicas: Replicas, my_instance: u64) -> Self {
        let me = nodes.iter().position(|node| node.instance == my_instance);
        Self { placement: tailcast_api::placement(&nodes, replicas).into(), nodes, me }
    }

    pub fn scheduler(&self) -> Option<&NodeAccess> {
        self.nodes.iter().find(|node| node.roles.contains(&Role::Scheduler))
    }

    /// The node that deals with other clusters.
    pub fn envoy(&self) -> Option<&NodeAccess> {
        self.scheduler().or(self.nodes.first())
    }

    fn is_me(&self, node: Option<&NodeAccess>) -> bool {
        node.zip(self.me).is_some_and(|(node, me)| node.instance == self.nodes[me].instance)
    }

    pub fn is_scheduler(&self) -> bool {
        self.is_me(self.scheduler())
    }

    pub fn is_envoy(&self) -> bool {
        self.is_me(self.envoy())
    }

    fn loop_on(&self, node: usize, key: ShardKey) -> Owner {
        Owner { node, loop_index: loop_of(key, self.nodes[node].loops.len()) }
    }

    pub fn for_loops(&self) -> Arc<Cluster> {
        let nodes = self.nodes.iter().map(|node| (node.loops.clone(), node.certificate[..].into())).collect();
        Arc::new(Cluster { placement: self.placement.clone(), nodes, me: self.me })
    }
}

fn keys(stream: &Definition) -> impl Iterator<Item = ShardKey> {
    (0..stream.shards).map(|shard| ShardKey { stream: stream.id, shard: ShardId(shard) })
}

/// The live member that has the operation.
fn scheduled(state: &State, key: ShardKey, child: Option<&Name>) -> Option<usize> {
    let given =
        state.schedule.get(&Operation { stream: key.stream, shard: key.shard.0, child: child.cloned() })?;
    state.view.nodes.iter().position(|node| node.instance == given.node)
}

impl Node {
    /// The member that should write each shard, if any has the role. Until a copy's shard is scheduled, it is a guess.
    pub(super) fn owners(&self, state: &State, stream: &Definition) -> Vec<Option<Owner>> {
        let role = if stream.source == self.config.cluster { Role::Ingest } else { Role::Writer };
        let owner = |key: ShardKey| {
            let node = scheduled(state, key, None).or_else(|| state.view.placement.owner(key, role))?;
            Some(state.view.loop_on(node, key))
        };
        keys(stream).map(owner).collect()
    }

    /// The member that sends each shard to `child`: its owner, or if that has no such role, a scheduled reader.
    pub(super) fn senders(&self, state: &State, stream: &Definition, child: &Name) -> Vec<Option<Owner>> {
        let sender = |(key, owner): (ShardKey, Option<Owner>)| {
            let owner = owner.filter(|owner| state.view.nodes[owner.node].roles.contains(&Role::Reader));
            owner.or_else(|| Some(state.view.loop_on(scheduled(state, key, Some(child))?, key)))
        };
        keys(stream).zip(self.owners(state, stream)).map(sender).collect()
    }

    /// `None` while no node can own the stream's shards.
    pub(super) fn access_to(&self, state: &State, stream: &Definition) -> Option<Access> {
        Some(Access {
            cluster: self.config.cluster.clone(),
            stream: stream.clone(),
            nodes: state.view.nodes.clone(),
            replicas: state.view.placement.replicas,
            is_shared: self.storage.is_shared,
            owners: self.owners(state, stream).into_iter().collect::<Option<_>>()?,
            tickets: Tickets::default(),
            alternatives: state.routes.alternatives(stream, &self.config.cluster),
        })
    }

    /// Takes a new list of live nodes, sorted by name.
    pub async fn see(&self, nodes: Vec<NodeAccess>) {
        if self.state().view.nodes == nodes {
            return;
        }
        let view = Arc::new(View::new(nodes, self.config.replicas(), self.access.instance));
        let (cluster, before) = (view.for_loops(), std::mem::replace(&mut self.state().view, view.clone()));
        for (word, these, those) in [("joined", &view, &before), ("left", &before, &view)] {
            let others = these.nodes.iter().filter(|node| node.instance != self.access.instance);
            let changed =
                others.filter(|node| those.nodes.iter().all(|other| other.instance != node.instance));
            changed.for_each(|node| tracing::info!("node {} has {word}", node.name));
        }
        self.loops.send_all(|| Command::Place(cluster.clone())).await;
        let state = &mut *self.state();
        self.announce(state, Topic::Nodes);
        self.rearrange(state);
    }
}
