//! How the datagrams of software RMA travel: by a kernel socket, or by an agent's own port.

use super::inbox::Inbox;
use crate::{channel::udp_socket, quic_socket::RECEIVE_BYTES};
use quinn_udp::{RecvMeta, UdpSocketState};
use std::{
    fmt::Debug,
    io::{self, IoSliceMut},
    net::SocketAddr,
    sync::{Arc, Weak},
};
use tokio::{io::Interest, net::UdpSocket, task::JoinSet};

/// Chunks in flight from one loop, at most. A port's ring holds fewer than a socket can.
const SOCKET_WINDOW_CHUNKS: usize = 256;
const PORT_WINDOW_CHUNKS: usize = 128;
/// What the kernel may charge to the receive buffer for one chunk.
const CHUNK_CHARGE_BYTES: usize = 16 << 10;

/// A port that bypasses the kernel.
pub trait Datagrams: Debug + Send + Sync {
    /// The largest UDP payload.
    fn max_datagram(&self) -> usize;
    /// It may be lost.
    fn send(&self, to: SocketAddr, datagram: &[u8]);
    /// Delivers what comes from `from`, from now on.
    fn listen(&self, from: SocketAddr, inbox: Weak<Inbox>);
}

enum Carrier {
    Socket { socket: Arc<UdpSocket>, _receiver: JoinSet<()> },
    Port(Arc<dyn Datagrams>, SocketAddr),
}

pub(super) struct Transport {
    carrier: Carrier,
    pub max_datagram: u16,
    pub window_chunks: usize,
}

impl Transport {
    pub fn open(
        address: SocketAddr,
        port: Option<&Arc<dyn Datagrams>>,
        inbox: &Arc<Inbox>,
    ) -> io::Result<Self> {
        if let Some(port) = port {
            port.listen(address, Arc::downgrade(inbox));
            let carrier = Carrier::Port(port.clone(), address);
            let max_datagram = port.max_datagram() as u16;
            return Ok(Self { carrier, max_datagram, window_chunks: PORT_WINDOW_CHUNKS });
        }
        let (socket, max_datagram) = udp_socket(address)?;
        let offloads = UdpSocketState::new((&socket).into())?;
        let room = rustix::net::sockopt::socket_recv_buffer_size(&socket)? / CHUNK_CHARGE_BYTES;
        let socket = Arc::new(UdpSocket::from_std(socket)?);
        let mut receiver = JoinSet::new();
        receiver.spawn(receive(socket.clone(), offloads, inbox.clone()));
        let carrier = Carrier::Socket { socket, _receiver: receiver };
        Ok(Self {
            carrier,
            max_datagram: max_datagram as u16,
            window_chunks: room.clamp(1, SOCKET_WINDOW_CHUNKS),
        })
    }

    /// A send that fails is a lost datagram.
    pub async fn send(&self, datagram: &[u8]) {
        match &self.carrier {
            Carrier::Socket { socket, .. } => drop(socket.send(datagram).await),
            Carrier::Port(port, address) => port.send(*address, datagram),
        }
    }
}

async fn receive(socket: Arc<UdpSocket>, offloads: UdpSocketState, inbox: Arc<Inbox>) {
    let mut buffer = vec![0; RECEIVE_BYTES];
    let mut meta = [RecvMeta::default()];
    loop {
        let receive = || offloads.recv((&*socket).into(), &mut [IoSliceMut::new(&mut buffer)], &mut meta);
        // An error is an ICMP report about an earlier datagram, which the timeouts cover.
        if socket.async_io(Interest::READABLE, receive).await.is_ok() {
            buffer[..meta[0].len].chunks(meta[0].stride.max(1)).for_each(|datagram| inbox.deliver(datagram));
        }
    }
}
