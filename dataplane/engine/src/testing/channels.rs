//! Channels whose other ends a test plays.

use crate::common::{ChannelOwner, Channels};
use bytes::{Bytes, BytesMut};
use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};
use tailcast_proto::message::Message;
use tailcast_quic::{ChannelId, Closed, Remote};

#[derive(Default)]
pub struct FakeChannel {
    pub owner: Option<ChannelOwner>,
    /// Set if the component opened it.
    pub remote: Option<Remote>,
    pub incoming: VecDeque<Result<Message, Closed>>,
    pub incoming_signal: Option<Bytes>,
    pub sent_signals: Vec<Vec<u8>>,
    pub is_blocked: bool,
    pub is_closed: bool,
    written: BytesMut,
}

#[derive(Default)]
pub struct FakeChannels {
    all: HashMap<ChannelId, FakeChannel>,
    opened: VecDeque<ChannelId>,
}

impl FakeChannels {
    /// A channel that a peer has opened.
    pub fn accept(&mut self) -> ChannelId {
        let channel = ChannelId::new(self.all.len() as u64);
        self.all.insert(channel, FakeChannel::default());
        channel
    }

    pub fn get(&mut self, channel: ChannelId) -> &mut FakeChannel {
        self.all.get_mut(&channel).expect("the channel exists")
    }

    /// The next channel that the component has opened.
    pub fn next_opened(&mut self) -> Option<ChannelId> {
        self.opened.pop_front()
    }

    pub fn deliver(&mut self, channel: ChannelId, message: Message) {
        self.get(channel).incoming.push_back(Ok(message));
    }

    /// What the component has written since the last call.
    pub fn take_sent(&mut self, channel: ChannelId) -> Vec<Message> {
        let written = &mut self.get(channel).written;
        std::iter::from_fn(|| Message::take(written).unwrap()).collect()
    }
}

impl Channels for FakeChannels {
    fn open(&mut self, _: Instant, remote: &Remote, first: &Message, owner: ChannelOwner) -> ChannelId {
        let channel = self.accept();
        self.get(channel).remote = Some(remote.clone());
        self.assign(channel, owner);
        self.write(channel, first.encode());
        self.opened.push_back(channel);
        channel
    }

    fn assign(&mut self, channel: ChannelId, owner: ChannelOwner) {
        self.get(channel).owner = Some(owner);
    }

    fn read(&mut self, channel: ChannelId) -> Result<Option<Message>, Closed> {
        assert!(!self.get(channel).is_closed, "a closed channel is read");
        self.get(channel).incoming.pop_front().transpose()
    }

    fn write(&mut self, channel: ChannelId, bytes: Bytes) {
        assert!(!self.get(channel).is_closed, "a closed channel is written");
        self.get(channel).written.extend(bytes);
    }

    fn broadcast(&mut self, owner: ChannelOwner, bytes: Bytes) {
        let owned =
            self.all.values_mut().filter(|channel| channel.owner == Some(owner) && !channel.is_closed);
        owned.for_each(|channel| channel.written.extend_from_slice(&bytes));
    }

    fn is_blocked(&self, channel: ChannelId) -> bool {
        self.all[&channel].is_blocked
    }

    fn signal(&mut self, channel: ChannelId, signal: &[u8]) {
        assert!(!self.get(channel).is_closed, "a closed channel is signalled");
        self.get(channel).sent_signals.push(signal.into());
    }

    fn take_signal(&mut self, channel: ChannelId) -> Option<Bytes> {
        self.get(channel).incoming_signal.take()
    }

    fn round_trip(&self, _: ChannelId) -> Duration {
        Duration::ZERO
    }

    fn close(&mut self, channel: ChannelId) {
        self.get(channel).is_closed = true;
    }
}
