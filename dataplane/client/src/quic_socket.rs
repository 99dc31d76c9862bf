//! The socket under a QUIC connection.
//!
//! quinn gives each socket 32 buffers that each hold 64 datagrams, which is 13 MB with large ones. Memory that the
//! allocator reuses must be zeroed first, so hundreds of connections would take seconds to open. The kernel never
//! delivers more than 64 KiB at once, so this socket asks for no more than that.

use quinn::{AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};
use quinn_udp::{RecvMeta, Transmit};
use std::{
    io::{self, IoSliceMut},
    net::{SocketAddr, UdpSocket},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

/// The most that GRO delivers at once.
pub(crate) const RECEIVE_BYTES: usize = 65_536;

#[derive(Debug)]
pub(crate) struct QuicSocket {
    inner: Arc<dyn AsyncUdpSocket>,
    max_datagram: usize,
}

impl QuicSocket {
    pub fn new(socket: UdpSocket, max_datagram: usize) -> io::Result<Self> {
        Ok(Self { inner: TokioRuntime.wrap_udp_socket(socket)?, max_datagram })
    }
}

impl AsyncUdpSocket for QuicSocket {
    fn max_receive_segments(&self) -> usize {
        self.inner.max_receive_segments().min(RECEIVE_BYTES.div_ceil(self.max_datagram))
    }

    fn max_transmit_segments(&self) -> usize {
        self.inner.max_transmit_segments()
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.inner.try_send(transmit)
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.inner.poll_recv(cx, buffers, metas)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.inner.local_addr()
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}
