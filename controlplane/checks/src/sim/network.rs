//! Ports whose datagrams the simulator carries.

use fastrand::Rng;
use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    os::fd::BorrowedFd,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tailcast_net::{Port, PortCounters, Route};

const UDP_PORT: u16 = 7401;
const JUMBO: usize = 8972;
pub const STANDARD: usize = 1472;
/// Datagrams that wait for a paused host. More are dropped.
const RING: usize = 1024;

/// No datagram is ever really sent to it.
pub fn address(host: usize) -> SocketAddr {
    ([127, 1, (host >> 8) as u8, host as u8], UDP_PORT).into()
}

pub fn host_at(address: SocketAddr) -> usize {
    let IpAddr::V4(ip) = address.ip() else { unreachable!("hosts have IPv4 addresses") };
    (ip.to_bits() & 0xffff) as usize
}

type Datagram = (SocketAddr, Vec<u8>);

#[derive(Default)]
struct Queues {
    inbox: VecDeque<Datagram>,
    outbox: Vec<Datagram>,
    scratch: Vec<u8>,
}

/// A host and the simulator each hold a clone.
#[derive(Clone)]
pub struct Wire {
    host: usize,
    queues: Arc<Mutex<Queues>>,
}

impl Wire {
    pub fn new(host: usize) -> Self {
        Self { host, queues: Arc::default() }
    }

    fn queues(&self) -> MutexGuard<'_, Queues> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn arrive(&self, from: usize, bytes: Vec<u8>) {
        let inbox = &mut self.queues().inbox;
        if inbox.len() < RING {
            inbox.push_back((address(from), bytes));
        }
    }

    pub fn take_sent(&self) -> Vec<Datagram> {
        std::mem::take(&mut self.queues().outbox)
    }
}

impl Port for Wire {
    fn address(&self) -> SocketAddr {
        address(self.host)
    }

    fn max_datagram(&self) -> usize {
        JUMBO
    }

    fn receive(&mut self, _: Instant, deliver: &mut dyn FnMut(Route, &[u8])) -> bool {
        let arrived = std::mem::take(&mut self.queues().inbox);
        arrived
            .iter()
            .for_each(|(remote, bytes)| deliver(Route { remote: *remote, local_port: UDP_PORT }, bytes));
        !arrived.is_empty()
    }

    fn has_room(&mut self) -> bool {
        true
    }

    fn send(&mut self, route: Route, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        let Queues { outbox, scratch, .. } = &mut *self.queues();
        scratch.resize(JUMBO, 0);
        if let len @ 1.. = fill(scratch) {
            outbox.push((route.remote, scratch[..len].to_vec()));
        }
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

/// What every path does to datagrams.
#[derive(Clone, Copy, Debug)]
pub struct Weather {
    pub loss_percent: u8,
    pub duplicate_percent: u8,
    /// The most that one is held up, which reorders them.
    pub jitter: Duration,
}

impl Weather {
    pub const CALM: Self = Self { loss_percent: 0, duplicate_percent: 0, jitter: Duration::ZERO };

    pub fn draw(rng: &mut Rng) -> Self {
        Self {
            loss_percent: [0, 1, 5, 30][rng.usize(..4)],
            duplicate_percent: [0, 2, 20][rng.usize(..3)],
            jitter: Duration::from_micros([0, 500, 30_000][rng.usize(..3)]),
        }
    }

    /// How many times a datagram arrives.
    pub fn copies(&self, rng: &mut Rng) -> usize {
        usize::from(rng.u8(..100) >= self.loss_percent) + usize::from(rng.u8(..100) < self.duplicate_percent)
    }
}
