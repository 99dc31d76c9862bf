//! A port that keeps what is sent, without allocating.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    os::fd::BorrowedFd,
    sync::{Arc, Mutex, MutexGuard},
    time::Instant,
};
use tailcast_net::{Port, PortCounters, Route};

pub const ROUTE: Route = Route { remote: SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 2), local_port: 1 };
const MAX_DATAGRAM: usize = 1472;
const MAX_SENT: usize = 10_000;

struct Buffers {
    incoming: Vec<u8>,
    /// A slot for each datagram, and the lengths of those that have been sent.
    slots: Vec<u8>,
    lengths: Vec<usize>,
}

/// Clones are the same port, so that a test can keep one and give one to a loop.
#[derive(Clone)]
pub struct FakePort(Arc<Mutex<Buffers>>);

impl Default for FakePort {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Buffers {
            incoming: Vec::with_capacity(MAX_DATAGRAM),
            slots: vec![0; MAX_SENT * MAX_DATAGRAM],
            lengths: Vec::with_capacity(MAX_SENT),
        })))
    }
}

impl FakePort {
    fn buffers(&self) -> MutexGuard<'_, Buffers> {
        self.0.lock().unwrap()
    }

    /// The next datagram to be received, from [`ROUTE`].
    pub fn deliver(&self, datagram: &[u8]) {
        self.buffers().incoming.extend_from_slice(datagram);
    }

    pub fn take_sent(&self) -> Vec<Vec<u8>> {
        let Buffers { slots, lengths, .. } = &mut *self.buffers();
        lengths.drain(..).zip(slots.chunks(MAX_DATAGRAM)).map(|(len, slot)| slot[..len].to_vec()).collect()
    }
}

impl Port for FakePort {
    fn address(&self) -> SocketAddr {
        SocketAddr::new(ROUTE.remote.ip(), ROUTE.local_port)
    }

    fn max_datagram(&self) -> usize {
        MAX_DATAGRAM
    }

    fn receive(&mut self, _: Instant, deliver: &mut dyn FnMut(Route, &[u8])) -> bool {
        let incoming = &mut self.buffers().incoming;
        let has_arrived = !incoming.is_empty();
        if has_arrived {
            deliver(ROUTE, incoming);
            incoming.clear();
        }
        has_arrived
    }

    fn has_room(&mut self) -> bool {
        self.buffers().lengths.len() < MAX_SENT
    }

    fn send(&mut self, _: Route, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        let Buffers { slots, lengths, .. } = &mut *self.buffers();
        let slot = slots.chunks_mut(MAX_DATAGRAM).nth(lengths.len());
        lengths.extend(slot.map(fill).filter(|len| *len > 0));
    }

    fn flush(&mut self) -> bool {
        true
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn counters(&self) -> PortCounters {
        PortCounters::default()
    }
}
