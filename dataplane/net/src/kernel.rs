//! The kernel port: a UDP socket that receives by `recvmmsg` with GRO, and sends runs of equal datagrams by GSO.

use crate::{Deliver, Ecn, Marks, Port, PortCounters, Route};
use quinn_udp::{EcnCodepoint, RecvMeta, Transmit, UdpSocketState};
use rustix::{io::Errno, net::sockopt};
use std::{
    io::{self, IoSliceMut},
    net::{SocketAddr, UdpSocket},
    os::fd::{AsFd, BorrowedFd},
    time::Instant,
};

const BURST: usize = 16;
/// The most that GRO delivers at once.
const RECEIVE_BYTES: usize = 65_536;
/// The most that GSO takes at once, with room for IPv6 headers.
const BATCH_BYTES: usize = 65_000;
/// Asked of the kernel, which caps it at `net.core.rmem_max` and `wmem_max` unless we have CAP_NET_ADMIN.
pub const SOCKET_BUFFER_BYTES: usize = 8 << 20;
/// With less, a burst that arrives during one slow turn is lost.
pub const ENOUGH_SOCKET_BUFFER_BYTES: u64 = 2 << 20;

/// Datagrams for one system call: all to one address with one traffic class, and all but the last of one size.
struct Batch {
    to: SocketAddr,
    class: u8,
    bytes: Box<[u8]>,
    len: usize,
    segment: usize,
}

impl Batch {
    fn takes(&self, to: SocketAddr, class: u8, len: usize, max_segments: usize) -> bool {
        (self.to, self.class) == (to, class)
            && len <= self.segment
            && self.len.is_multiple_of(self.segment)
            && self.len + len <= BATCH_BYTES
            && self.len / self.segment < max_segments
    }
}

pub struct KernelPort {
    socket: UdpSocket,
    state: UdpSocketState,
    address: SocketAddr,
    max_datagram: usize,
    marks: Marks,
    /// False once the kernel has refused a batch that `state` did not send, and so has not heard of.
    may_segment: bool,
    incoming: Box<[u8]>,
    open: Batch,
    /// Closed, and not empty only while the socket's buffer is full.
    waiting: Batch,
    counters: PortCounters,
}

impl KernelPort {
    pub fn bind(address: SocketAddr, mtu: u16) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        let state = UdpSocketState::new((&socket).into())?;
        sockopt::set_socket_recv_buffer_size_force(&socket, SOCKET_BUFFER_BYTES)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES))?;
        sockopt::set_socket_send_buffer_size_force(&socket, SOCKET_BUFFER_BYTES)
            .or_else(|_| sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER_BYTES))?;
        let max_datagram = tailcast_proto::limits::max_datagram(mtu.into(), address);
        let batch = || Batch {
            to: address,
            class: 0,
            bytes: vec![0; BATCH_BYTES + max_datagram].into(),
            len: 0,
            segment: 0,
        };
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            state,
            max_datagram,
            marks: Marks::default(),
            may_segment: true,
            incoming: vec![0; BURST * RECEIVE_BYTES].into(),
            open: batch(),
            waiting: batch(),
            counters: PortCounters::default(),
        })
    }

    pub fn with_marks(self, marks: Marks) -> Self {
        Self { marks, ..self }
    }

    /// What the kernel has granted for receiving. It reports twice that, to allow for its own bookkeeping.
    pub fn buffer_bytes(&self) -> u64 {
        sockopt::socket_recv_buffer_size(&self.socket).unwrap_or(0) as u64 / 2
    }

    fn send_waiting(&mut self) -> io::Result<()> {
        let Batch { to, class, ref bytes, len, segment } = self.waiting;
        let (contents, segment_size) = (&bytes[..len], (len > segment).then_some(segment));
        if self.marks.dscp == 0 {
            let ecn = EcnCodepoint::from_bits(class);
            let transmit = Transmit { destination: to, ecn, contents, segment_size, src_ip: None };
            return self.state.try_send((&self.socket).into(), &transmit);
        }
        // quinn-udp would overwrite the DSCP with zero.
        let segment = segment_size.map(|bytes| bytes as u16);
        let result =
            tailcast_sockets::udp::send_with_class(self.socket.as_fd(), to, contents, segment, class);
        self.may_segment &= !matches!(result.as_ref().map_err(Errno::from_io_error), Err(Some(Errno::IO)));
        result
    }
}

