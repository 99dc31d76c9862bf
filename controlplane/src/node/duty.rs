//! This node's part in its cluster, which follows its orders with a delay of one chunk lifetime.

use super::Node;
use anyhow::{Context, Result, ensure};
use std::time::{Duration, Instant};
use tailcast_api::{NodeStatus, Order};
use tailcast_proto::{
    Name,
    placement::{Duty, Role},
};

/// Covers the time that gossip takes, during which others still write by the old placement.
const GOSSIP_SLACK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Post {
    pub order: Order,
    pub duty: Duty,
    since: Instant,
}

impl Post {
    pub fn new(order: Order, now: Instant) -> Self {
        let mut post = Self { order, duty: Duty::Standby, since: now };
        post.take(order, now);
        post
    }

    fn take(&mut self, order: Order, now: Instant) {
        let serves = matches!(order, Order::Serve | Order::CalledUp);
        if serves != self.duty.takes_writes() {
            (self.duty, self.since) = (if serves { Duty::Joining } else { Duty::Leaving }, now);
        }
        self.order = order;
    }

    /// The node was away, so others have held chunks in its place.
    pub fn rejoin(&mut self, now: Instant) {
        if self.duty.takes_writes() {
            (self.duty, self.since) = (Duty::Joining, now);
        }
    }

    pub fn advance(&mut self, chunk_lifetime: Duration, now: Instant) {
        if now - self.since > chunk_lifetime.saturating_add(GOSSIP_SLACK) {
            self.duty = if self.duty.takes_writes() { Duty::Active } else { Duty::Standby };
        }
    }
}

impl Node {
    /// A standby node only ever caches, so that calling it up and releasing it moves no shard.
    pub fn roles(&self, post: Post) -> Vec<Role> {
        let owns = post.order == Order::Serve && !self.config.standby;
        let roles = self.config.roles.iter().copied();
        roles.filter(|role| owns || matches!(role, Role::DataCache | Role::MetadataCache)).collect()
    }

    /// Before a stop: hands the shards over, and waits for the chunks to expire if they have no other replica. It
    /// returns early if no node is left to take them.
    pub async fn drain(&self) {
        if self.order(&self.config.node, Order::Drain).await.is_err() {
            return;
        }
        while let Ok(status) = self.status().await {
            let others = |node: &NodeStatus| node.name != status.node && node.duty.takes_writes();
            let are_chunks_safe = self.config.cache.replicas > 1 || status.duty == Duty::Standby;
            if !self.state().nodes.iter().any(others) {
                return;
            }
            if are_chunks_safe && !status.has_shards() {
                // The others must have heard, or they would still send it chunks.
                tokio::time::sleep(GOSSIP_SLACK / 2).await;
                return tracing::info!("drained");
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Gives an order to any node of the cluster.
    pub async fn order(&self, name: &Name, order: Order) -> Result<NodeStatus> {
        ensure!(
            self.storage.is_shared,
            "this node is a cluster by itself; give several nodes one `storage` first"
        );
        let nodes = self.state().nodes.clone();
        let target = nodes.iter().find(|node| node.name == *name);
        let target = target
            .with_context(|| format!("the cluster has no live node {name}; see `tailcast node list`"))?;
        if *name != self.config.node {
            return Ok(self.caller.at(target.server).order(name, order).await?);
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
                "node {name} is the last with the role {}; start or activate another first",
                serde_json::to_string(role)?
            );
        }
        tracing::info!("ordered to {order:?}");
        let post = &mut self.state().post;
        post.take(order, Instant::now());
        Ok(NodeStatus { order, duty: post.duty, roles: self.roles(*post), ..target.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_joins_and_leaves_for_a_whole_lifetime() {
        let (start, lifetime) = (Instant::now(), Duration::from_secs(60));
        let mut post = Post::new(Order::StandBy, start);
        let mut duty_at = |seconds, order| {
            post.take(order, start + Duration::from_secs(seconds));
            post.advance(lifetime, start + Duration::from_secs(seconds));
            post.duty
        };
        let steps = [
            (0, Order::StandBy),
            (10, Order::CalledUp),
            (70, Order::Serve),
            (72, Order::Serve),
            (80, Order::Drain),
            (142, Order::StandBy),
        ];
        let duties = steps.map(|(seconds, order)| duty_at(seconds, order));
        assert_eq!(
            duties,
            [Duty::Standby, Duty::Joining, Duty::Joining, Duty::Active, Duty::Leaving, Duty::Standby]
        );
    }
}
