//! Finds the cluster's live nodes by gossip.
//!
//! A peer counts while its heartbeat advances, and only once each has seen the file that the other left in the
//! storage. Nothing depends on the nodes agreeing: leases keep two owners from both writing.

use super::{Node, sealed_gossip::Sealed};
use anyhow::{Context, Result, bail};
use chitchat::{
    ChitchatConfig, ChitchatHandle, ChitchatId, FailureDetectorConfig,
    transport::{Transport, UdpTransport},
};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};
use tailcast_api::{Load, NodeAccess, NodeStatus, Order};
use tailcast_proto::{Time, placement::Replicas};

const GOSSIP_INTERVAL: Duration = Duration::from_millis(200);
const TICK: Duration = Duration::from_millis(100);
/// A longer gap between ticks means that this process was paused, and says nothing of its peers.
const PAUSE: Duration = Duration::from_secs(1);
/// How long a peer's proof may stay invisible, for file systems that remember a name as absent.
const PROOF_WAIT: Duration = Duration::from_secs(5);
/// The keys of a node's gossip. Each ends with the version of its value.
const NODE_KEY: &str = "node/1";
const LOAD_KEY: &str = "load/1";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Announcement {
    access: NodeAccess,
    order: Order,
    replicas: Replicas,
    /// The number of catalog entries that it has read.
    catalog: u64,
    is_stopping: bool,
    /// The instances whose proofs it has seen. Both sides must: a copy of the storage has our proof, but not we its.
    seen: Vec<u64>,
}

struct Peer {
    heartbeat: u64,
    /// When the heartbeat last advanced. Gossip also tells of nodes that died long ago.
    heard_at: Option<Instant>,
    text: String,
    said: Option<Announcement>,
    load: Load,
    first_checked: Option<Instant>,
    has_proof: bool,
    /// Each of us has seen the other's proof.
    is_proven: bool,
}

pub struct Membership {
    node: Arc<Node>,
    gossip: ChitchatHandle,
    peers: BTreeMap<ChitchatId, Peer>,
    ticked_at: Instant,
}

/// Gossip uses the UDP port below a node's `listen` port, since its loops take that one and those above.
fn gossip_address(server: &str) -> Option<String> {
    let server = tailcast_api::with_port(server)?;
    let (host, port) = server.rsplit_once(':')?;
    Some(format!("{host}:{}", port.parse::<u16>().ok()?.checked_sub(1)?))
}

