//! The kernel port: a UDP socket that receives by `recvmmsg` with GRO, and sends runs of equal datagrams by GSO.

use crate::{Port, PortCounters, Route};
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use rustix::net::sockopt;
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
/// Asked of the kernel, which caps it at `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER_BYTES: usize = 8 << 20;

/// Datagrams for one system call: all to one address, and all but the last of one size.
struct Batch {
    to: SocketAddr,
    bytes: Box<[u8]>,
    len: usize,
    segment: usize,
}

impl Batch {
    fn takes(&self, to: SocketAddr, len: usize, max_segments: usize) -> bool {
        self.to == to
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
        sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES)?;
        sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER_BYTES)?;
        let max_datagram = tailcast_proto::limits::max_datagram(mtu.into(), address);
        let batch =
            || Batch { to: address, bytes: vec![0; BATCH_BYTES + max_datagram].into(), len: 0, segment: 0 };
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            state,
            max_datagram,
            incoming: vec![0; BURST * RECEIVE_BYTES].into(),
            open: batch(),
            waiting: batch(),
            counters: PortCounters::default(),
        })
    }
}

impl Port for KernelPort {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn max_datagram(&self) -> usize {
        self.max_datagram
    }

    fn receive(&mut self, _now: Instant, deliver: &mut dyn FnMut(Route, &[u8])) -> bool {
        let mut parts = self.incoming.chunks_mut(RECEIVE_BYTES);
        let mut buffers: [_; BURST] =
            std::array::from_fn(|_| IoSliceMut::new(parts.next().unwrap_or_default()));
        let mut metas = [RecvMeta::default(); BURST];
        let count = self.state.recv((&self.socket).into(), &mut buffers, &mut metas).unwrap_or(0);
        for (meta, buffer) in metas.iter().zip(&buffers).take(count) {
            self.counters.malformed += u64::from(meta.len == 0);
            for datagram in buffer[..meta.len].chunks(meta.stride.max(1)) {
                self.counters.received += 1;
                deliver(Route { remote: meta.addr, local_port: self.address.port() }, datagram);
            }
        }
        count > 0
    }

    fn has_room(&mut self) -> bool {
        let Batch { to, ref bytes, len, segment } = self.waiting;
        if len == 0 {
            return true;
        }
        let segment_size = (len > segment).then_some(segment);
        let transmit =
            Transmit { destination: to, ecn: None, contents: &bytes[..len], segment_size, src_ip: None };
        match self.state.try_send((&self.socket).into(), &transmit) {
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
        if !self.has_room() {
            self.counters.dropped += 1;
            return;
        }
        let at = self.open.len;
        let len = fill(&mut self.open.bytes[at..at + self.max_datagram]);
        if len == 0 {
            return;
        }
        if at == 0 || !self.open.takes(route.remote, len, self.state.max_gso_segments()) {
            if at > 0 {
                std::mem::swap(&mut self.open, &mut self.waiting);
                self.open.bytes[..len].copy_from_slice(&self.waiting.bytes[at..at + len]);
            }
            self.open.to = route.remote;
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
    fn datagrams_of_mixed_sizes_keep_their_boundaries() {
        let bind = || KernelPort::bind(([127, 0, 0, 1], 0).into(), 9000).unwrap();
        let mut from = bind();
        let mut to = bind();
        let sizes = [100, 100, 40, 100, 8972, 8972, 1, 1, 2].into_iter().chain([4118; 17]);
        let sent: Vec<Vec<u8>> = sizes.zip(0..).map(|(len, fill)| vec![fill; len]).collect();
        sent.iter().for_each(|datagram| from.send_to(to.address(), datagram));
        assert!(from.flush());
        let mut received = Vec::new();
        let start = Instant::now();
        while received.len() < sent.len() && start.elapsed().as_secs() < 30 {
            to.receive(start, &mut |_, datagram| received.push(datagram.to_vec()));
        }
        assert_eq!(received, sent);
    }
}
