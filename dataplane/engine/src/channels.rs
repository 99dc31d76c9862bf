//! What each channel is for, decided by its first message.

use crate::{ingest::Session, ranges::Range, turn::Loop};
use tailcast_proto::{
    ShardKey, StreamId,
    message::{Follow, Message, Refusal},
};
use tailcast_quic::{ChannelId, Closed, Event};

const NOT_HERE: &str = "the node does not serve this shard, or not yet";

pub(crate) enum Purpose {
    /// Its first message has not arrived.
    Unknown,
    Produce(Session),
    Read(Range),
    /// From the shard's owner, to our cache.
    Replica(ShardKey),
    /// Opened by us as the shard's owner, to its upstream or to a replica.
    Outgoing(ShardKey),
    /// Opened by us to refill our cache.
    Repair,
}

impl Purpose {
    /// The shard that we must own for the channel to go on.
    pub fn owned_shard(&self) -> Option<ShardKey> {
        match self {
            Self::Produce(Session { key, .. }) | Self::Read(Range { key, .. }) | Self::Outgoing(key) => {
                Some(*key)
            }
            Self::Unknown | Self::Replica(_) | Self::Repair => None,
        }
    }

    pub fn stream(&self) -> Option<StreamId> {
        if let Self::Replica(key) = self { Some(key.stream) } else { Some(self.owned_shard()?.stream) }
    }
}

impl Loop {
    pub fn serve_channels(&mut self) -> bool {
        let mut any = false;
        while let Some(event) = self.hub.next_event() {
            any = true;
            let (Event::Opened(channel) | Event::Ready(channel)) = event;
            if event == Event::Opened(channel) {
                self.channels.insert(channel, Purpose::Unknown);
            }
            self.serve(channel);
        }
        any
    }

    fn serve(&mut self, channel: ChannelId) {
        match self.channels.get(&channel) {
            Some(Purpose::Unknown) => self.greet(channel),
            Some(Purpose::Produce(_)) => self.take_appends(channel),
            Some(Purpose::Read(_)) => self.range_ready(channel),
            Some(Purpose::Replica(key)) => self.take_replicated(channel, *key),
            Some(Purpose::Outgoing(key)) => self.streams.mark_due(*key),
            Some(Purpose::Repair) => self.take_repair(channel),
            None => {}
        }
    }

    fn greet(&mut self, channel: ChannelId) {
        let Some(message) = self.next_message(channel) else { return };
        if let Err(why) = self.authorize(channel, &message) {
            self.counters.denied += 1;
            return self.refuse(channel, Refusal::Denied, &why);
        }
        match message {
            Message::Repair { key, stride, member, position } => {
                self.serve_repair(channel, key, stride, member, position)
            }
            Message::Replicate(key) if self.streams.lane(key).is_some() => {
                self.channels.insert(channel, Purpose::Replica(key));
                self.take_replicated(channel, key);
            }
            Message::Replicate(_) => self.refuse(channel, Refusal::Unavailable, NOT_HERE),
            Message::Follow(Follow { key, .. })
            | Message::Produce { key, .. }
            | Message::Read { key, .. }
            | Message::Locate { key, .. }
            | Message::Collect { key, .. }
            | Message::Stat(key) => self.greet_as_owner(channel, key, message),
            _ => self.refuse_malformed(channel),
        }
    }

    fn greet_as_owner(&mut self, channel: ChannelId, key: ShardKey, message: Message) {
        let is_for_bytes = matches!(message, Message::Follow(_) | Message::Read { .. });
        let Some((owned, _)) = self.streams.owned(key).filter(|(owned, _)| is_for_bytes || !owned.is_mirror)
        else {
            return self.refuse(channel, Refusal::Unavailable, NOT_HERE);
        };
        let answer = match message {
            Message::Produce { producer, .. } => return self.begin_session(channel, key, producer),
            Message::Read { from, to, is_copy, .. } => {
                return self.begin_range(channel, key, from..to, is_copy);
            }
            Message::Follow(follow) => return self.begin_following(channel, &follow),
            Message::Locate { target, .. } => return self.locate(channel, key, target),
            Message::Collect { before, .. }
                if owned.hop().is_none() && before <= owned.shard.latest.sequence =>
            {
                owned.collection.snapshot = owned.collection.snapshot.max(before);
                Message::Mark(owned.shard.log.start())
            }
            Message::Collect { .. } => {
                return self.refuse(
                    channel,
                    Refusal::Failed,
                    "only a source collects, and only records that it has",
                );
            }
            _ => Message::Head(owned.head),
        };
        self.answer(channel, &answer);
    }

    /// Ends a channel with its last message.
    pub fn answer(&mut self, channel: ChannelId, last: &Message) {
        self.hub.write(channel, last.encode());
        self.end(channel);
    }

    /// The next message of a channel that a peer opened. The channel is ended here if the peer is done or gone.
    pub fn next_message(&mut self, channel: ChannelId) -> Option<Message> {
        match self.hub.read(channel) {
            Ok(message) => return message,
            Err(Closed::Malformed) => self.refuse_malformed(channel),
            Err(Closed::Finished | Closed::Lost(_)) => self.end(channel),
        }
        None
    }

    pub fn refuse_malformed(&mut self, channel: ChannelId) {
        self.counters.malformed += 1;
        self.refuse(
            channel,
            Refusal::Failed,
            "the node cannot parse the request; use a client of its release or older",
        );
    }

    pub fn refuse(&mut self, channel: ChannelId, why: Refusal, text: &str) {
        self.answer(channel, &Message::Refused { why, text: text.to_owned() });
    }

    pub fn end(&mut self, channel: ChannelId) {
        if let Some(Purpose::Read(range)) = self.channels.remove(&channel)
            && let Some((owned, _)) = self.streams.owned(range.key)
        {
            owned.waiting.remove(channel);
            owned.followers.retain(|follower| *follower != channel);
        }
        self.hub.close(channel);
    }

    pub fn end_channels(&mut self, chosen: impl Fn(&Purpose) -> bool) {
        for (channel, purpose) in self.channels.extract_if(|_, purpose| chosen(purpose)).collect::<Vec<_>>() {
            match purpose {
                Purpose::Outgoing(_) => self.end(channel),
                _ => self.refuse(channel, Refusal::Unavailable, NOT_HERE),
            }
        }
    }
}
