//! Which connections an endpoint with a credential keeps.

use crate::peer::{Channels, Peer};
use std::{sync::Arc, time::Instant};
use tailcast_trust::{Denial, Quotas};

const CONNECT: &str = "connect to a loop";
/// Further ones are dropped until the owner has taken these.
const MAX_DENIALS: usize = 256;

#[derive(Default)]
pub(crate) struct Admission {
    quotas: Option<Arc<Quotas>>,
    denials: Vec<Denial>,
}

impl Admission {
    pub fn set_quotas(&mut self, quotas: Arc<Quotas>) {
        self.quotas = Some(quotas);
    }

    /// Call it after the peer has been polled. It acts once for each handshake that a peer has begun.
    pub fn review(&mut self, peer: &mut Peer, channels: &mut Channels, now: Instant) {
        let Some((handshake, quotas)) = peer.handshake.take().zip(self.quotas.as_ref()) else { return };
        match handshake.and_then(|()| peer.holder().map(|holder| quotas.connect(&holder)).transpose()) {
            Ok(permit) => peer.permit = permit,
            Err(why) => self.end(peer, channels, CONNECT, why, now),
        }
    }

    pub fn end(&mut self, peer: &mut Peer, channels: &mut Channels, action: &str, why: String, now: Instant) {
        peer.connection.close(now, 0u8.into(), why.clone().into());
        peer.lose_all(channels, &why);
        if self.denials.len() < MAX_DENIALS {
            self.denials.push(peer.actor().denial(action, why));
        }
    }

    pub fn take_denials(&mut self) -> Vec<Denial> {
        std::mem::take(&mut self.denials)
    }
}
