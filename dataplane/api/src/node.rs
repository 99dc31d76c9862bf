//! How a node is reached, from its own cluster and from others.

use serde::{Deserialize, Serialize};
use std::{
    fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
};
use tailcast_proto::{
    Name,
    placement::{Duty, Member, Placement, Replicas, Role},
};

/// How to reach a node's data plane.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeAccess {
    pub name: Name,
    /// Its admin API.
    pub server: SocketAddr,
    pub duty: Duty,
    /// Those that it takes on at present.
    pub roles: Vec<Role>,
    /// Differs for each run of the node.
    pub instance: u64,
    /// The UDP address of each loop. Any of them answers one-sided reads.
    pub loops: Vec<SocketAddr>,
    /// DER, for QUIC clients to pin.
    pub certificate: Vec<u8>,
    /// Where consumers on the node's host ask for its memory.
    pub socket: Option<PathBuf>,
    /// Whether it takes RDMA connections.
    #[serde(default)]
    pub has_rdma: bool,
    /// Whether its release knows of epochs, and so of aliases, promotion, `min_copies`, attributes and groups.
    #[serde(default)]
    pub has_epochs: bool,
    /// Whether its software RMA takes sealed requests.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_sealed_reads: bool,
    /// The `HOST:PORT` at which Kafka clients reach it, if it listens for them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kafka: Option<String>,
    /// Where it is bound, if it advertises other addresses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bound: Option<Bound>,
}

/// For clients beside a node behind NAT, which the advertised addresses may not lead back to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bound {
    /// Equal for the processes in one network namespace of one host. Empty if it is not known.
    network: String,
    server: SocketAddr,
    loops: Vec<SocketAddr>,
}

fn own_network() -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(format!("{} {}", boot.trim(), fs::read_link("/proc/thread-self/ns/net").ok()?.display()))
}

fn loopback_for_wildcard(address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, address.port()).into(),
        _ => address,
    }
}

impl NodeAccess {
    /// This node, with the addresses to tell others in place of those that it has bound.
    pub fn advertising(self, server: SocketAddr, loops: Vec<SocketAddr>) -> Self {
        let bound = (server != self.server || loops != self.loops).then(|| Bound {
            network: own_network().unwrap_or_default(),
            server: loopback_for_wildcard(self.server),
            loops: self.loops.iter().copied().map(loopback_for_wildcard).collect(),
        });
        Self { server, loops, bound, ..self }
    }

    /// Takes the bound addresses in place of the advertised ones, if this process shares the node's network.
    pub fn prefer_bound(&mut self) {
        let is_beside = |bound: &mut Bound| {
            bound.loops.len() == self.loops.len() && own_network().is_some_and(|own| own == bound.network)
        };
        if let Some(Bound { server, loops, .. }) = self.bound.take_if(is_beside) {
            self.server = server;
            self.loops = loops;
        }
    }
}

pub fn placement(nodes: &[NodeAccess], replicas: Replicas) -> Placement {
    let member = |node: &NodeAccess| Member {
        id: Member::id_of(&node.name),
        instance: node.instance,
        duty: node.duty,
        roles: node.roles.clone(),
    };
    Placement { members: nodes.iter().map(member).collect(), replicas }
}

/// How another cluster reaches a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sender {
    pub server: SocketAddr,
    pub loops: Vec<SocketAddr>,
    pub certificate: Vec<u8>,
    #[serde(default)]
    pub has_epochs: bool,
}

impl From<&NodeAccess> for Sender {
    fn from(node: &NodeAccess) -> Self {
        Self {
            server: node.server,
            loops: node.loops.clone(),
            certificate: node.certificate.clone(),
            has_epochs: node.has_epochs,
        }
    }
}

impl Sender {
    /// `None` if it listens on every address, and so has named none.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        Some(self.server).filter(|server| !server.ip().is_unspecified())
    }
}
