//! The QUIC endpoint, with the table of its channels' owners kept in step.

use crate::{
    common::{ChannelOwner, Channels},
    session::Sessions,
};
use bytes::Bytes;
use std::time::{Duration, Instant};
use tailcast_proto::{ShardKey, StreamId, message::Message};
use tailcast_quic::{ChannelId, Closed, Endpoint, Event, Remote};

pub(super) struct Network {
    endpoint: Endpoint,
    sessions: Sessions,
}

impl Network {
    pub fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, sessions: Sessions::default() }
    }

    /// For datagrams, timers and credentials. Channels are opened and closed through [`Channels`].
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub fn endpoint_mut(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    pub fn next_event(&mut self) -> Option<Event> {
        let event = self.endpoint.next_event()?;
        if let Event::Opened(channel) = event {
            self.sessions.assign(channel, ChannelOwner::Nobody);
        }
        Some(event)
    }

    /// `None` once the channel has been closed.
    pub fn owner(&self, channel: ChannelId) -> Option<ChannelOwner> {
        self.sessions.owner(channel)
    }

    /// The channels that end with the ownership of the shard. The caller closes them.
    pub fn take_channels_of_shard(&mut self, key: ShardKey) -> Vec<(ChannelId, ChannelOwner)> {
        self.sessions.remove_shard(key)
    }

    /// The caller closes them.
    pub fn take_channels_of_stream(&mut self, stream: StreamId) -> Vec<(ChannelId, ChannelOwner)> {
        self.sessions.remove_stream(stream)
    }
}

impl Channels for Network {
    fn open(&mut self, now: Instant, remote: &Remote, first: &Message, owner: ChannelOwner) -> ChannelId {
        let channel = self.endpoint.open(now, remote, first);
        self.sessions.assign(channel, owner);
        channel
    }

    fn assign(&mut self, channel: ChannelId, owner: ChannelOwner) {
        self.sessions.assign(channel, owner);
    }

    fn read(&mut self, channel: ChannelId) -> Result<Option<Message>, Closed> {
        self.endpoint.read(channel)
    }

    fn write(&mut self, channel: ChannelId, bytes: Bytes) {
        self.endpoint.write(channel, bytes);
    }

    fn broadcast(&mut self, owner: ChannelOwner, bytes: Bytes) {
        self.sessions.channels_of(owner).for_each(|channel| self.endpoint.write(channel, bytes.clone()));
    }

    fn is_blocked(&self, channel: ChannelId) -> bool {
        self.endpoint.is_blocked(channel)
    }

    fn signal(&mut self, channel: ChannelId, signal: &[u8]) {
        self.endpoint.signal(channel, signal);
    }

    fn take_signal(&mut self, channel: ChannelId) -> Option<Bytes> {
        self.endpoint.take_signal(channel)
    }

    fn round_trip(&self, channel: ChannelId) -> Duration {
        self.endpoint.round_trip(channel)
    }

    fn close(&mut self, channel: ChannelId) {
        self.sessions.remove(channel);
        self.endpoint.close(channel);
    }
}
