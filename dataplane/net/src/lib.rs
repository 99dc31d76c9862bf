//! Ports: how a loop sends and receives UDP datagrams, over DPDK or AF_XDP, or through the kernel.
//!
//! This crate knows addresses and frames, and nothing of what a datagram means. A node has one port per loop, each
//! with its own UDP port number.

#[cfg(feature = "dpdk")]
pub mod dpdk;
pub mod emulation;
pub mod ethernet;
mod handover;
pub mod host;
mod kernel;
mod marks;
mod monitor;
pub mod poll;
mod shared;
pub mod sockets;
pub mod xdp;

pub use kernel::{ENOUGH_SOCKET_BUFFER_BYTES, KernelPort, SOCKET_BUFFER_BYTES};
pub use marks::{Ecn, Marks};
pub use monitor::{DeviceCounters, DeviceMonitor, DeviceReport};

use std::{net::SocketAddr, ops::Range, os::fd::BorrowedFd, sync::Arc, time::Instant};
use tailcast_hugepages::Loan;

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub remote: SocketAddr,
    pub local_port: u16,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct PortCounters {
    pub received: u64,
    pub sent: u64,
    pub sent_bytes: u64,
    /// Frames that were truncated, damaged or fragmented.
    pub malformed: u64,
    /// Datagrams lost to a full queue, a send error or an unresolved neighbour.
    pub dropped: u64,
}

/// A datagram whose middle is the `body` of a loan.
pub struct Parts<'a> {
    pub header: &'a [u8],
    pub loan: &'a Loan,
    pub body: Range<usize>,
    pub trailer: &'a [u8],
}

/// The port of each loop, and what watches the device under them.
pub struct Opened {
    pub ports: Vec<Box<dyn Port>>,
    pub monitor: Arc<DeviceMonitor>,
}

/// Takes a datagram and the ECN bits that it arrived with.
pub type Deliver<'a> = dyn FnMut(Route, Ecn, &[u8]) + 'a;

/// One loop's way in and out. No method blocks.
pub trait Port: Send {
    /// Called once on the thread that will use the port.
    fn adopt_thread(&mut self) {}

    fn address(&self) -> SocketAddr;

    /// The largest UDP payload.
    fn max_datagram(&self) -> usize;

    /// Passes one burst to `deliver`. Returns whether anything arrived.
    fn receive(&mut self, now: Instant, deliver: &mut dyn FnMut(Route, &[u8])) -> bool;

    /// As `receive`, for one who heeds ECN. A port that has no IP headers sees no marks.
    fn receive_with_ecn(&mut self, now: Instant, deliver: &mut Deliver<'_>) -> bool {
        self.receive(now, &mut |route, datagram| deliver(route, Ecn::default(), datagram))
    }

    /// Whether `send` would take a datagram now.
    fn has_room(&mut self) -> bool;

    /// Lends `fill` a buffer of `max_datagram` bytes and queues as many as it returns, if any.
    /// Without room, `fill` is not called.
    fn send(&mut self, route: Route, fill: &mut dyn FnMut(&mut [u8]) -> usize);

    /// As `send`, for one who heeds ECN. A port may leave the bits out, as a path may.
    fn send_with_ecn(&mut self, route: Route, _ecn: Ecn, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        self.send(route, fill);
    }

    /// Whether `send_parts` is worth trying.
    fn takes_loans(&self) -> bool {
        false
    }

    /// Queues a datagram of at most `max_datagram` bytes without copying its body, and keeps the loan until that has
    /// been sent. If it cannot, it returns false and does nothing.
    fn send_parts(&mut self, _route: Route, _parts: &Parts<'_>) -> bool {
        false
    }

    /// Transmits what is queued. Returns false if some is left for a later call.
    fn flush(&mut self) -> bool;

    /// Readable while datagrams wait. A port without one must be polled.
    fn doorbell(&self) -> Option<BorrowedFd<'_>>;

    /// When `flush` must next run, for a port that holds datagrams back.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn counters(&self) -> PortCounters;

    /// Queues a datagram that is already written, from the port's own address.
    fn send_to(&mut self, remote: SocketAddr, datagram: &[u8]) {
        self.send_to_with_ecn(remote, Ecn::default(), datagram);
    }

    fn send_to_with_ecn(&mut self, remote: SocketAddr, ecn: Ecn, datagram: &[u8]) {
        let route = Route { remote, local_port: self.address().port() };
        self.send_with_ecn(route, ecn, &mut |out| {
            out.get_mut(..datagram.len()).map_or(0, |out| {
                out.copy_from_slice(datagram);
                datagram.len()
            })
        });
    }
}
