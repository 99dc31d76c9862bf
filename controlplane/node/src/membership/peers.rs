//! What gossip has said of the other nodes, and which of them count.
//!
//! A peer counts while its heartbeat advances, and only once each has seen the file that the other left in the
//! storage. This module does no I/O and reads no clock.

use chitchat::ChitchatId;
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant},
};
use tailcast_api::{Load, NodeAccess, Order};
use tailcast_proto::placement::Replicas;

/// A longer gap between ticks means that this process was paused, and says nothing of its peers.
const PAUSE: Duration = Duration::from_secs(1);
/// How long a peer's proof may stay invisible, for file systems that remember a name as absent.
const PROOF_WAIT: Duration = Duration::from_secs(5);
/// The heartbeat of a node that has just died may seem to advance once or twice, as its last ones spread.
const LIVE_ADVANCES: u32 = 4;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Announcement {
    pub access: NodeAccess,
    pub order: Order,
    pub replicas: Replicas,
    /// The number of catalog entries that it has read.
    pub catalog: u64,
    pub is_stopping: bool,
    #[serde(default)]
    pub is_joining: bool,
    /// The instances whose proofs it has seen. Both sides must: a copy of the storage has our proof, but not we its.
    pub seen: Vec<u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Proof {
    Unseen,
    /// We have seen the peer's, and it has not said that it has seen ours.
    Seen,
    Mutual,
}

struct Peer {
    heartbeat: u64,
    /// When the heartbeat last advanced. Gossip also tells of nodes that died long ago.
    heard_at: Option<Instant>,
    advances: u32,
    text: String,
    said: Option<Announcement>,
    load: Load,
    first_checked: Option<Instant>,
    proof: Proof,
}

pub struct Peers {
    own_id: ChitchatId,
    own_instance: u64,
    dead_after: Duration,
    peers: BTreeMap<ChitchatId, Peer>,
    now: Instant,
}

impl Peers {
    pub fn new(own_id: ChitchatId, own_instance: u64, dead_after: Duration, now: Instant) -> Self {
        Self { own_id, own_instance, dead_after, peers: BTreeMap::new(), now }
    }

    /// Returns whether this process was paused. That time does not count against the peers.
    pub fn advance(&mut self, now: Instant) -> bool {
        let gap = now - std::mem::replace(&mut self.now, now);
        if gap > PAUSE {
            self.peers.values_mut().flat_map(|peer| &mut peer.heard_at).for_each(|at| *at += gap);
        }
        gap > PAUSE
    }

    pub fn retain(&mut self, is_known: impl Fn(&ChitchatId) -> bool) {
        self.peers.retain(|id, _| is_known(id));
    }

    /// `text` is the peer's announcement.
    pub fn hear(&mut self, id: &ChitchatId, heartbeat: u64, text: &str, load: Load) {
        // Whoever else had our address is an earlier run of ours.
        if id.gossip_advertise_addr == self.own_id.gossip_advertise_addr {
            return;
        }
        let fresh = || Peer {
            heartbeat,
            heard_at: None,
            advances: 0,
            text: String::new(),
            said: None,
            load,
            first_checked: None,
            proof: Proof::Unseen,
        };
        let peer = self.peers.entry(id.clone()).or_insert_with(fresh);
        if std::mem::replace(&mut peer.heartbeat, heartbeat) < heartbeat {
            peer.heard_at = Some(self.now);
            peer.advances = peer.advances.saturating_add(1);
        }
        if peer.text != text {
            peer.text = text.to_owned();
            peer.said = serde_json::from_str(text).ok();
        }
        peer.load = load;
    }

    fn live(&self) -> impl Iterator<Item = (&ChitchatId, &Peer, &Announcement)> {
        self.peers.iter().filter_map(|(id, peer)| {
            let is_heard = self.now.saturating_duration_since(peer.heard_at?) < self.dead_after;
            let said = peer.said.as_ref()?;
            (is_heard && !said.is_stopping && !said.access.loops.is_empty()).then_some((id, peer, said))
        })
    }

    /// Whether gossip has told of no other node, live or not.
    pub fn is_empty(&self) -> bool {
        self.peers.is_empty()
    }

    /// Whether gossip has told of a node with our name at another address, which may be dead.
    pub fn knows_namesake(&self) -> bool {
        self.peers.keys().any(|id| id.node_id == self.own_id.node_id)
    }

    /// The server of a live node with our name.
    pub fn namesake(&self, only_if_older: bool) -> Option<SocketAddr> {
        let is_namesake = |(id, peer, _): &(&ChitchatId, &Peer, _)| {
            id.node_id == self.own_id.node_id
                && peer.advances >= LIVE_ADVANCES
                && (!only_if_older || id.generation_id < self.own_id.generation_id)
        };
        self.live().find(is_namesake).map(|(.., said)| said.access.server)
    }

    /// The newest live run of each name on this storage, ours included, is the one that counts.
    fn is_outdated(&self, id: &ChitchatId) -> bool {
        let is_newer =
            |other: &ChitchatId| other.node_id == id.node_id && other.generation_id > id.generation_id;
        is_newer(&self.own_id)
            || self.live().any(|(other, peer, _)| is_newer(other) && peer.proof != Proof::Unseen)
    }

    /// Whether a newer node has this one's name.
    pub fn is_replaced(&self) -> bool {
        self.is_outdated(&self.own_id)
    }

    pub fn has_proven(&self) -> bool {
        self.live().any(|(_, peer, _)| peer.proof == Proof::Mutual)
    }

    /// Whether a proven peer has finished joining.
    pub fn has_settled(&self) -> bool {
        self.live().any(|(_, peer, said)| peer.proof == Proof::Mutual && !said.is_joining)
    }

    pub fn has_unproven(&self) -> bool {
        self.live().any(|(id, peer, _)| peer.proof != Proof::Mutual && !self.is_outdated(id))
    }

    /// The instances whose proofs this node has seen.
    pub fn seen(&self) -> Vec<u64> {
        self.live()
            .filter(|(_, peer, _)| peer.proof != Proof::Unseen)
            .map(|(.., said)| said.access.instance)
            .collect()
    }

    /// The peers that are still to be proven, each with whether its proof has been seen.
    pub fn unproven(&self) -> Vec<(ChitchatId, NodeAccess, bool)> {
        let unproven =
            self.live().filter(|(id, peer, _)| peer.proof != Proof::Mutual && !self.is_outdated(id));
        unproven
            .map(|(id, peer, said)| (id.clone(), said.access.clone(), peer.proof == Proof::Seen))
            .collect()
    }

    /// Returns whether the peer has stayed unproven for so long that it must be on other storage.
    pub fn note_proof(&mut self, id: &ChitchatId, is_seen: bool) -> bool {
        let Some(peer) = self.peers.get_mut(id) else { return false };
        let sees_ours = peer.said.as_ref().is_some_and(|said| said.seen.contains(&self.own_instance));
        peer.proof = match (is_seen, sees_ours) {
            (false, _) => Proof::Unseen,
            (true, false) => Proof::Seen,
            (true, true) => Proof::Mutual,
        };
        peer.proof != Proof::Mutual && self.now - *peer.first_checked.get_or_insert(self.now) > PROOF_WAIT
    }

    /// The peers that count.
    pub fn members(&self) -> Vec<(&Announcement, Load)> {
        let counted =
            self.live().filter(|(id, peer, _)| peer.proof == Proof::Mutual && !self.is_outdated(id));
        counted.map(|(_, peer, said)| (said, peer.load)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    const DEAD_AFTER: Duration = Duration::from_millis(500);

    fn id(instance: u64) -> ChitchatId {
        ChitchatId {
            node_id: node(instance).name.as_str().into(),
            generation_id: 0,
            gossip_advertise_addr: node(instance).server,
        }
    }

    /// Node 1, which has heard two heartbeats of node 2.
    fn with_peer(seen: Vec<u64>, now: Instant) -> Peers {
        let replicas = Replicas { data: 1, metadata: 1 };
        let said = Announcement {
            access: node(2),
            order: Order::Serve,
            replicas,
            catalog: 0,
            is_stopping: false,
            is_joining: false,
            seen,
        };
        let mut peers = Peers::new(id(1), 1, DEAD_AFTER, now);
        for heartbeat in [1, 2] {
            peers.hear(&id(2), heartbeat, &serde_json::to_string(&said).unwrap(), Load::default());
        }
        peers
    }

    #[test]
    fn a_peer_counts_only_when_each_has_seen_the_proof_of_the_other() {
        for (seen, is_seen, members) in [(vec![1], false, 0), (vec![], true, 0), (vec![1], true, 1)] {
            let mut peers = with_peer(seen, Instant::now());
            peers.note_proof(&id(2), is_seen);
            assert_eq!(peers.members().len(), members);
        }
    }

    #[test]
    fn a_silent_peer_is_dropped_but_not_for_a_pause_of_our_own() {
        let start = Instant::now();
        let mut peers = with_peer(vec![1], start);
        peers.note_proof(&id(2), true);
        assert!(peers.advance(start + 10 * PAUSE));
        assert_eq!(peers.members().len(), 1);
        assert!(!peers.advance(start + 10 * PAUSE + DEAD_AFTER));
        assert!(peers.members().is_empty());
    }
}
