//! What a frame turns out to be.

use super::framing::{Host, Mac};
use crate::{Ecn, Route};

pub(crate) struct Datagram<'a> {
    /// The last hop's, which is a router's if it has come through one.
    pub mac: Mac,
    pub route: Route,
    pub ecn: Ecn,
    pub payload: &'a [u8],
}

/// A host's word that an address is at a MAC address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub host: Host,
    /// It was said to us, and so is kept even if we had no use for the address so far.
    pub is_for_us: bool,
}

pub(crate) enum Packet<'a> {
    Udp(Datagram<'a>),
    /// ARP or ICMP, and what it calls for.
    Control {
        claim: Option<Claim>,
        reply: Option<Vec<u8>>,
    },
    /// Another host says that it has our address.
    Conflict,
    OtherVlan,
    BadChecksum,
    Malformed,
    /// For another host, or of a protocol that we do not speak.
    Foreign,
}

impl Packet<'_> {
    pub(super) fn reply(frame: Vec<u8>) -> Self {
        Self::Control { claim: None, reply: Some(frame) }
    }
}

/// Whether a host can have it.
pub(super) fn is_unicast(mac: Mac) -> bool {
    mac[0] & 1 == 0 && mac != [0; 6]
}
