//! Proof of the right to consume a stream, for the paths that have no TLS.
//!
//! A ticket is an HMAC of the stream's id and the hour, under a secret that only the cluster's nodes have. It never
//! travels in the clear: a request carries a SipHash, keyed by the ticket, of something that is the request's own.

use crate::{
    Holder, Revocations,
    seal::{SealingTicket, TicketId},
};
use ring::hmac;
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher24;
use std::fmt;
use tailcast_proto::{StreamId, Time};

const HOUR_NANOS: u64 = 3_600_000_000_000;

/// A cluster's.
#[derive(Clone)]
pub struct Secret(hmac::Key);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket([u8; 16]);

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Ticket(..)")
    }
}

/// What a proof is good for.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// Software RMA from the address that has this cookie.
    Datagrams(u64),
    /// The memory of the node with this instance.
    Mapping(u64),
    Agent,
}

/// Those of this hour, the last and the next, so that clocks may differ. Without credentials there are none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tickets(Vec<Ticket>);

impl Secret {
    pub fn new(bytes: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, bytes))
    }

    /// The secret that tickets come from while these are the revocations. So each revocation ends every ticket, and
    /// only those who are still trusted get new ones.
    pub fn after(&self, revoked: &Revocations) -> Self {
        let derive = |digest| Self::new(hmac::sign(&self.0, &[&b"revoked"[..], digest].concat()).as_ref());
        revoked.digest().map_or_else(|| self.clone(), derive)
    }

    pub fn sealing_ticket(&self, stream: StreamId, holder: &Holder, now: Time) -> SealingTicket {
        self.sealing_ticket_of(stream, TicketId::new(holder, now))
    }

    pub fn sealing_ticket_of(&self, stream: StreamId, id: TicketId) -> SealingTicket {
        let tag = hmac::sign(&self.0, &[&b"seal"[..], &stream.0.to_le_bytes(), &id.0].concat());
        SealingTicket { id, key: std::array::from_fn(|at| tag.as_ref()[at]) }
    }

    pub fn hour(now: Time) -> u64 {
        now.0 / HOUR_NANOS
    }

    pub fn tickets(&self, stream: StreamId, now: Time) -> Tickets {
        let hour = Self::hour(now);
        let stream = stream.0.to_le_bytes();
        let ticket = |hour: u64| {
            let tag = hmac::sign(&self.0, &[&b"ticket"[..], &stream, &hour.to_le_bytes()].concat());
            Ticket(std::array::from_fn(|at| tag.as_ref()[at]))
        };
        Tickets([hour, hour.wrapping_sub(1), hour + 1].map(ticket).into())
    }

    pub fn gossip_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&self.0, b"gossip").as_ref())
    }
}

impl Ticket {
    #[inline]
    pub fn prove(&self, purpose: Purpose) -> u64 {
        let (kind, value) = match purpose {
            Purpose::Datagrams(cookie) => (1u128, cookie),
            Purpose::Mapping(instance) => (2, instance),
            Purpose::Agent => (3, 0),
        };
        SipHasher24::new_with_key(&self.0).hash(&(kind << 64 | u128::from(value)).to_le_bytes())
    }
}

impl Tickets {
    /// What a client is given. The last hour's lets an agent check its consumers.
    pub fn without_next(mut self) -> Self {
        self.0.truncate(2);
        self
    }

    pub fn current(&self) -> Option<Ticket> {
        self.0.first().copied()
    }

    pub fn prove(&self, purpose: Purpose) -> u64 {
        self.current().map_or(0, |ticket| ticket.prove(purpose))
    }

    /// With no ticket, any proof will do.
    #[inline]
    pub fn accept(&self, purpose: Purpose, proof: u64) -> bool {
        self.0.is_empty() || self.0.iter().any(|ticket| ticket.prove(purpose) == proof)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proof_holds_for_one_purpose_one_stream_and_about_an_hour() {
        let tickets = |secret: &[u8], stream, hour| {
            Secret::new(secret).tickets(StreamId(stream), Time(hour * HOUR_NANOS))
        };
        let proof = tickets(b"a", 1, 10).prove(Purpose::Datagrams(7));
        let holds = |tickets: Tickets| tickets.accept(Purpose::Datagrams(7), proof);
        assert_eq!(
            [8, 9, 10, 11, 12].map(|hour| holds(tickets(b"a", 1, hour))),
            [false, true, true, true, false]
        );
        assert!(!holds(tickets(b"b", 1, 10)) && !holds(tickets(b"a", 2, 10)));
        for other in [Purpose::Datagrams(8), Purpose::Mapping(7), Purpose::Agent] {
            assert!(!tickets(b"a", 1, 10).accept(other, proof));
        }
    }
}
