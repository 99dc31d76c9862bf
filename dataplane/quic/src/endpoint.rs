//! A loop's QUIC endpoint. Its cost per turn follows the connections that have work, not the number that exist.

use crate::{
    admission::Admission,
    channel::{Channel, ChannelId, Closed, Event},
    peer::{Channels, Peer, Remote},
    settings::{self, Identity},
};
use bytes::Bytes;
use quinn_proto::{Connection, ConnectionHandle, DatagramEvent, EcnCodepoint, Incoming, Transmit};
use rustc_hash::FxHashMap;
use std::{
    collections::{BTreeSet, VecDeque},
    io,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_net::{Ecn, Port};
use tailcast_proto::{Time, message::Message};
use tailcast_trust::{Account, Actor, Credential, Denial, Need, Quotas};

const MAX_CONNECTIONS: usize = 65_536;
/// Datagrams that one connection sends before the next has its turn.
const BURST: usize = 32;
/// Resets and refusals that wait for the port.
const MAX_STATELESS: usize = 256;

pub struct Endpoint {
    quinn: quinn_proto::Endpoint,
    max_datagram: usize,
    is_server: bool,
    credential: Option<Arc<Credential>>,
    admission: Admission,
    peers: FxHashMap<ConnectionHandle, Peer>,
    dialed: FxHashMap<Remote, ConnectionHandle>,
    channels: Channels,
    /// Connections that may have events or something to send.
    dirty: VecDeque<ConnectionHandle>,
    timers: BTreeSet<(Instant, ConnectionHandle)>,
    stateless: VecDeque<(SocketAddr, Vec<u8>)>,
    scratch: Vec<u8>,
    /// Datagrams that belong to no connection and open none.
    pub strays: u64,
}

impl Endpoint {
    /// Without an `identity` the endpoint only calls others.
    pub fn new(identity: Option<&Identity>, max_datagram: usize) -> io::Result<Self> {
        Self::seeded(identity, max_datagram, None)
    }

    /// With a `seed` it sends datagrams of the same sizes at the same times in every run. That is for simulations.
    pub fn seeded(
        identity: Option<&Identity>,
        max_datagram: usize,
        seed: Option<[u8; 32]>,
    ) -> io::Result<Self> {
        let server = identity.map(|identity| settings::server(identity, max_datagram)).transpose()?;
        let config = settings::endpoint(max_datagram, identity)?;
        Ok(Self {
            quinn: quinn_proto::Endpoint::new(config.into(), server.map(Arc::new), true, seed),
            max_datagram,
            is_server: identity.is_some(),
            credential: None,
            admission: Admission::default(),
            peers: FxHashMap::default(),
            dialed: FxHashMap::default(),
            channels: Channels::default(),
            dirty: VecDeque::new(),
            timers: BTreeSet::new(),
            stateless: VecDeque::new(),
            scratch: Vec::new(),
            strays: 0,
        })
    }

    /// New connections, both ways, use mutual TLS with `credential` from now on.
    pub fn trust(&mut self, credential: Arc<Credential>) -> io::Result<()> {
        if self.is_server {
            let config = settings::server_with((*credential.server).clone(), self.max_datagram)?;
            self.quinn.set_server_config(Some(config.into()));
        }
        self.credential = Some(credential);
        Ok(())
    }

    /// Connections that are accepted from now on count against these.
    pub fn limit(&mut self, quotas: Arc<Quotas>) {
        self.admission.set_quotas(quotas);
    }

    fn peer_of(&mut self, id: ChannelId) -> Option<&mut Peer> {
        self.peers.get_mut(&self.channels.open.get(&id)?.peer)
    }

    /// Who is at the other end of a channel, by the certificate that TLS has checked.
    pub fn actor(&mut self, id: ChannelId) -> Actor {
        self.peer_of(id).map(Peer::actor).unwrap_or_default()
    }

    /// That of the client at the other end.
    pub fn account(&mut self, id: ChannelId) -> Option<Arc<Account>> {
        self.peer_of(id)?.permit.as_ref()?.account().cloned()
    }

    /// Ends the connections, both ways, whose peers' credentials have expired or been revoked, and those that are
    /// kept unused to get round a quota.
    pub fn end_untrusted(&mut self, now: Instant, time: Time) {
        let Some(credential) = self.credential.clone() else { return };
        let distrust = |(handle, peer): (&ConnectionHandle, &mut Peer)| {
            let holder = peer.actor().holder.filter(|_| !peer.connection.is_closed())?;
            let hoarded =
                || self.admission.is_hoarded(peer, now).then(|| "it has long had no channel".into());
            Some((*handle, credential.check(&holder, Need::AnyCredential, time).err().or_else(hoarded)?))
        };
        for (handle, why) in Vec::from_iter(self.peers.iter_mut().filter_map(distrust)) {
            self.touch(handle);
            if let Some(peer) = self.peers.get_mut(&handle) {
                self.admission.end(peer, &mut self.channels, "keep a connection to a loop", why, now);
            }
        }
    }

    /// The connections that have been refused or ended since the last call.
    pub fn take_denials(&mut self) -> Vec<Denial> {
        self.admission.take_denials()
    }

    /// Ends a channel at once, both ways. Its owner finds it lost, and must still close it.
    pub fn abort(&mut self, id: ChannelId, why: &str) {
        let handle = self.channels.open.get(&id).map(|channel| channel.peer);
        if let Some((peer, channels)) = handle.and_then(|handle| self.touch(handle)) {
            peer.abort(id, channels, why);
        }
    }

    pub fn connections(&self) -> usize {
        self.peers.len()
    }

    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]) {
        self.handle_datagram_with_ecn(now, from, Ecn::default(), datagram);
    }

    /// A mark of congestion slows the peer down, as a loss would.
    pub fn handle_datagram_with_ecn(&mut self, now: Instant, from: SocketAddr, ecn: Ecn, datagram: &[u8]) {
        self.scratch.clear();
        let ecn = EcnCodepoint::from_bits(ecn.bits());
        match self.quinn.handle(now, from, None, ecn, datagram.into(), &mut self.scratch) {
            Some(DatagramEvent::ConnectionEvent(handle, event)) => {
                if let Some((peer, _)) = self.touch(handle) {
                    peer.heard_at = now;
                    peer.connection.handle_event(event);
                }
            }
            Some(DatagramEvent::NewConnection(incoming)) => self.accept(now, incoming),
            Some(DatagramEvent::Response(transmit)) => self.answer_stray(Some(transmit)),
            None => self.answer_stray(None),
        }
    }

    fn accept(&mut self, now: Instant, incoming: Incoming) {
        if self.peers.len() >= MAX_CONNECTIONS {
            let refusal = self.quinn.refuse(incoming, &mut self.scratch);
            return self.answer_stray(Some(refusal));
        }
        match self.quinn.accept(incoming, now, &mut self.scratch, None) {
            Ok((handle, connection)) => self.add(handle, connection, None, now),
            Err(error) => self.answer_stray(error.response),
        }
    }

    fn answer_stray(&mut self, answer: Option<Transmit>) {
        self.strays += 1;
        if let Some(answer) = answer.filter(|_| self.stateless.len() < MAX_STATELESS) {
            self.stateless.push_back((answer.destination, self.scratch[..answer.size].to_vec()));
        }
    }

    fn add(
        &mut self,
        handle: ConnectionHandle,
        connection: Connection,
        dialed: Option<Remote>,
        now: Instant,
    ) {
        self.peers.insert(handle, Peer::new(handle, connection, dialed, now));
        self.touch(handle);
    }

    /// Borrows a connection, and has it polled in this turn.
    fn touch(&mut self, handle: ConnectionHandle) -> Option<(&mut Peer, &mut Channels)> {
        let peer = self.peers.get_mut(&handle)?;
        if !std::mem::replace(&mut peer.is_dirty, true) {
            self.dirty.push_back(handle);
        }
        Some((peer, &mut self.channels))
    }

    fn with_channel<T>(
        &mut self,
        id: ChannelId,
        act: impl FnOnce(&mut Channel, &mut Connection) -> T,
    ) -> Option<T> {
        let (peer, channels) = self.touch(self.channels.open.get(&id)?.peer)?;
        let result = act(channels.open.get_mut(&id)?, &mut peer.connection);
        peer.flush(id, channels);
        Some(result)
    }

    /// Opens a channel, and a connection if there is none. A failure arrives later, as the end of the channel.
    pub fn open(&mut self, now: Instant, remote: &Remote, first: &Message) -> ChannelId {
        let id = self.channels.next_id();
        match self.dial(now, remote).map(|handle| self.touch(handle)) {
            Ok(Some((peer, channels))) => {
                peer.unopened.push_back(id);
                channels.open.insert(id, Channel::new(peer.handle, None));
                self.write(id, first.encode());
            }
            Ok(None) => unreachable!("a dialed connection has a peer"),
            Err(error) => self.channels.lose(id, error.to_string()),
        }
        id
    }

    fn dial(&mut self, now: Instant, remote: &Remote) -> io::Result<ConnectionHandle> {
        let is_open = |handle: &&ConnectionHandle| {
            self.peers.get(handle).is_some_and(|peer| !peer.connection.is_closed())
        };
        if let Some(handle) = self.dialed.get(remote).filter(is_open) {
            return Ok(*handle);
        }
        let credential = self.credential.as_deref();
        let cluster = remote.cluster.as_ref().or(credential.and_then(|own| own.holder.cluster.as_ref()));
        let config = settings::client(credential, cluster, &remote.certificate, self.max_datagram)?;
        let (handle, connection) = self
            .quinn
            .connect(now, config, remote.address, settings::SERVER_NAME)
            .map_err(io::Error::other)?;
        self.add(handle, connection, Some(remote.clone()), now);
        self.dialed.insert(remote.clone(), handle);
        Ok(handle)
    }

    /// The next message. After `Ok(None)` an [`Event::Ready`] announces more.
    pub fn read(&mut self, id: ChannelId) -> Result<Option<Message>, Closed> {
        self.with_channel(id, Channel::read)
            .unwrap_or_else(|| Err(Closed::Lost(self.channels.lost.get(&id).cloned().unwrap_or_default())))
    }

    /// Queues bytes without limit. A bulk sender waits for [`Event::Ready`] while the channel `is_blocked`.
    pub fn write(&mut self, id: ChannelId, bytes: Bytes) {
        self.with_channel(id, |channel, _| channel.queue(bytes));
    }

    /// Sends a few bytes that overtake what was written, and may be lost.
    pub fn signal(&mut self, id: ChannelId, signal: &[u8]) {
        self.with_channel(id, |channel, connection| channel.send_signal(connection, signal));
    }

    /// The newest signal, once.
    pub fn take_signal(&mut self, id: ChannelId) -> Option<Bytes> {
        self.channels.open.get_mut(&id)?.signal.take()
    }

    pub fn round_trip(&self, id: ChannelId) -> Duration {
        let peer = self.channels.open.get(&id).and_then(|channel| self.peers.get(&channel.peer));
        peer.map_or(Duration::ZERO, |peer| peer.connection.rtt())
    }

    /// Whether flow control holds back some of what was written.
    pub fn is_blocked(&self, id: ChannelId) -> bool {
        self.channels.open.get(&id).is_some_and(|channel| channel.backlog > 0)
    }

    /// Ends a channel once what was written has gone out. Every channel must be closed by its owner.
    pub fn close(&mut self, id: ChannelId) {
        self.channels.lost.remove(&id);
        self.with_channel(id, |channel, _| channel.closing = true);
    }

    /// Runs timers and digests what has arrived. Follow it with `next_event`.
    pub fn advance(&mut self, now: Instant) {
        while let Some(&(deadline, handle)) = self.timers.first()
            && deadline <= now
        {
            self.timers.pop_first();
            let max_datagram = self.max_datagram;
            if let Some((peer, channels)) = self.touch(handle) {
                peer.check_path(max_datagram, now);
                peer.handle_timeout(now, channels);
            }
        }
        for handle in &self.dirty {
            if let Some(peer) = self.peers.get_mut(handle) {
                peer.poll(&mut self.channels);
                self.admission.review(peer, &mut self.channels, now);
            }
        }
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.channels.events.pop_front()
    }

    /// Gives each connection that has work one burst. Returns whether there is more to do without waiting.
    pub fn transmit(&mut self, now: Instant, port: &mut dyn Port) -> bool {
        for (to, datagram) in self.stateless.drain(..) {
            port.send_to(to, &datagram);
        }
        for _ in 0..self.dirty.len() {
            let Some(handle) = self.dirty.pop_front() else { break };
            if self.transmit_one(now, handle, port) {
                self.touch(handle);
            }
        }
        !self.dirty.is_empty() || !self.channels.events.is_empty()
    }

    /// Returns whether the connection may have more to send.
    fn transmit_one(&mut self, now: Instant, handle: ConnectionHandle, port: &mut dyn Port) -> bool {
        let Some(peer) = self.peers.get_mut(&handle) else { return false };
        peer.is_dirty = false;
        peer.poll(&mut self.channels);
        self.admission.review(peer, &mut self.channels, now);
        if peer.dialed.is_some() && peer.is_unused() && !peer.connection.is_closed() {
            peer.connection.close(now, 0u8.into(), Bytes::new());
        }
        while let Some(event) = peer.connection.poll_endpoint_events() {
            if let Some(answer) = self.quinn.handle_event(handle, event) {
                peer.connection.handle_event(answer);
            }
        }
        if peer.connection.is_drained() {
            self.remove(handle);
            return false;
        }
        let has_more = send_burst(now, &mut peer.connection, port, &mut self.scratch);
        // A timer that fires early is harmless, so one is moved only to make it earlier.
        if let Some(deadline) = peer.deadline().filter(|new| peer.timer.is_none_or(|old| *new < old)) {
            if let Some(old) = peer.timer.replace(deadline) {
                self.timers.remove(&(old, handle));
            }
            self.timers.insert((deadline, handle));
        }
        has_more
    }

    fn remove(&mut self, handle: ConnectionHandle) {
        let Some(mut peer) = self.peers.remove(&handle) else { return };
        peer.lose_all(&mut self.channels, "the connection ended");
        if let Some(deadline) = peer.timer {
            self.timers.remove(&(deadline, handle));
        }
        if let Some(remote) = peer.dialed.filter(|remote| self.dialed.get(remote) == Some(&handle)) {
            self.dialed.remove(&remote);
        }
    }

    /// When `advance` must next run.
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|(deadline, _)| *deadline)
    }

    /// Tells every peer that we are going. Follow it with `transmit`.
    pub fn close_all(&mut self, now: Instant) {
        for handle in self.peers.keys().copied().collect::<Vec<_>>() {
            if let Some((peer, _)) = self.touch(handle) {
                peer.connection.close(now, 0u8.into(), Bytes::from_static(b"the node stopped"));
            }
        }
    }
}

fn send_burst(now: Instant, connection: &mut Connection, port: &mut dyn Port, scratch: &mut Vec<u8>) -> bool {
    for _ in 0..BURST {
        if !port.has_room() {
            break;
        }
        scratch.clear();
        let Some(transmit) = connection.poll_transmit(now, 1, scratch) else { return false };
        let ecn = Ecn::from_bits(transmit.ecn.map_or(0, |ecn| ecn as u8));
        port.send_to_with_ecn(transmit.destination, ecn, &scratch[..transmit.size]);
        // An MTU probe may be refused, and must not take the rest of a segmented batch with it.
        if transmit.size > connection.current_mtu().into() {
            port.flush();
        }
    }
    true
}
