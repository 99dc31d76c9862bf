//! The MAC addresses of next hops.
//!
//! Only ARP and neighbour discovery change an address. A datagram's source is a guess at best, since it may have come
//! through a router, and a VRRP gateway sends from another MAC address than the one that it answers with.

use super::{
    framing::{Host, Mac},
    packet::Claim,
};
use rustc_hash::FxHashMap;
use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

/// A /16 of consumers. A full table is emptied, and refills from traffic.
const CAPACITY: usize = 57_000;
const RETRY: Duration = Duration::from_millis(200);
/// A neighbour that has been silent this long is asked again, in case its address has moved.
const FRESH: Duration = Duration::from_secs(5);

struct Entry {
    mac: Option<Mac>,
    /// The neighbour has said so itself.
    is_claimed: bool,
    ask_at: Instant,
}

pub(super) struct Neighbours(FxHashMap<IpAddr, Entry>);

impl Neighbours {
    pub fn new() -> Self {
        Self(FxHashMap::with_capacity_and_hasher(CAPACITY, Default::default()))
    }

    #[inline]
    fn entry(&mut self, ip: IpAddr, now: Instant) -> &mut Entry {
        if self.0.len() == CAPACITY && !self.0.contains_key(&ip) {
            self.0.clear();
        }
        self.0.entry(ip).or_insert(Entry { mac: None, is_claimed: false, ask_at: now })
    }

    pub fn learn(&mut self, Claim { host, is_for_us }: Claim, now: Instant) {
        if is_for_us || self.0.contains_key(&host.ip) {
            *self.entry(host.ip, now) = Entry { mac: Some(host.mac), is_claimed: true, ask_at: now + FRESH };
        }
    }

    /// A datagram has come from a host on our link. Its first answer need not wait for ARP.
    #[inline]
    pub fn hear(&mut self, host: Host, now: Instant) {
        let entry = self.entry(host.ip, now);
        if !entry.is_claimed {
            entry.mac = Some(host.mac);
        } else if entry.mac == Some(host.mac) {
            entry.ask_at = now + FRESH;
        }
    }

    /// The last known address, and whether to ask for it now.
    #[inline]
    pub fn resolve(&mut self, ip: IpAddr, now: Instant) -> (Option<Mac>, bool) {
        let entry = self.entry(ip, now);
        let should_ask = now >= entry.ask_at;
        if should_ask {
            entry.ask_at = now + RETRY;
        }
        (entry.mac, should_ask)
    }
}
