//! Choosing the way to a cluster's cache: shared memory, then RDMA, then software RMA.

use super::{
    agent::Agent,
    mapped::Mapped,
    node::Node,
    options::{ReadOptions, Via},
    rdma::{self, Rdma, RdmaDevice},
    rma::Sockets,
    signal::Signal,
    ticket::SharedTicket,
};
use crate::{Error, cluster::Cluster, remedy::Remedy};
use futures_util::future::join_all;
use std::sync::{Arc, LazyLock};
use tailcast_api::{Access, NodeAccess};

/// Any loop serves any shard, so processes spread over all of them.
static LOOP_CHOICE: LazyLock<usize> = LazyLock::new(|| fastrand::usize(..));

/// What the paths of all streams share.
#[derive(Default)]
pub(super) struct Transports {
    pub rma_sockets: Sockets,
    pub rdma_device: RdmaDevice,
}

enum AgentUse {
    /// Another path is better, or was asked for.
    Unwanted,
    /// An agent would be better, and none serves the stream.
    Awaited,
    /// No node is read directly.
    Serving(Agent),
}

pub(super) struct Paths {
    asked: Via,
    /// Records leave another cluster only encrypted. Where its nodes cannot seal, the shards' owners are asked by QUIC.
    must_seal: bool,
    agent: AgentUse,
    /// By member.
    pub nodes: Vec<Node>,
    pub ticket: SharedTicket,
    /// Why each better path is not used.
    passed_over: Vec<String>,
}

impl Paths {
    pub async fn open(
        cluster: &Cluster,
        access: &Arc<Access>,
        options: &ReadOptions,
        transports: &Transports,
        signal: &Arc<Signal>,
    ) -> Result<Self, Error> {
        // Another cluster is seldom on this host or on its fabric, and is not its agent's.
        let asked = if cluster.is_fallback && options.via != Via::Network { Via::Auto } else { options.via };
        let ticket = SharedTicket::default();
        ticket.renew(access);
        let node = |node: &NodeAccess| Node::new(access.id_at(node), ticket.clone(), node.has_sealed_reads);
        let nodes = access.nodes.iter().map(node).collect();
        let must_seal = cluster.is_fallback && cluster.admin.credential().is_some();
        let mut paths =
            Self { asked, must_seal, agent: AgentUse::Unwanted, nodes, ticket, passed_over: Vec::new() };
        if !matches!(asked, Via::Rdma | Via::Network) {
            paths.share_memory(access, options, options.may_use_agent && !cluster.is_fallback, signal).await;
        }
        if asked == Via::SharedMemory && paths.agent().is_none() && !paths.is_any_mapped() {
            let remedy = format!(
                "Shared memory needs the node on this host, or an agent, and the right to its socket; else {}",
                Remedy::ReadByNetwork
            );
            return Err(Error::unavailable(format!(
                "cannot map the cache of stream {} ({}). {remedy}",
                access.stream.name,
                paths.passed_over.join("; ")
            )));
        }
        if paths.agent().is_none() && (access.is_shared || !paths.is_any_mapped()) {
            paths.connect_rdma(cluster, access, &transports.rdma_device).await;
            paths.check()?;
            paths.connect_rma(access, options, &transports.rma_sockets)?;
        }
        Ok(paths)
    }

    /// A sole node's own cache has everything. One of several has only a part, so there an agent is better.
    async fn share_memory(
        &mut self,
        access: &Access,
        options: &ReadOptions,
        may_use_agent: bool,
        signal: &Arc<Signal>,
    ) {
        let is_node_first = self.asked != Via::Agent && !access.is_shared;
        if is_node_first {
            self.map_nodes(access, signal).await;
        }
        if may_use_agent && !self.is_any_mapped() {
            match Agent::open(options.agent_socket.as_deref(), access, &self.ticket, signal).await {
                Ok(agent) => return self.agent = AgentUse::Serving(agent),
                Err(error) => self.passed_over.push(format!("no agent serves the stream ({error})")),
            }
            self.agent = AgentUse::Awaited;
        }
        if !is_node_first {
            self.map_nodes(access, signal).await;
        }
    }

    async fn map_nodes(&mut self, access: &Access, signal: &Arc<Signal>) {
        let mappings = join_all(access.nodes.iter().map(|node| Mapped::open(access, node, signal))).await;
        if let Some(Err(error)) = mappings.first().filter(|_| mappings.iter().all(Result::is_err)) {
            self.passed_over.push(format!("no node shares its memory with this process ({error})"));
        }
        self.nodes.iter_mut().zip(mappings).for_each(|(node, mapped)| node.mapped = mapped.ok());
    }

