//! What each channel is for, decided by its first message.

use crate::{ingest::Session, ranges::Range, turn::Loop};
use tailcast_proto::{
    ShardKey, StreamId,
    message::{Message, Refusal},
};
use tailcast_quic::{ChannelId, Closed, Event};

const NOT_HERE: &str = "the node does not serve this shard";

pub(crate) enum Purpose {
    /// Its first message has not arrived.
    Unknown,
    Produce(Session),
    Read(Range),
    /// Opened by us, for a copy.
    Upstream(ShardKey),
}

impl Purpose {
    fn key(&self) -> Option<ShardKey> {
        match self {
            Self::Unknown => None,
            Self::Produce(Session { key, .. }) | Self::Read(Range { key, .. }) | Self::Upstream(key) => {
                Some(*key)
            }
        }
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
            Some(Purpose::Upstream(key)) => self.streams.mark_due(*key),
            None => {}
        }
    }

    fn greet(&mut self, channel: ChannelId) {
        let Some(message) = self.next_message(channel) else { return };
        let (Message::Produce { key, .. } | Message::Read { key, .. } | Message::Locate { key, .. }) =
            message
        else {
            return self.refuse_malformed(channel);
        };
        let Some((owned, _)) = self.streams.owned(key) else {
            return self.refuse(channel, Refusal::Unavailable, NOT_HERE);
        };
        match message {
            Message::Produce { producer, .. } => self.begin_session(channel, key, producer),
            Message::Read { from, to, .. } => self.begin_range(channel, key, from, to),
            Message::Locate { target, .. } => {
                self.hub.write(channel, Message::Mark(owned.shard.log.locate(target)).encode());
                self.end(channel);
            }
            _ => {}
        }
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
        self.hub.write(channel, Message::Refused { why, text: text.to_owned() }.encode());
        self.end(channel);
    }

    pub fn end(&mut self, channel: ChannelId) {
        if let Some(Purpose::Read(range)) = self.channels.remove(&channel)
            && let Some((owned, _)) = self.streams.owned(range.key)
        {
            owned.waiting.retain(|waiting| *waiting != channel);
        }
        self.hub.close(channel);
    }

    pub fn end_channels_of(&mut self, stream: StreamId) {
        let of_stream =
            self.channels.extract_if(|_, purpose| purpose.key().is_some_and(|key| key.stream == stream));
        for (channel, purpose) in of_stream.collect::<Vec<_>>() {
            match purpose {
                Purpose::Upstream(_) => self.end(channel),
                _ => self.refuse(channel, Refusal::Unavailable, NOT_HERE),
            }
        }
    }
}
