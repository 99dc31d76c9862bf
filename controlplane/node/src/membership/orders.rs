//! Orders to serve, stand by or drain, for any node of the cluster.

use super::members::Membership;
use anyhow::{Context, Result, ensure};
use std::{sync::Arc, time::Instant};
use tailcast_api::{AdminClient, NodeStatus, Order};
use tailcast_proto::{Name, placement::Role};
use tailcast_schedule::StorageKind;

pub struct Orders {
    storage: StorageKind,
    membership: Arc<Membership>,
    admin: AdminClient,
}

impl Orders {
    pub fn new(storage: StorageKind, membership: Arc<Membership>, admin: AdminClient) -> Self {
        Self { storage, membership, admin }
    }

    pub async fn give(&self, name: &Name, order: Order) -> Result<NodeStatus> {
        ensure!(
            self.storage == StorageKind::Shared,
            "this node is a cluster by itself; give several nodes one `storage` first"
        );
        let nodes = self.membership.nodes();
        let target = nodes.iter().find(|node| node.name == *name);
        let target = target
            .with_context(|| format!("the cluster has no live node {name}; see `tailcast node list`"))?;
        if *name != self.membership.access().name {
            return Ok(self.admin.at(target.server).order(name, order).await?);
        }
        let is_covered = |role: &&Role| {
            nodes
                .iter()
                .any(|node| node.name != *name && node.duty.takes_writes() && node.roles.contains(role))
        };
        if let (Order::Drain | Order::StandBy, true, Some(role)) =
            (order, target.duty.takes_writes(), target.roles.iter().find(|role| !is_covered(role)))
        {
            anyhow::bail!(
                "node {name} is the last with the role {}; first start another that has the role and is no spare, or activate one that was drained",
                serde_json::to_string(role)?
            );
        }
        tracing::info!("ordered to {order:?}");
        let access = self.membership.set_order(order, Instant::now());
        Ok(NodeStatus { order, duty: access.duty, roles: access.roles, ..target.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::{Bench, admin, name, node},
        membership::members::status_of,
    };

    #[tokio::test]
    async fn the_last_node_with_a_role_cannot_be_drained() {
        let bench = Bench::shared();
        let orders = Orders::new(StorageKind::Shared, bench.membership.clone(), admin());
        let live =
            |count| (1..=count).map(|at| status_of(&node(at), Order::Serve, Default::default())).collect();
        bench.membership.set_nodes(live(1), Vec::new());
        let refusal = orders.give(&name("n1"), Order::Drain).await.unwrap_err();
        assert!(refusal.to_string().contains("is the last with the role"));
        bench.membership.set_nodes(live(2), Vec::new());
        orders.give(&name("n1"), Order::Drain).await.unwrap();
        assert_eq!(bench.membership.order(), Order::Drain);
    }
}
