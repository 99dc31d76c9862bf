//! Gossip that only holders of the cluster's secret can send. It is not hidden.
//!
//! A datagram is the version and a flag (u8 each), a message's number (u64), bytes, and an HMAC of those and of the
//! sender's address. A message may fill a datagram by itself, so a long one goes in two parts.
//!
//! That address is the one that the sender advertises. NAT may give the datagram another, so a receiver also tries those
//! that the storage lists for the cluster's nodes, and answers at the one that was signed.

use super::{registry::Registry, roster::gossip_beside};
use crate::security::Security;
use anyhow::Result;
use async_trait::async_trait;
use chitchat::{
    ChitchatMessage, Deserializable, Serializable,
    transport::{Socket, Transport},
};
use ring::hmac;
use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::NodeAccess;
use tailcast_trust::Actor;
use tokio::net::UdpSocket;

const VERSION: u8 = 1;
const PART_BYTES: usize = 60_000;
const TAG_BYTES: usize = 32;
const WHOLE: u8 = 0;
const FIRST: u8 = 1;
const SECOND: u8 = 2;
/// Anyone can cause a search for a datagram's signer, so searches get a tenth of the time at most.
const REST_PER_SEARCH_TIME: u32 = 9;
const MAX_REST: Duration = Duration::from_secs(1);
/// A new node's first datagrams may come before the storage shows its address.
const WARN_AFTER: u64 = 16;
/// Beyond this all are forgotten, and found again.
const MAX_TRANSLATED: usize = 4096;

#[derive(Clone)]
pub struct Sealed {
    key: hmac::Key,
    security: Arc<Security>,
    own: SocketAddr,
    is_advertised: bool,
    registry: Arc<Registry>,
}

impl Sealed {
    /// `None` on a node without a credential.
    pub fn new(security: Arc<Security>, node: &NodeAccess, registry: Arc<Registry>) -> Option<Self> {
        let own = gossip_beside(node.server);
        Some(Self {
            key: security.gossip_key()?,
            security,
            own,
            is_advertised: node.bound.is_some(),
            registry,
        })
    }

    /// The nodes that may have NAT between them and this one.
    fn behind_nat(&self) -> impl Iterator<Item = SocketAddr> {
        let entries = self.registry.roster().runs().into_iter().filter_map(|(_, entry)| entry);
        entries
            .filter(|entry| self.is_advertised || entry.is_advertised)
            .map(|entry| gossip_beside(entry.server))
    }
}

struct SealedSocket {
    socket: UdpSocket,
    seal: Sealed,
    /// The signer's address, by the other one that its datagrams come from.
    translated: HashMap<SocketAddr, SocketAddr>,
    search_at: Instant,
    sent: u64,
    /// By sender: a first part, and its message's number.
    begun: HashMap<SocketAddr, ([u8; 8], Vec<u8>)>,
    buffer: Vec<u8>,
    /// Datagrams since a search last found a signer.
    refused: u64,
}

#[async_trait]
impl Transport for Sealed {
    async fn open(&self, address: SocketAddr) -> Result<Box<dyn Socket>> {
        Ok(Box::new(SealedSocket {
            socket: UdpSocket::bind(address).await?,
            seal: self.clone(),
            translated: HashMap::new(),
            search_at: Instant::now(),
            sent: 0,
            begun: HashMap::new(),
            buffer: vec![0; 1 << 16],
            refused: 0,
        }))
    }
}

fn signed(body: &[u8], sender: SocketAddr) -> Vec<u8> {
    [format!("{} {} ", sender.ip(), sender.port()).as_bytes(), body].concat()
}

impl SealedSocket {
    fn signer(&mut self, len: usize, source: SocketAddr) -> Option<SocketAddr> {
        let (body, tag) = self.buffer[..len].split_last_chunk::<TAG_BYTES>()?;
        let has_signed =
            |sender: &SocketAddr| hmac::verify(&self.seal.key, &signed(body, *sender), tag).is_ok();
        if let Some(known) =
            self.translated.get(&source).copied().into_iter().chain([source]).find(has_signed)
        {
            return Some(known);
        }
        let began = Some(Instant::now()).filter(|now| *now >= self.search_at)?;
        let found = self.seal.behind_nat().find(has_signed);
        self.search_at = Instant::now() + MAX_REST.min(REST_PER_SEARCH_TIME * began.elapsed());
        if self.translated.len() >= MAX_TRANSLATED {
            self.translated.clear();
        }
        self.translated.insert(source, found?);
        self.refused = 0;
        found
    }

    fn refuse(&mut self, source: SocketAddr) {
        let reason = "it is not signed with the cluster's secret";
        self.seal.security.deny(Actor::at(source.ip()).denial("gossip", reason));
        self.refused += 1;
        if self.refused == WARN_AFTER {
            tracing::warn!(
                "ignoring gossip from {source}; a node of this cluster needs a credential and the same `storage`, and behind NAT also `advertise`"
            );
        }
    }

    /// The message that the datagram completes, whose tag has been verified.
    fn unseal(&mut self, len: usize, sender: SocketAddr) -> Option<Vec<u8>> {
        let (body, _) = self.buffer[..len].split_last_chunk::<TAG_BYTES>()?;
        let ([VERSION, part, number @ ..], bytes) = body.split_first_chunk::<10>()? else { return None };
        match *part {
            WHOLE => Some(bytes.into()),
            FIRST => self.begun.insert(sender, (*number, bytes.into())).and(None),
            _ => self
                .begun
                .remove(&sender)
                .filter(|(begun, _)| begun == number)
                .map(|(_, first)| [&first, bytes].concat()),
        }
    }
}

#[async_trait]
impl Socket for SealedSocket {
    async fn send(&mut self, to: SocketAddr, gossip: ChitchatMessage) -> Result<()> {
        let message = gossip.serialize_to_vec();
        let parts: &[u8] = if message.len() > PART_BYTES { &[FIRST, SECOND] } else { &[WHOLE] };
        self.sent += 1;
        for (part, bytes) in parts.iter().zip(message.chunks(PART_BYTES)) {
            let body = [&[VERSION, *part][..], &self.sent.to_le_bytes(), bytes].concat();
            let tag = hmac::sign(&self.seal.key, &signed(&body, self.seal.own));
            self.socket.send_to(&[&body, tag.as_ref()].concat(), to).await?;
        }
        Ok(())
    }

    async fn recv(&mut self) -> Result<(SocketAddr, ChitchatMessage)> {
        loop {
            // An error is about an earlier datagram, or passes.
            let Ok((len, source)) = self.socket.recv_from(&mut self.buffer).await else { continue };
            let Some(sender) = self.signer(len, source) else {
                self.refuse(source);
                continue;
            };
            if let Some(message) = self.unseal(len, sender)
                && let Ok(gossip) = ChitchatMessage::deserialize(&mut &message[..])
            {
                return Ok((sender, gossip));
            }
        }
    }
}
