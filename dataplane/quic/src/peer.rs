//! One connection and the channels on it.

use crate::{
    channel::{Channel, ChannelId, Event},
    settings::{FIRST_CHANNELS, MAX_SILENCE},
};
use bytes::{Buf, Bytes};
use quinn_proto::{Connection, ConnectionError, ConnectionHandle, Dir, StreamEvent, StreamId, VarInt};
use rustc_hash::FxHashMap;
use rustls::pki_types::CertificateDer;
use std::{
    collections::VecDeque,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_proto::Name;
use tailcast_trust::{Actor, ConnectionPermit, Holder};

/// Open channels on one connection.
const MAX_CHANNELS: u64 = 1 << 18;
/// By then QUIC has found out how large a datagram the path carries, to within this many bytes.
const PATH_SEARCH: Duration = Duration::from_secs(5);
const PATH_SLACK_BYTES: usize = 100;

/// A loop of another node.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Remote {
    pub address: SocketAddr,
    pub certificate: Arc<[u8]>,
    /// With credentials, the node must prove that it is of this cluster. `None` is the caller's own.
    pub cluster: Option<Name>,
}

/// Every channel of an endpoint, and the events that wait for their owners.
#[derive(Default)]
pub(crate) struct Channels {
    pub open: FxHashMap<ChannelId, Channel>,
    /// Why each channel's connection was lost, until its owner closes it.
    pub lost: FxHashMap<ChannelId, String>,
    pub events: VecDeque<Event>,
    count: u64,
}

impl Channels {
    pub fn next_id(&mut self) -> ChannelId {
        self.count += 1;
        ChannelId(self.count)
    }

    pub fn lose(&mut self, id: ChannelId, why: String) {
        if self.open.remove(&id).is_none_or(|channel| !channel.closing) {
            self.lost.insert(id, why);
            self.events.push_back(Event::Ready(id));
        }
    }
}

/// QUIC gives the alerts of TLS these codes (RFC 9001, section 4.8).
fn is_refusal_by_tls(error: &ConnectionError) -> bool {
    matches!(error, ConnectionError::TransportError(error) if (0x100..0x200).contains(&u64::from(error.code)))
}

pub(crate) struct Peer {
    pub handle: ConnectionHandle,
    pub connection: Connection,
    /// Set on connections that we made.
    pub dialed: Option<Remote>,
    streams: FxHashMap<StreamId, ChannelId>,
    /// Channels that wait for the handshake or for a larger allowance.
    pub unopened: VecDeque<ChannelId>,
    /// The deadline under which the endpoint's timers list this connection.
    pub timer: Option<Instant>,
    pub is_dirty: bool,
    pub heard_at: Instant,
    holder: Option<Arc<Holder>>,
    /// Why TLS has refused the peer, until that has been reported.
    pub refusal: Option<String>,
    /// When it last had a channel.
    pub used_at: Instant,
    /// It counts the connection against its client's quota.
    pub permit: Option<ConnectionPermit>,
    /// `None` once a narrow path has been reported.
    check_path_at: Option<Instant>,
}

impl Peer {
    pub fn new(
        handle: ConnectionHandle,
        connection: Connection,
        dialed: Option<Remote>,
        now: Instant,
    ) -> Self {
        Self {
            handle,
            connection,
            dialed,
            streams: FxHashMap::default(),
            unopened: VecDeque::new(),
            timer: None,
            is_dirty: false,
            heard_at: now,
            holder: None,
            refusal: None,
            used_at: now,
            permit: None,
            check_path_at: Some(now + PATH_SEARCH),
        }
    }

    pub fn holder(&mut self) -> Option<Arc<Holder>> {
        if self.holder.is_none() {
            let chain = self
                .connection
                .crypto_session()
                .peer_identity()?
                .downcast::<Vec<CertificateDer<'_>>>()
                .ok()?;
            self.holder = Holder::of(chain.first()?).map(Arc::new);
        }
        self.holder.clone()
    }

    pub fn actor(&mut self) -> Actor {
        // A certificate counts only once the handshake has proven its key.
        let is_proven =
            self.holder.is_some() || !(self.connection.is_handshaking() || self.connection.is_closed());
        Actor {
            holder: is_proven.then(|| self.holder()).flatten(),
            ..Actor::at(self.connection.remote_address().ip())
        }
    }

    /// Says once that QUIC has had to fall back to smaller datagrams than both ends take. It probes no larger ones.
    pub fn check_path(&mut self, max_datagram: usize, now: Instant) {
        let found = usize::from(self.connection.current_mtu());
        if self.dialed.is_some()
            && found + PATH_SLACK_BYTES < max_datagram
            && self.check_path_at.is_some_and(|at| now >= at)
            && self.connection.stats().path.lost_plpmtud_probes >= 6
        {
            self.check_path_at = None;
            tracing::warn!(
                "the path to {} drops large frames, so datagrams are cut to {found} bytes; raise its MTU, or lower `port.mtu`",
                self.connection.remote_address()
            );
        }
    }

    /// When `handle_timeout` must next run.
    pub fn deadline(&mut self) -> Option<Instant> {
        let silent_at = (!self.connection.is_closed()).then(|| self.heard_at + MAX_SILENCE);
        self.connection.poll_timeout().into_iter().chain(silent_at).min()
    }

