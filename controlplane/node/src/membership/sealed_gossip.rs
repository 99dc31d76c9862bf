//! Gossip that only holders of the cluster's secret can send. It is not hidden.
//!
//! A datagram is the version and a flag (u8 each), a message's number (u64), bytes, and an HMAC of those and of the
//! sender's address. A message may fill a datagram by itself, so a long one goes in two parts.

use crate::security::Security;
use anyhow::Result;
use async_trait::async_trait;
use chitchat::{
    ChitchatMessage, Deserializable, Serializable,
    transport::{Socket, Transport},
};
use ring::hmac;
use std::{collections::HashMap, net::SocketAddr, sync::Arc};
use tailcast_trust::Actor;
use tokio::net::UdpSocket;

const VERSION: u8 = 1;
const PART_BYTES: usize = 60_000;
const TAG_BYTES: usize = 32;
const WHOLE: u8 = 0;
const FIRST: u8 = 1;
const SECOND: u8 = 2;

pub struct Sealed {
    key: hmac::Key,
    security: Arc<Security>,
}

impl Sealed {
    /// `None` on a node without a credential.
    pub fn new(security: Arc<Security>) -> Option<Self> {
        Some(Self { key: security.gossip_key()?, security })
    }
}

struct SealedSocket {
    socket: UdpSocket,
    key: hmac::Key,
    security: Arc<Security>,
    sent: u64,
    /// By sender: a first part, and its message's number.
    begun: HashMap<SocketAddr, ([u8; 8], Vec<u8>)>,
    buffer: Vec<u8>,
    has_warned: bool,
}

#[async_trait]
impl Transport for Sealed {
    async fn open(&self, address: SocketAddr) -> Result<Box<dyn Socket>> {
        Ok(Box::new(SealedSocket {
            socket: UdpSocket::bind(address).await?,
            key: self.key.clone(),
            security: self.security.clone(),
            sent: 0,
            begun: HashMap::new(),
            buffer: vec![0; 1 << 16],
            has_warned: false,
        }))
    }
}

fn signed(body: &[u8], sender: SocketAddr) -> Vec<u8> {
    [format!("{} {} ", sender.ip(), sender.port()).as_bytes(), body].concat()
}

impl SealedSocket {
    /// The message that the datagram completes.
    fn unseal(&mut self, len: usize, sender: SocketAddr) -> Option<Vec<u8>> {
        let parts = self.buffer[..len].split_last_chunk::<TAG_BYTES>();
        let Some((body, _)) =
            parts.filter(|(body, tag)| hmac::verify(&self.key, &signed(body, sender), *tag).is_ok())
        else {
            let reason = "it is not signed with the cluster's secret";
            self.security.deny(Actor::at(sender.ip()).denial("gossip", reason));
            if !std::mem::replace(&mut self.has_warned, true) {
                tracing::warn!(
                    "ignoring gossip from {sender}; a node of this cluster needs a credential and the same `storage`"
                );
            }
            return None;
        };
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
            let tag = hmac::sign(&self.key, &signed(&body, self.socket.local_addr()?));
            self.socket.send_to(&[&body, tag.as_ref()].concat(), to).await?;
        }
        Ok(())
    }

    async fn recv(&mut self) -> Result<(SocketAddr, ChitchatMessage)> {
        loop {
            // An error is about an earlier datagram, or passes.
            if let Ok((len, from_addr)) = self.socket.recv_from(&mut self.buffer).await
                && let Some(message) = self.unseal(len, from_addr)
                && let Ok(gossip) = ChitchatMessage::deserialize(&mut &message[..])
            {
                return Ok((from_addr, gossip));
            }
        }
    }
}
