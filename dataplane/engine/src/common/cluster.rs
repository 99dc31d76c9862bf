//! The nodes among which a loop replicates.

use std::{net::SocketAddr, sync::Arc};
use tailcast_proto::{
    ShardKey,
    placement::{Placement, loop_of},
};
use tailcast_quic::Remote;

/// The node's view of its cluster.
pub struct Cluster {
    pub placement: Arc<Placement>,
    /// The loops and the certificate of each member.
    pub nodes: Vec<(Vec<SocketAddr>, Arc<[u8]>)>,
    /// This node's index among the members.
    pub me: Option<usize>,
}

impl Cluster {
    /// The loop of `member` that takes the shard's chunks.
    pub(crate) fn remote(&self, member: usize, key: ShardKey) -> Remote {
        let (loops, certificate) = &self.nodes[member];
        Remote { address: loops[loop_of(key, loops.len())], certificate: certificate.clone(), cluster: None }
    }

    /// The key by which `member` knows the shard's cache. Only a first incarnation can be an earlier release's.
    pub(crate) fn key_at(&self, member: usize, key: ShardKey, incarnation: u64) -> ShardKey {
        match incarnation {
            0 => key,
            _ => ShardKey {
                stream: key.stream.alias(self.placement.members[member].instance, incarnation),
                ..key
            },
        }
    }

    /// The index of the member with this id.
    pub(crate) fn position(&self, id: u64) -> Option<usize> {
        self.placement.members.iter().position(|member| member.id == id)
    }
}