    pub fn handle_timeout(&mut self, now: Instant, channels: &mut Channels) {
        self.timer = None;
        self.connection.handle_timeout(now);
        if now >= self.heard_at + MAX_SILENCE && !self.connection.is_closed() {
            self.connection.close(now, 0u8.into(), Bytes::new());
            self.lose_all(channels, &ConnectionError::TimedOut.to_string());
        }
    }

    pub fn is_unused(&self) -> bool {
        self.streams.is_empty() && self.unopened.is_empty()
    }

    /// Turns the connection's events into its channels' events.
    pub fn poll(&mut self, channels: &mut Channels) {
        while let Some(event) = self.connection.poll() {
            match event {
                quinn_proto::Event::Stream(StreamEvent::Opened { .. }) => self.accept(channels),
                quinn_proto::Event::Stream(
                    StreamEvent::Readable { id }
                    | StreamEvent::Writable { id }
                    | StreamEvent::Stopped { id, .. },
                ) => {
                    if let Some(&channel) = self.streams.get(&id) {
                        self.flush(channel, channels);
                        channels.events.push_back(Event::Ready(channel));
                    }
                }
                quinn_proto::Event::DatagramReceived => self.take_signals(channels),
                quinn_proto::Event::ConnectionLost { reason } => {
                    if self.dialed.is_none() && is_refusal_by_tls(&reason) {
                        self.refusal = Some(reason.to_string());
                    }
                    self.lose_all(channels, &reason.to_string());
                }
                _ => {}
            }
        }
        while !self.connection.is_handshaking()
            && let Some(&id) = self.unopened.front()
            && let Some(channel) = channels.open.get_mut(&id)
            && let Some(stream) = self.connection.streams().open(Dir::Bi)
        {
            channel.stream = Some(stream);
            self.unopened.pop_front();
            self.bind(stream, id);
            self.flush(id, channels);
        }
    }

    fn bind(&mut self, stream: StreamId, id: ChannelId) {
        let earlier = self.streams.insert(stream, id);
        assert!(earlier.is_none(), "violated: a QUIC stream carries one channel");
    }

    fn take_signals(&mut self, channels: &mut Channels) {
        while let Some(mut signal) = self.connection.datagrams().recv() {
            if let Some(stream) =
                signal.try_get_u64_le().ok().and_then(|stream| VarInt::from_u64(stream).ok())
                && let Some(id) = self.streams.get(&stream.into())
                && let Some(channel) = channels.open.get_mut(id)
            {
                channel.signal = Some(signal);
                channels.events.push_back(Event::Signal(*id));
            }
        }
    }

    pub fn lose_all(&mut self, channels: &mut Channels, why: &str) {
        for id in self.streams.drain().map(|(_, id)| id).chain(self.unopened.drain(..)) {
            channels.lose(id, why.to_owned());
        }
    }

    /// Ends one channel at once, with what it has queued. Its owner finds it lost.
    pub fn abort(&mut self, id: ChannelId, channels: &mut Channels, why: &str) {
        if let Some(stream) = channels.open.get(&id).and_then(|channel| channel.stream) {
            // These fail only if that half has already ended.
            let _ = self.connection.send_stream(stream).reset(0u8.into());
            let _ = self.connection.recv_stream(stream).stop(0u8.into());
            self.streams.remove(&stream);
            channels.lose(id, why.to_owned());
        }
    }

    fn accept(&mut self, channels: &mut Channels) {
        while let Some(stream) = self.connection.streams().accept(Dir::Bi) {
            let id = channels.next_id();
            channels.open.insert(id, Channel::new(self.handle, Some(stream)));
            channels.events.push_back(Event::Opened(id));
            self.bind(stream, id);
        }
        // QUIC keeps state for every stream that it allows, so a connection is allowed only a few beyond its use.
        let in_use = self.connection.streams().remote_open_streams(Dir::Bi);
        let wanted = (2 * in_use).clamp(FIRST_CHANNELS.into(), MAX_CHANNELS);
        if wanted > self.connection.max_concurrent_streams(Dir::Bi) {
            self.connection.set_max_concurrent_streams(Dir::Bi, (wanted as u32).into());
        }
    }

    /// Sends what a channel has queued, and ends it if its owner is done and nothing is left.
    pub fn flush(&mut self, id: ChannelId, channels: &mut Channels) {
        let Some(channel) = channels.open.get_mut(&id) else { return };
        channel.flush(&mut self.connection);
        if !channel.closing {
            return;
        }
        match channel.stream {
            Some(_) if channel.backlog > 0 => return,
            Some(stream) => {
                assert!(
                    channel.is_flushed(),
                    "violated: a channel ends only after all that was written to it"
                );
                // These fail only if that half has already ended. A half that the peer stopped needs a reset.
                if self.connection.send_stream(stream).finish().is_err() {
                    let _ = self.connection.send_stream(stream).reset(0u8.into());
                }
                let _ = self.connection.recv_stream(stream).stop(0u8.into());
                self.streams.remove(&stream);
            }
            None => self.unopened.retain(|other| *other != id),
        }
        channels.open.remove(&id);
    }
}
