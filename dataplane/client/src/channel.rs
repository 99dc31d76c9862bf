//! QUIC connections to a node's loops, and channels of messages on them.

use crate::{Error, ErrorKind, quic_socket::QuicSocket};
use bytes::{BufMut, Bytes, BytesMut};
use quinn::{Connection, Endpoint, RecvStream, SendStream, TokioRuntime};
use rustix::net::sockopt;
use std::{
    collections::HashMap,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::{Arc, Weak},
    time::Duration,
};
use tailcast_api::{Access, AdminClient};
use tailcast_proto::{
    Name, ShardId,
    limits::MIN_DATAGRAM_BYTES,
    message::{Message, Refusal},
};
use tailcast_quic::settings;
use tailcast_trust::{Credential, Holder};
use tokio::{io::AsyncReadExt, sync::Mutex};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A connection without channels is closed within this, so that consumers who read the cache cost the node nothing.
const LINGER: Duration = Duration::from_secs(5);
/// quinn passes ten datagrams to one GSO call, which takes 64 KB at most.
const MAX_QUIC_DATAGRAM: usize = 6500;
/// Asked of the kernel, which caps it at `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// A socket that talks only to `node`, and the largest payload that its route carries.
pub(crate) fn udp_socket(node: SocketAddr) -> io::Result<(UdpSocket, usize)> {
    let any: IpAddr =
        if node.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(node)?;
    sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES)?;
    sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER_BYTES)?;
    let mtu = if node.is_ipv4() { sockopt::ip_mtu(&socket)? } else { sockopt::ipv6_mtu(&socket)? };
    Ok((socket, tailcast_proto::limits::max_datagram(mtu as usize, node).max(MIN_DATAGRAM_BYTES)))
}

pub(crate) fn no_answer(node: SocketAddr) -> Error {
    Error::unavailable(format!(
        "no answer from {node}; check that the node runs and that UDP of its MTU reaches it"
    ))
}

/// Empty if the client was given the loop's host itself.
fn nat_hint(admin: &AdminClient, node: SocketAddr) -> String {
    let given = admin.given();
    match given
        .split(',')
        .any(|server| server.parse().is_ok_and(|server: SocketAddr| server.ip() == node.ip()))
    {
        true => String::new(),
        false => {
            format!(
                ". That address came from {given}; if it is wrong, as behind NAT, set or correct `advertise` in that node's config"
            )
        }
    }
}

type Slot = Mutex<(Weak<Connection>, Option<Holder>)>;

/// One connection per loop, made when first needed.
#[derive(Default)]
pub(crate) struct Connections(Mutex<HashMap<SocketAddr, Arc<Slot>>>);

impl Connections {
    /// Opens a channel to the owner of `shard`.
    pub async fn open(
        &self,
        admin: &AdminClient,
        access: &Access,
        shard: ShardId,
        first: &Message,
    ) -> Result<Channel, Error> {
        let (node, address) = access.owner(shard.index()).expect("checked when the stream was looked up");
        let opening = Box::pin(async {
            let connection = self
                .connection(address, admin.credential().as_deref(), &access.cluster, &node.certificate)
                .await?;
            io::Result::Ok((connection.open_bi().await?, connection))
        });
        let ((send, receive), connection) = match tokio::time::timeout(CONNECT_TIMEOUT, opening).await {
            Ok(Ok(opened)) => opened,
            Ok(Err(error)) => {
                let hint = nat_hint(admin, address);
                return Err(Error::unavailable(format!("cannot connect to {address}: {error}{hint}")));
            }
            Err(_) => {
                return Err(Error::unavailable(format!(
                    "{}{}",
                    no_answer(address),
                    nat_hint(admin, address)
                )));
            }
        };
        let mut channel = Channel { address, send, receive, inbox: BytesMut::new(), _connection: connection };
        channel.send(first.encode()).await;
        Ok(channel)
    }

    async fn connection(
        &self,
        address: SocketAddr,
        credential: Option<&Credential>,
        cluster: &Name,
        certificate: &[u8],
    ) -> io::Result<Arc<Connection>> {
        let slot = self.0.lock().await.entry(address).or_default().clone();
        let mut slot = slot.lock().await;
        // A node goes by the certificate that a connection began with.
        let holder = credential.map(|credential| &credential.holder);
        if let Some(connection) = slot
            .0
            .upgrade()
            .filter(|connection| connection.close_reason().is_none() && slot.1.as_ref() == holder)
        {
            return Ok(connection);
        }
        let (socket, max_datagram) = udp_socket(address)?;
        let max_datagram = max_datagram.min(MAX_QUIC_DATAGRAM);
        let socket = Arc::new(QuicSocket::new(socket, max_datagram)?);
        let config = settings::endpoint(max_datagram, None)?;
        let endpoint = Endpoint::new_with_abstract_socket(config, None, socket, Arc::new(TokioRuntime))?;
        let connecting = endpoint.connect_with(
            settings::client(credential, Some(cluster), certificate, max_datagram)?,
            address,
            settings::SERVER_NAME,
        );
        let connection = Arc::new(connecting.map_err(io::Error::other)?.await?);
        *slot = (Arc::downgrade(&connection), holder.cloned());
        tokio::spawn(linger(connection.clone()));
        Ok(connection)
    }
}

async fn linger(connection: Arc<Connection>) {
    while tokio::time::timeout(LINGER, connection.closed()).await.is_err()
        && Arc::strong_count(&connection) > 1
    {}
}

pub(crate) struct Channel {
    pub address: SocketAddr,
    send: SendStream,
    receive: RecvStream,
    inbox: BytesMut,
    _connection: Arc<Connection>,
}

impl Channel {
    /// A failure is left for `receive` to report, since the node may have said why.
    pub async fn send(&mut self, message: Bytes) {
        let _ = self.send.write_chunk(message).await;
    }

    /// The same for a message in two parts.
    pub async fn send_parts(&mut self, mut parts: [Bytes; 2]) {
        let _ = self.send.write_all_chunks(&mut parts).await;
    }

    /// The next message. Cancelling it loses nothing.
    pub async fn receive(&mut self) -> Result<Message, Error> {
        loop {
            match Message::take(&mut self.inbox).map_err(|_| self.unexpected())? {
                Some(Message::Refused { why: Refusal::Unavailable, text }) => {
                    return Err(Error::quoting(ErrorKind::Unavailable, text));
                }
                Some(Message::Refused { why: Refusal::Busy, text }) => return Err(Error::busy(text)),
                Some(Message::Refused { why: Refusal::Failed, text }) => {
                    return Err(Error::quoting(ErrorKind::Refused, text));
                }
                Some(Message::Refused { why: Refusal::Denied, text }) => {
                    return Err(Error::quoting(ErrorKind::Denied, text));
                }
                Some(Message::Gone(oldest)) => return Err(Error::gone(oldest.start)),
                Some(message) => return Ok(message),
                None => {}
            }
            let wanted = Message::reserve(&mut self.inbox);
            match self.receive.read_buf(&mut (&mut self.inbox).limit(wanted)).await {
                Ok(0) => return Err(Error::unavailable(format!("{} closed the channel", self.address))),
                Ok(_) => {}
                Err(error) => return Err(Error::unavailable(format!("{}: {}", self.address, cause(&error)))),
            }
        }
    }

    pub fn unexpected(&self) -> Error {
        Error::new(
            ErrorKind::Refused,
            format!("{} sent a message that this client does not know; upgrade it", self.address),
        )
    }
}

fn cause(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(quinn::ReadError::ConnectionLost(cause)) => format!("connection lost ({cause})"),
        _ => error.to_string(),
    }
}
