//! Long, slow or cut links for the lab, made by holding back or dropping what a port sends.

use crate::{Deliver, Ecn, Parts, Port, PortCounters, Route};
use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    os::fd::BorrowedFd,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

/// A slow link buffers one round trip, or this if it is longer, and drops the rest.
const MIN_BUFFER: Duration = Duration::from_millis(50);
const MAX_HELD_BYTES: usize = 256 << 20;

/// The way to some addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Impairment {
    pub addresses: Vec<IpAddr>,
    pub is_cut: bool,
    pub delay: Duration,
    /// Of whole Ethernet frames.
    pub bytes_per_second: Option<u64>,
}

/// Shared by a node's ports and whoever sets them.
#[derive(Default)]
pub struct Impairments {
    changes: AtomicU64,
    current: Mutex<Vec<Impairment>>,
}

impl Impairments {
    pub fn set(&self, impairments: Vec<Impairment>) {
        *self.current.lock().unwrap_or_else(PoisonError::into_inner) = impairments;
        self.changes.fetch_add(1, Ordering::Release);
    }
}

struct Wire {
    impairment: Impairment,
    busy_until: Instant,
    held: VecDeque<(Instant, Route, Vec<u8>)>,
    held_bytes: usize,
}

impl Wire {
    /// Returns false if it drops the datagram.
    fn carry(&mut self, route: Route, datagram: &[u8], now: Instant) -> bool {
        const HEADER_BYTES: usize = 14 + 20 + 8;
        let Impairment { is_cut, delay, bytes_per_second, .. } = self.impairment;
        let is_full = self.busy_until > now + MIN_BUFFER.max(2 * delay) || self.held_bytes > MAX_HELD_BYTES;
        if is_cut || is_full {
            return false;
        }
        let seconds =
            bytes_per_second.map_or(0.0, |rate| (datagram.len() + HEADER_BYTES) as f64 / rate.max(1) as f64);
        self.busy_until = self.busy_until.max(now) + Duration::from_secs_f64(seconds);
        self.held.push_back((self.busy_until + delay, route, datagram.to_vec()));
        self.held_bytes += datagram.len();
        true
    }
}

pub struct EmulatedPort {
    port: Box<dyn Port>,
    impairments: Arc<Impairments>,
    changes: u64,
    wires: Vec<Wire>,
    scratch: Vec<u8>,
    now: Instant,
    dropped: u64,
}

impl EmulatedPort {
    pub fn new(port: Box<dyn Port>, impairments: Arc<Impairments>) -> Self {
        let scratch = vec![0; port.max_datagram()];
        let now = Instant::now();
        Self { port, impairments, changes: 0, wires: Vec::new(), scratch, now, dropped: 0 }
    }

    /// A link that changes loses what is on its way.
    fn rewire(&mut self) {
        let current = self.impairments.current.lock().unwrap_or_else(PoisonError::into_inner);
        self.wires.retain(|wire| current.contains(&wire.impairment));
        for impairment in current.iter().cloned() {
            if self.wires.iter().all(|wire| wire.impairment != impairment) {
                self.wires.push(Wire {
                    impairment,
                    busy_until: self.now,
                    held: VecDeque::new(),
                    held_bytes: 0,
                });
            }
        }
    }
}

impl Port for EmulatedPort {
    fn adopt_thread(&mut self) {
        self.port.adopt_thread();
    }

    fn address(&self) -> SocketAddr {
        self.port.address()
    }

    fn max_datagram(&self) -> usize {
        self.port.max_datagram()
    }

    fn receive(&mut self, now: Instant, deliver: &mut dyn FnMut(Route, &[u8])) -> bool {
        self.receive_with_ecn(now, &mut |route, _, datagram| deliver(route, datagram))
    }

    fn receive_with_ecn(&mut self, now: Instant, deliver: &mut Deliver<'_>) -> bool {
        let changes = self.impairments.changes.load(Ordering::Acquire);
        self.now = now;
        if std::mem::replace(&mut self.changes, changes) != changes {
            self.rewire();
        }
        self.port.receive_with_ecn(now, deliver)
    }

    fn has_room(&mut self) -> bool {
        self.port.has_room()
    }

    fn takes_loans(&self) -> bool {
        self.port.takes_loans()
    }

    /// An emulated link keeps its datagrams, so it takes only copies.
    fn send_parts(&mut self, route: Route, parts: &Parts<'_>) -> bool {
        self.wires.iter().all(|wire| !wire.impairment.addresses.contains(&route.remote.ip()))
            && self.port.send_parts(route, parts)
    }

    fn send(&mut self, route: Route, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        self.send_with_ecn(route, Ecn::default(), fill);
    }

    /// An emulated link clears the ECN bits, as some real ones do.
    fn send_with_ecn(&mut self, route: Route, ecn: Ecn, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        let Some(wire) =
            self.wires.iter_mut().find(|wire| wire.impairment.addresses.contains(&route.remote.ip()))
        else {
            return self.port.send_with_ecn(route, ecn, fill);
        };
        let len = fill(&mut self.scratch);
        self.dropped += u64::from(len > 0 && !wire.carry(route, &self.scratch[..len], self.now));
    }

    fn flush(&mut self) -> bool {
        for wire in &mut self.wires {
            while self.port.has_room()
                && let Some((_, route, datagram)) = wire.held.pop_front_if(|(due, ..)| *due <= self.now)
            {
                wire.held_bytes -= datagram.len();
                self.port.send(route, &mut |out| {
                    out[..datagram.len()].copy_from_slice(&datagram);
                    datagram.len()
                });
            }
        }
        self.port.flush()
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        self.port.doorbell()
    }

    fn deadline(&self) -> Option<Instant> {
        self.wires.iter().filter_map(|wire| Some(wire.held.front()?.0)).chain(self.port.deadline()).min()
    }

    fn counters(&self) -> PortCounters {
        let counters = self.port.counters();
        PortCounters { dropped: counters.dropped + self.dropped, ..counters }
    }
}
