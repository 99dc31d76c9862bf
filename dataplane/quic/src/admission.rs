//! Which connections an endpoint with a credential keeps.

use crate::peer::{Channels, Peer};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_trust::{Denial, Holder, Quotas};

const CONNECT: &str = "connect to a loop";
/// Our own client closes such a connection sooner.
const LONGEST_UNUSED: Duration = Duration::from_secs(15);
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

    /// Call it after the peer has been polled. A connection counts against its client's quota only while it has a
    /// channel, since a process that ends says nothing, and leaves its connection to time out.
    pub fn review(&mut self, peer: &mut Peer, channels: &mut Channels, now: Instant) {
        let Some(quotas) = self.quotas.as_ref().filter(|_| peer.dialed.is_none()) else { return };
        if let Some(why) = peer.refusal.take() {
            return self.end(peer, channels, CONNECT, why, now);
        }
        if peer.is_unused() {
            peer.permit = None;
            return;
        }
        peer.used_at = now;
        if peer.permit.is_none() {
            match peer.holder().map(|holder| quotas.connect(&holder)).transpose() {
                Ok(permit) => peer.permit = permit,
                Err(why) => self.end(peer, channels, CONNECT, why, now),
            }
        }
    }

    /// Whether a client with a quota has kept the connection for long without a channel.
    pub fn is_hoarded(&self, peer: &mut Peer, now: Instant) -> bool {
        let account = |holder: Arc<Holder>| self.quotas.as_ref()?.account(&holder);
        peer.is_unused()
            && now >= peer.used_at + LONGEST_UNUSED
            && peer.actor().holder.and_then(account).is_some_and(|account| account.limits_connections())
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
