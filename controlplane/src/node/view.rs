//! The live nodes of the cluster as this node sees them. Other nodes may see differently for a moment.

use super::Node;
use std::sync::Arc;
use tailcast_api::{Access, Definition, NodeAccess, Owner};
use tailcast_engine::{Cluster, Command};
use tailcast_proto::{
    ShardId, ShardKey,
    placement::{Placement, Replicas, Role, loop_of},
};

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

    pub fn for_loops(&self) -> Arc<Cluster> {
        let nodes = self.nodes.iter().map(|node| (node.loops.clone(), node.certificate[..].into())).collect();
        Arc::new(Cluster { placement: self.placement.clone(), nodes, me: self.me })
    }
}

impl Node {
    /// The member that should write each shard, if any has the role.
    pub fn owners<'a>(
        &self,
        view: &'a View,
        stream: &Definition,
    ) -> impl Iterator<Item = Option<Owner>> + use<'a> {
        let (id, role) =
            (stream.id, if stream.source == self.config.cluster { Role::Ingest } else { Role::Writer });
        (0..stream.shards).map(move |shard| {
            let key = ShardKey { stream: id, shard: ShardId(shard) };
            let node = view.placement.owner(key, role)?;
            Some(Owner { node, loop_index: loop_of(key, view.nodes[node].loops.len()) })
        })
    }

    /// `None` while no node can own the stream's shards.
    pub fn access_to(&self, view: &View, stream: &Definition) -> Option<Access> {
        Some(Access {
            cluster: self.config.cluster.clone(),
            stream: stream.clone(),
            nodes: view.nodes.clone(),
            replicas: view.placement.replicas,
            is_shared: self.storage.is_shared,
            owners: self.owners(view, stream).collect::<Option<_>>()?,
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
        self.revision.send_modify(|revision| *revision += 1);
        self.chores.notify_one();
    }
}