    async fn connect_rdma(&mut self, cluster: &Cluster, access: &Arc<Access>, device: &RdmaDevice) {
        if self.asked == Via::Network || self.nodes.iter().all(|node| node.mapped.is_some()) {
            return;
        }
        if self.must_seal {
            return self
                .passed_over
                .push("RDMA is not encrypted, and the cluster is not the consumer's own".into());
        }
        if !access.nodes.iter().any(|node| node.has_rdma) {
            return self.passed_over.push("no node offers RDMA".into());
        }
        let _device = match device.open() {
            Ok(device) => device,
            Err(error) => return self.passed_over.push(error.to_string()),
        };
        // A sole node may listen on every address, and so name none.
        let admin = |node: &NodeAccess| {
            if access.is_shared { cluster.admin.at(node.server) } else { cluster.admin.clone() }
        };
        let wanted = self
            .nodes
            .iter_mut()
            .zip(&access.nodes)
            .filter(|(node, known)| node.mapped.is_none() && known.has_rdma);
        join_all(wanted.map(|(node, known)| async {
            node.rdma =
                Some(Rdma::open(device.clone(), admin(known), access.clone(), access.id_at(known)).await)
        }))
        .await;
    }

    fn connect_rma(
        &mut self,
        access: &Access,
        options: &ReadOptions,
        sockets: &Sockets,
    ) -> Result<(), Error> {
        let is_safe =
            |node: &NodeAccess| !self.must_seal || (node.has_sealed_reads && access.sealing_ticket.is_some());
        for (node, known) in self
            .nodes
            .iter_mut()
            .zip(&access.nodes)
            .filter(|(_, known)| self.asked != Via::Rdma && !known.loops.is_empty() && is_safe(known))
        {
            let address = known.loops[*LOOP_CHOICE % known.loops.len()];
            let rma = sockets.connect(address, options.port.as_ref());
            node.rma =
                Some(rma.map_err(|error| Error::unavailable(format!("cannot reach {address}: {error}")))?);
        }
        Ok(())
    }

    #[inline]
    pub fn agent(&self) -> Option<&Agent> {
        if let AgentUse::Serving(agent) = &self.agent { Some(agent) } else { None }
    }

    pub fn awaits_agent(&self) -> bool {
        matches!(self.agent, AgentUse::Awaited)
    }

    /// The agent's, or those of the nodes on this host.
    #[inline]
    pub fn mappings(&self) -> impl Iterator<Item = &Mapped> {
        self.agent()
            .map(|agent| &agent.mapped)
            .into_iter()
            .chain(self.nodes.iter().flat_map(|node| &node.mapped))
    }

    fn is_any_mapped(&self) -> bool {
        self.nodes.iter().any(|node| node.mapped.is_some())
    }

    fn rdma(&self) -> impl Iterator<Item = &Rdma> {
        self.nodes.iter().flat_map(|node| &node.rdma)
    }

    /// Fails if RDMA was insisted on and no connection is up.
    pub fn check(&self) -> Result<(), Error> {
        if self.asked != Via::Rdma || self.rdma().any(|rdma| rdma.link().is_some()) {
            return Ok(());
        }
        Err(rdma::unusable(self.reasons()))
    }

    fn reasons(&self) -> String {
        let is_down = self.rdma().all(|rdma| rdma.link().is_none());
        let broken = self
            .rdma()
            .find_map(Rdma::problem)
            .filter(|_| is_down)
            .map(|problem| format!("no RDMA connection is up: {problem}"));
        self.passed_over.iter().cloned().chain(broken).collect::<Vec<_>>().join("; ")
    }

    pub fn via(&self) -> Via {
        match self.agent() {
            Some(_) => Via::Agent,
            None if self.is_any_mapped() => Via::SharedMemory,
            None if self.asked == Via::Rdma || self.rdma().any(|rdma| rdma.link().is_some()) => Via::Rdma,
            None => Via::Network,
        }
    }

    pub fn why(&self) -> String {
        match self.via() {
            via if via == self.asked => "it was asked for".into(),
            Via::Agent => "this host's agent serves the stream".into(),
            Via::SharedMemory if self.asked == Via::Auto => "a node is on this host".into(),
            _ => self.reasons(),
        }
    }
}
