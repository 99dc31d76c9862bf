//! Finds the cluster's live nodes by gossip, and passes them to the membership.

use super::{
    absentees::Absentees,
    members::{Membership, status_of},
    peers::{Announcement, Peers},
    registry::has_proof,
    roster::{RunId, gossip_beside},
    sealed_gossip::Sealed,
};
use crate::{catalog::Catalog, security::Security, storage::MAX_WAIT, trigger::Trigger};
use anyhow::{Context, Result};
use chitchat::{
    ChitchatConfig, ChitchatHandle, ChitchatId, FailureDetectorConfig,
    transport::{Transport, UdpTransport},
};
use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};
use tailcast_api::{Load, NodeAccess};
use tailcast_config::Config;
use tailcast_proto::{Time, placement::Replicas};
use tailcast_service::ports;

pub(super) const GOSSIP_INTERVAL: Duration = Duration::from_millis(200);
const TICK: Duration = Duration::from_millis(100);
/// The keys of a node's gossip. Each ends with the version of its value.
const NODE_KEY: &str = "node/1";
const LOAD_KEY: &str = "load/1";

pub struct Gossip {
    replicas: Replicas,
    membership: Arc<Membership>,
    absentees: Arc<Absentees>,
    catalog: Arc<Catalog>,
    trigger: Arc<Trigger>,
    handle: ChitchatHandle,
    peers: Peers,
}

/// Gossip uses the UDP port below a node's `listen` port, since its loops take that one and those above.
fn gossip_address(server: &str) -> Option<String> {
    let server = tailcast_api::with_port(server)?;
    let (host, port) = server.rsplit_once(':')?;
    Some(format!("{host}:{}", port.parse::<u16>().ok()?.checked_sub(1)?))
}

async fn bind(
    config: &Config,
    seed_nodes: Vec<String>,
    own: &NodeAccess,
    sealed: Option<Sealed>,
) -> Result<ChitchatHandle> {
    let generation_id = Time::from(SystemTime::now()).0;
    let settings = ChitchatConfig {
        chitchat_id: ChitchatId {
            node_id: config.node.as_str().into(),
            generation_id,
            gossip_advertise_addr: gossip_beside(own.server),
        },
        cluster_id: format!("tailcast/{}", config.cluster),
        gossip_interval: GOSSIP_INTERVAL,
        listen_addr: config.gossip_address(),
        seed_nodes,
        failure_detector_config: FailureDetectorConfig {
            initial_interval: GOSSIP_INTERVAL,
            dead_node_grace_period: Duration::from_secs(3600),
            ..Default::default()
        },
        marked_for_deletion_grace_period: Duration::from_secs(3600),
        catchup_callback: None,
        extra_liveness_predicate: None,
    };
    let transport: Box<dyn Transport> = match sealed {
        Some(sealed) => Box::new(sealed),
        None => Box::new(UdpTransport),
    };
    let handle = chitchat::spawn_chitchat(settings, Vec::new(), &*transport).await;
    handle.with_context(|| ports::no_gossip_port(config))
}

impl Gossip {
    /// Opens the port. The node says nothing of itself until its first tick.
    pub async fn open(
        config: &Config,
        security: Arc<Security>,
        membership: Arc<Membership>,
        absentees: Arc<Absentees>,
        catalog: Arc<Catalog>,
        trigger: Arc<Trigger>,
    ) -> Result<Self> {
        let seeds = config.membership.seeds.iter().filter_map(|seed| gossip_address(seed)).collect();
        let sealed = Sealed::new(security, membership.access(), absentees.registry().clone());
        let handle = bind(config, seeds, membership.access(), sealed).await?;
        let dead_after = config.membership.dead_after;
        let instance = membership.access().instance;
        let peers = Peers::new(handle.chitchat_id().clone(), instance, dead_after, Instant::now());
        Ok(Self { replicas: config.replicas(), membership, absentees, catalog, trigger, handle, peers })
    }

    pub(super) fn peers(&self) -> &Peers {
        &self.peers
    }

    pub(super) fn finish_joining(&self) {
        self.membership.finish_joining();
    }

    /// Runs until `stop` does.
    pub async fn run(mut self, stop: impl Future) {
        let ticking = async {
            loop {
                self.tick().await;
            }
        };
        tokio::select! { _ = ticking => {}, _ = stop => {} }
        self.leave().await;
    }