impl Membership {
    /// Returns once the node has met its peers, or has waited long enough to think itself the first.
    pub async fn join(node: Arc<Node>) -> Result<Self> {
        let (config, began) = (&node.config, Instant::now());
        node.storage
            .leave_proof(&node.access)
            .with_context(|| format!("cannot write to {}", node.storage.root.display()))?;
        let address = SocketAddr::new(config.listen.ip(), config.listen.port() - 1);
        let generation_id = Time::from(SystemTime::now()).0;
        let seed_nodes: Vec<String> =
            config.membership.seeds.iter().filter_map(|seed| gossip_address(seed)).collect();
        let is_alone = seed_nodes.iter().all(|seed| *seed == address.to_string());
        let settings = ChitchatConfig {
            chitchat_id: ChitchatId {
                node_id: config.node.as_str().into(),
                generation_id,
                gossip_advertise_addr: address,
            },
            cluster_id: format!("tailcast/{}", config.cluster),
            gossip_interval: GOSSIP_INTERVAL,
            listen_addr: address,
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
        let transport: Box<dyn Transport> = match &node.security {
            Some(security) => {
                Box::new(Sealed { secret: security.secret.clone(), denials: security.denials().clone() })
            }
            None => Box::new(UdpTransport),
        };
        let gossip = chitchat::spawn_chitchat(settings, Vec::new(), &*transport).await;
        let gossip = gossip.with_context(|| {
            format!("cannot gossip on UDP {address}; stop what uses it, or change `listen`")
        })?;
        // A lone seed has no one to call, but its peers soon call it.
        let longest =
            config.membership.dead_after.min(if is_alone { 5 * GOSSIP_INTERVAL } else { 3 * PAUSE });
        let (mut membership, mut met_at) =
            (Self { node, gossip, peers: BTreeMap::new(), ticked_at: began }, None);
        loop {
            let strangers = membership.tick().await;
            let (met, unsure) =
                (membership.live().any(|peer| peer.is_proven), membership.live().any(|peer| !peer.is_proven));
            match strangers.first() {
                Some(why) if !met => bail!("cannot join the cluster: {why}"),
                // Shards are taken by the first view, so it should be complete.
                None if unsure => {}
                _ if met && met_at.get_or_insert_with(Instant::now).elapsed() > 3 * GOSSIP_INTERVAL => {
                    return Ok(membership);
                }
                _ if !met && began.elapsed() > longest => return Ok(membership),
                _ => {}
            }
        }
    }

    /// Runs until `stop` does, and then tells the peers, so that they need not wait to notice.
    pub async fn run(mut self, stop: impl Future) {
        let ticking = async {
            loop {
                self.tick().await;
            }
        };
        tokio::select! { _ = ticking => {}, _ = stop => {} }
        self.announce(true).await;
        tokio::time::sleep(2 * GOSSIP_INTERVAL).await;
    }

    fn is_live(&self, peer: &Peer) -> bool {
        let is_heard = peer.heard_at.is_some_and(|at| {
            self.ticked_at.saturating_duration_since(at) < self.node.config.membership.dead_after
        });
        is_heard && peer.said.as_ref().is_some_and(|said| !said.is_stopping && !said.access.loops.is_empty())
    }

    fn live(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(|peer| self.is_live(peer))
    }

    /// Returns why each live peer that is not on our storage is left out.
    async fn tick(&mut self) -> Vec<String> {
        tokio::time::sleep(TICK).await;
        let now = Instant::now();
        if let gap = now - self.ticked_at
            && gap > PAUSE
        {
            self.peers.values_mut().flat_map(|peer| &mut peer.heard_at).for_each(|at| *at += gap);
            self.node.state().post.rejoin(now);
        }
        self.ticked_at = now;
        let own = self.announce(false).await;
        self.listen(now).await;
        let strangers = self.check_proofs(now).await;
        self.publish(own, &strangers).await;
        strangers
    }

    async fn announce(&self, is_stopping: bool) -> Announcement {
        let (node, replicas) = (&self.node, self.node.config.replicas());
        let (post, catalog, load) = {
            let mut state = node.state();
            state.post.advance(node.config.cache.lifetime, Instant::now());
            (state.post, state.catalog.entries(), state.load)
        };
        let seen = self
            .live()
            .filter(|peer| peer.has_proof)
            .filter_map(|peer| Some(peer.said.as_ref()?.access.instance))
            .collect();
        let access = NodeAccess { duty: post.duty, roles: node.roles(post), ..node.access.clone() };
        let own = Announcement { access, order: post.order, replicas, catalog, is_stopping, seen };
        let values = [(NODE_KEY, serde_json::to_string(&own)), (LOAD_KEY, serde_json::to_string(&load))];
        let chitchat = self.gossip.chitchat();
        let mut chitchat = chitchat.lock().await;
        values
            .into_iter()
            .for_each(|(key, value)| chitchat.self_node_state().set(key, value.unwrap_or_default()));
        own
    }

    async fn listen(&mut self, now: Instant) {
        let (chitchat, own_address) =
            (self.gossip.chitchat(), self.gossip.chitchat_id().gossip_advertise_addr);
        let chitchat = chitchat.lock().await;
        self.peers.retain(|id, _| chitchat.node_state(id).is_some());
        // Whoever else had our address is an earlier run of ours.
        for (id, state) in
            chitchat.node_states().iter().filter(|(id, _)| id.gossip_advertise_addr != own_address)
        {
            let (heartbeat, text) = (u64::from(state.heartbeat()), state.get(NODE_KEY).unwrap_or_default());
            let fresh = || Peer {
                heartbeat,
                heard_at: None,
                text: String::new(),
                said: None,
                load: Load::default(),
                first_checked: None,
                has_proof: false,
                is_proven: false,
            };
            let peer = self.peers.entry(id.clone()).or_insert_with(fresh);
            if std::mem::replace(&mut peer.heartbeat, heartbeat) < heartbeat {
                peer.heard_at = Some(now);
            }
            if peer.text != text {
                (peer.text, peer.said) = (text.to_owned(), serde_json::from_str(text).ok());
            }
            peer.load =
                state.get(LOAD_KEY).and_then(|load| serde_json::from_str(load).ok()).unwrap_or_default();
        }
    }

    /// The newest live run of each name, ours included, is the one that counts.
    fn is_outdated(&self, id: &ChitchatId) -> bool {
        let is_newer =
            |other: &ChitchatId| other.node_id == id.node_id && other.generation_id > id.generation_id;
        is_newer(self.gossip.chitchat_id())
            || self.peers.iter().any(|(other, peer)| is_newer(other) && self.is_live(peer))
    }

    async fn check_proofs(&mut self, now: Instant) -> Vec<String> {
        let unproven = self
            .peers
            .iter()
            .filter(|(id, peer)| !peer.is_proven && self.is_live(peer) && !self.is_outdated(id));
        let (unproven, mut strangers): (Vec<ChitchatId>, _) =
            (unproven.map(|(id, _)| id.clone()).collect(), Vec::new());
        for id in unproven {
            let Some(Peer { said: Some(said), has_proof, is_proven, first_checked, .. }) =
                self.peers.get_mut(&id)
            else {
                continue;
            };
            let path = self.node.storage.proof(&said.access);
            let why = format!(
                "node {} does not see the same storage as {}; mount one file system on all nodes and name it in `storage`",
                said.access.name,
                self.node.storage.root.display()
            );
            *has_proof =
                *has_proof || tokio::task::spawn_blocking(move || path.exists()).await.unwrap_or_default();
            *is_proven = *has_proof && said.seen.contains(&self.node.access.instance);
            strangers
                .extend((!*is_proven && now - *first_checked.get_or_insert(now) > PROOF_WAIT).then_some(why));
        }
        strangers
    }

    async fn publish(&self, own: Announcement, strangers: &[String]) {
        let counted = self
            .peers
            .iter()
            .filter(|(id, peer)| peer.is_proven && self.is_live(peer) && !self.is_outdated(id));
        let mut members: Vec<(&Announcement, Load)> =
            counted.filter_map(|(_, peer)| Some((peer.said.as_ref()?, peer.load))).collect();
        let mut problems = strangers.to_vec();
        if self.is_outdated(self.gossip.chitchat_id()) {
            problems.push(format!(
                "a newer node is also named {}, so this one does nothing; give each its own `node`",
                own.access.name
            ));
        } else {
            members.push((&own, self.node.state().load));
        }
        members.sort_by_key(|(said, _)| &said.access.name);
        let differing = members.iter().filter(|(said, _)| said.replicas != own.replicas);
        problems.extend(differing.map(|(said, _)| {
            format!("node {} has other numbers of replicas; configure all alike", said.access.name)
        }));
        if members.iter().any(|(said, _)| said.catalog > own.catalog) {
            self.node.chores.notify_one();
        }
        let status = |(said, load): &(&Announcement, Load)| {
            let NodeAccess { name, server, duty, roles, .. } = said.access.clone();
            NodeStatus { name, server, order: said.order, duty, roles, load: *load }
        };
        {
            let mut state = self.node.state();
            problems
                .iter()
                .filter(|problem| !state.member_problems.contains(problem))
                .for_each(|problem| tracing::error!("{problem}"));
            (state.nodes, state.member_problems) = (members.iter().map(status).collect(), problems);
        }
        self.node.see(members.iter().map(|(said, _)| said.access.clone()).collect()).await;
    }
}