impl Port for KernelPort {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn max_datagram(&self) -> usize {
        self.max_datagram
    }

    fn receive(&mut self, now: Instant, deliver: &mut dyn FnMut(Route, &[u8])) -> bool {
        self.receive_with_ecn(now, &mut |route, _, datagram| deliver(route, datagram))
    }

    fn receive_with_ecn(&mut self, _now: Instant, deliver: &mut Deliver<'_>) -> bool {
        let mut parts = self.incoming.chunks_mut(RECEIVE_BYTES);
        let mut buffers: [_; BURST] =
            std::array::from_fn(|_| IoSliceMut::new(parts.next().unwrap_or_default()));
        let mut metas = [RecvMeta::default(); BURST];
        let count = self.state.recv((&self.socket).into(), &mut buffers, &mut metas).unwrap_or(0);
        for (meta, buffer) in metas.iter().zip(&buffers).take(count) {
            self.counters.malformed += u64::from(meta.len == 0);
            let ecn = Ecn::from_bits(meta.ecn.map_or(0, |ecn| ecn as u8));
            for datagram in buffer[..meta.len].chunks(meta.stride.max(1)) {
                self.counters.received += 1;
                deliver(Route { remote: meta.addr, local_port: self.address.port() }, ecn, datagram);
            }
        }
        count > 0
    }

    fn has_room(&mut self) -> bool {
        let Batch { len, segment, .. } = self.waiting;
        if len == 0 {
            return true;
        }
        match self.send_waiting() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return false,
            Err(_) => self.counters.dropped += len.div_ceil(segment) as u64,
            Ok(()) => {
                self.counters.sent += len.div_ceil(segment) as u64;
                self.counters.sent_bytes += len as u64;
            }
        }
        self.waiting.len = 0;
        true
    }

    fn send(&mut self, route: Route, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        self.send_with_ecn(route, Ecn::default(), fill);
    }

    fn send_with_ecn(&mut self, route: Route, ecn: Ecn, fill: &mut dyn FnMut(&mut [u8]) -> usize) {
        if !self.has_room() {
            self.counters.dropped += 1;
            return;
        }
        let at = self.open.len;
        let len = fill(&mut self.open.bytes[at..at + self.max_datagram]);
        if len == 0 {
            return;
        }
        let class = self.marks.traffic_class(ecn);
        let max_segments = if self.may_segment { self.state.max_gso_segments() } else { 1 };
        if at == 0 || !self.open.takes(route.remote, class, len, max_segments) {
            if at > 0 {
                std::mem::swap(&mut self.open, &mut self.waiting);
                self.open.bytes[..len].copy_from_slice(&self.waiting.bytes[at..at + len]);
            }
            self.open.to = route.remote;
            self.open.class = class;
            self.open.segment = len;
        }
        self.open.len += len;
    }

    fn flush(&mut self) -> bool {
        self.has_room() && {
            std::mem::swap(&mut self.open, &mut self.waiting);
            self.has_room()
        }
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn counters(&self) -> PortCounters {
        self.counters
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn datagrams_of_mixed_sizes_keep_their_boundaries_and_their_ecn_bits() {
        let bind = || KernelPort::bind(([127, 0, 0, 1], 0).into(), 9000).unwrap();
        for dscp in [0, 46] {
            let mut from = bind().with_marks(Marks { dscp, uses_ecn: true });
            let mut to = bind();
            let sizes = [100, 100, 40, 100, 8972, 8972, 1, 1, 2].into_iter().chain([4118; 17]);
            let sent: Vec<_> =
                sizes.zip(0..).map(|(len, fill)| (Ecn::from_bits(fill / 5), vec![fill; len])).collect();
            sent.iter().for_each(|(ecn, datagram)| from.send_to_with_ecn(to.address(), *ecn, datagram));
            assert!(from.flush());
            let mut received = Vec::new();
            let start = Instant::now();
            while received.len() < sent.len() && start.elapsed().as_secs() < 30 {
                to.receive_with_ecn(start, &mut |_, ecn, datagram| received.push((ecn, datagram.to_vec())));
            }
            assert_eq!(received, sent);
        }
    }
}