    /// Tells the peers, so that they need not wait to notice. A node that they never heard of stays silent.
    pub(super) async fn leave(&self) {
        if self.handle.chitchat().lock().await.self_node_state().get(NODE_KEY).is_some() {
            self.announce(true).await;
            tokio::time::sleep(2 * GOSSIP_INTERVAL).await;
        }
    }

    /// A tick in which the node only hears.
    pub(super) async fn listen(&mut self) {
        tokio::time::sleep(TICK).await;
        let now = Instant::now();
        if self.peers.advance(now) {
            self.membership.rejoin(now);
        }
        // They need not be seeds. Only those that run on this very storage are called, and not all that a copy lists.
        for (_, server) in self.absentees.registry().roster().unmet(now) {
            let _ = self.handle.gossip(gossip_beside(server));
        }
        self.hear_peers().await;
    }

    /// Returns why each live peer that is not on our storage is left out.
    pub(super) async fn tick(&mut self) -> Vec<String> {
        self.listen().await;
        let strangers = self.check_proofs().await;
        let (own, load) = self.announce(false).await;
        self.publish(&own, load, strangers.clone()).await;
        strangers
    }

    async fn announce(&self, is_stopping: bool) -> (Announcement, Load) {
        let (access, order, load) = self.membership.advance(Instant::now());
        let own = Announcement {
            access,
            order,
            replicas: self.replicas,
            catalog: self.catalog.entries(),
            is_stopping,
            is_joining: self.membership.complete_view().is_none(),
            seen: self.peers.seen(),
        };
        let values = [(NODE_KEY, serde_json::to_string(&own)), (LOAD_KEY, serde_json::to_string(&load))];
        let chitchat = self.handle.chitchat();
        let mut chitchat = chitchat.lock().await;
        for (key, value) in values {
            chitchat.self_node_state().set(key, value.unwrap_or_default());
        }
        (own, load)
    }

    async fn hear_peers(&mut self) {
        let chitchat = self.handle.chitchat();
        let chitchat = chitchat.lock().await;
        self.peers.retain(|id| chitchat.node_state(id).is_some());
        for (id, state) in chitchat.node_states() {
            let load = state.get(LOAD_KEY).and_then(|load| serde_json::from_str(load).ok());
            self.peers.hear(
                id,
                state.heartbeat().into(),
                state.get(NODE_KEY).unwrap_or_default(),
                load.unwrap_or_default(),
            );
        }
    }

    async fn check_proofs(&mut self) -> Vec<String> {
        let mut strangers = Vec::new();
        for (id, node, was_seen) in self.peers.unproven() {
            let run = RunId::from(&node);
            let Some(is_seen) = (if was_seen { Some(true) } else { self.look_for_proof(&run).await }) else {
                continue;
            };
            if self.peers.note_proof(&id, is_seen) {
                strangers.push(self.absentees.other_storage(&run));
            }
        }
        strangers
    }

    /// `None` if the storage does not answer, which must not keep the view from changing.
    async fn look_for_proof(&self, run: &RunId) -> Option<bool> {
        let storage = Some(self.absentees.registry().storage()).filter(|storage| !storage.is_hung())?;
        tokio::time::timeout(MAX_WAIT, has_proof(storage.root(), run)).await.ok()
    }

    async fn publish(&self, own: &Announcement, load: Load, mut problems: Vec<String>) {
        let mut members = self.peers.members();
        if self.peers.is_replaced() {
            problems.push(format!(
                "a newer node is also named {}, so this one does nothing; stop one of them, give it its own `node`, and start it again",
                own.access.name
            ));
        } else {
            members.push((own, load));
        }
        members.sort_by_key(|(said, _)| &said.access.name);
        let differing = members.iter().filter(|(said, _)| said.replicas != own.replicas);
        problems.extend(differing.map(|(said, _)| {
            format!(
                "node {} has other numbers of replicas; give all nodes the same `cache.replicas` and `cache.metadata_replicas`, and restart those that you change",
                said.access.name
            )
        }));
        if members.iter().any(|(said, _)| said.catalog > own.catalog) {
            self.trigger.wake();
        }
        let nodes = members.iter().map(|(said, load)| status_of(&said.access, said.order, *load));
        self.membership.set_nodes(nodes.collect(), problems);
        let members: Vec<_> = members.iter().map(|(said, _)| said.access.clone()).collect();
        self.absentees.set_members(&members);
        self.membership.set_view(members).await;
    }
}
