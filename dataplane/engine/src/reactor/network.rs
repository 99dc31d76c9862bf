//! The QUIC endpoint, with the table of its channels' owners kept in step.

use crate::{
    common::{ChannelOwner, Channels},
    session::{AppendGate, Passage, Sessions},
};
use bytes::Bytes;
use std::time::{Duration, Instant};
use tailcast_proto::{
    ShardKey, StreamId,
    message::{Message, Refusal},
};
use tailcast_quic::{ChannelId, Closed, Endpoint, Event, Remote};
use tailcast_trust::{Denial, Holder};

pub(super) struct Network {
    endpoint: Endpoint,
    sessions: Sessions,
    gate: AppendGate,
    /// When this turn began.
    now: Instant,
    /// The last append that the gate has refused. One stands for all that a tick has.
    refused_append: Option<Denial>,
}

impl Network {
    pub fn new(endpoint: Endpoint, now: Instant) -> Self {
        Self {
            endpoint,
            sessions: Sessions::default(),
            gate: AppendGate::default(),
            now,
            refused_append: None,
        }
    }

    /// Runs the endpoint's timers, and digests what has arrived. Follow it with `next_event`.
    pub fn advance(&mut self, now: Instant) {
        self.now = now;
        self.endpoint.advance(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.endpoint.deadline().into_iter().chain(self.gate.deadline()).min()
    }

    pub fn gate(&self) -> &AppendGate {
        &self.gate
    }

    pub fn gate_mut(&mut self) -> &mut AppendGate {
        &mut self.gate
    }

    pub fn take_refused_append(&mut self) -> Option<Denial> {
        self.refused_append.take()
    }

    /// Aborts the channels that carry the stream to a peer, wherever `objection` gives a reason.
    pub fn abort_readers(&mut self, stream: StreamId, objection: impl Fn(&Holder) -> Option<String>) {
        for (channel, owner) in self.sessions.of_stream(stream) {
            let holder =
                matches!(owner, ChannelOwner::Reader(_)).then(|| self.endpoint.actor(channel).holder);
            if let Some(why) = holder.flatten().and_then(|holder| objection(&holder)) {
                self.endpoint.abort(channel, &why);
            }
        }
    }

    /// For datagrams, timers and credentials. Channels are opened and closed through [`Channels`].
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub fn endpoint_mut(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    pub fn next_event(&mut self) -> Option<Event> {
        let event = self.endpoint.next_event().or_else(|| self.gate.poll_due(self.now).map(Event::Ready))?;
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
        if let ChannelOwner::Producer(_) = owner
            && let Some(account) = self.endpoint.account(channel)
        {
            self.gate.add_producer(channel, account);
        }
    }

    fn read(&mut self, channel: ChannelId) -> Result<Option<Message>, Closed> {
        let passage = match self.gate.resume(channel, self.now) {
            Some(passage) => passage,
            None => match self.endpoint.read(channel)? {
                Some(Message::Append(append)) => self.gate.admit(channel, append, self.now),
                other => return Ok(other),
            },
        };
        match passage {
            Passage::Now(append) => Ok(Some(Message::Append(append))),
            Passage::Later => Ok(None),
            Passage::Refused(text) => {
                self.refused_append = Some(self.endpoint.actor(channel).denial("append", &text));
                self.endpoint.write(channel, Message::Refused { why: Refusal::Unavailable, text }.encode());
                Err(Closed::Finished)
            }
        }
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
        self.gate.remove(channel);
        self.endpoint.close(channel);
    }
}
