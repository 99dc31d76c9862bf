//! The MAC addresses of next hops, learned from ARP and from every datagram received.

use super::packet::{Host, Mac};
use rustc_hash::FxHashMap;
use std::{
    net::Ipv4Addr,
    time::{Duration, Instant},
};

/// A /16 of consumers. A full table is emptied, and refills from traffic.
const CAPACITY: usize = 57_000;
const RETRY: Duration = Duration::from_millis(200);
/// A neighbour that has been silent this long is asked again, in case its address has moved.
const FRESH: Duration = Duration::from_secs(5);

struct Entry {
    mac: Option<Mac>,
    ask_at: Instant,
}

pub(super) struct Neighbours(FxHashMap<Ipv4Addr, Entry>);

impl Neighbours {
    pub fn new() -> Self {
        Self(FxHashMap::with_capacity_and_hasher(CAPACITY, Default::default()))
    }

    fn entry(&mut self, ip: Ipv4Addr, now: Instant) -> &mut Entry {
        if self.0.len() == CAPACITY && !self.0.contains_key(&ip) {
            self.0.clear();
        }
        self.0.entry(ip).or_insert(Entry { mac: None, ask_at: now })
    }

    pub fn learn(&mut self, host: Host, now: Instant) {
        *self.entry(host.ip, now) = Entry { mac: Some(host.mac), ask_at: now + FRESH };
    }

    /// The last known address, and whether to send an ARP request now.
    pub fn resolve(&mut self, ip: Ipv4Addr, now: Instant) -> (Option<Mac>, bool) {
        let entry = self.entry(ip, now);
        let should_ask = now >= entry.ask_at;
        if should_ask {
            entry.ask_at = now + RETRY;
        }
        (entry.mac, should_ask)
    }
}
