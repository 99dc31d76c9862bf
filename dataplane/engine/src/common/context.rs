//! What the reactor lends a component for one call.

use super::{Channels, Cluster, Counters, WallClock};
use std::time::Instant;
use tailcast_proto::message::{Message, Refusal};
use tailcast_quic::{ChannelId, Closed};

pub(crate) struct Context<'a> {
    /// When this turn began.
    pub now: Instant,
    pub clock: WallClock,
    pub cluster: &'a Cluster,
    pub channels: &'a mut dyn Channels,
    pub counters: &'a mut Counters,
}

/// The channel has been closed, and its owner should forget it.
#[derive(Debug)]
pub(crate) struct Ended;

impl Context<'_> {
    /// The next message of a channel that a peer opened. The channel is closed here if the peer is done or gone.
    pub fn receive(&mut self, channel: ChannelId) -> Result<Option<Message>, Ended> {
        self.channels.read(channel).map_err(|closed| match closed {
            Closed::Malformed => self.refuse_malformed(channel),
            Closed::Finished | Closed::Lost(_) => self.close(channel),
        })
    }

    pub fn send(&mut self, channel: ChannelId, message: &Message) {
        self.channels.write(channel, message.encode());
    }

    pub fn close(&mut self, channel: ChannelId) -> Ended {
        self.channels.close(channel);
        Ended
    }

    /// Closes a channel after its last message.
    pub fn answer(&mut self, channel: ChannelId, last: &Message) -> Ended {
        self.send(channel, last);
        self.close(channel)
    }

    pub fn refuse(&mut self, channel: ChannelId, why: Refusal, text: &str) -> Ended {
        self.answer(channel, &Message::Refused { why, text: text.to_owned() })
    }

    pub fn refuse_malformed(&mut self, channel: ChannelId) -> Ended {
        self.counters.malformed += 1;
        let text = "the node cannot parse the request; use a client of its release or older";
        self.refuse(channel, Refusal::Failed, text)
    }

    /// Sends the peer to look for the shard's owner again.
    pub fn refuse_not_here(&mut self, channel: ChannelId) -> Ended {
        self.refuse(channel, Refusal::Unavailable, "the node does not serve this shard, or not yet")
    }
}
