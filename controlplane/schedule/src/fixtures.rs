//! Nodes and shards for this crate's tests.

use crate::{
    owners::{Owners, Shards},
    view::View,
};
use std::sync::Arc;
use tailcast_api::{Assignment, NodeAccess, Operation};
use tailcast_proto::{
    ShardId, ShardKey, StreamId,
    placement::{Duty, Replicas, Role},
};

pub const KEY: ShardKey = ShardKey { stream: StreamId(1), shard: ShardId(0) };
pub const SOURCE: Shards = Shards { stream: KEY.stream, count: 1, is_source: true, incarnation: 0 };
pub const COPY: Shards = Shards { is_source: false, ..SOURCE };

pub fn node(instance: u64, roles: &[Role]) -> NodeAccess {
    NodeAccess {
        name: format!("n{instance}").parse().unwrap(),
        server: ([127, 0, 0, 1], 1).into(),
        duty: Duty::Active,
        roles: roles.into(),
        instance,
        loops: vec![([127, 0, 0, 1], instance as u16).into()],
        certificate: Vec::new(),
        socket: None,
        has_rdma: false,
        bound: None,
        kafka: None,
        has_sealed_reads: false,
        has_epochs: true,
    }
}

pub fn view(nodes: Vec<NodeAccess>, me: u64) -> View {
    View::new(nodes, Replicas { data: 1, metadata: 1 }, me)
}

pub fn owners(nodes: Vec<NodeAccess>, me: u64, schedule: Vec<(Operation, Assignment)>) -> Owners {
    Owners::new(Arc::new(view(nodes, me)), Arc::new(schedule.into()))
}
