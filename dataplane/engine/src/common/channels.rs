//! The QUIC endpoint as components borrow it.

use bytes::Bytes;
use std::time::{Duration, Instant};
use tailcast_proto::{ShardKey, message::Message};
use tailcast_quic::{ChannelId, Closed, Remote};

/// Who is told when a channel is ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChannelOwner {
    /// A peer opened it, and no component has taken it.
    Nobody,
    /// It brings a producer's appends to a source shard.
    Producer(ShardKey),
    /// It carries a shard's bytes to a child cluster or a consumer.
    Reader(ShardKey),
    /// It brings chunks and heads from the shard's owner to our cache.
    Replica(ShardKey),
    /// We opened it as the shard's owner, to its upstream or to a replica.
    Shard(ShardKey),
    /// We opened it to refill our cache.
    Refill,
}

/// The methods that [`tailcast_quic::Endpoint`] also has behave as they do there.
pub(crate) trait Channels {
    fn open(&mut self, now: Instant, remote: &Remote, first: &Message, owner: ChannelOwner) -> ChannelId;
    /// Takes a channel that a peer opened.
    fn assign(&mut self, channel: ChannelId, owner: ChannelOwner);
    fn read(&mut self, channel: ChannelId) -> Result<Option<Message>, Closed>;
    fn write(&mut self, channel: ChannelId, bytes: Bytes);
    /// Writes to every channel that `owner` has.
    fn broadcast(&mut self, owner: ChannelOwner, bytes: Bytes);
    fn is_blocked(&self, channel: ChannelId) -> bool;
    fn signal(&mut self, channel: ChannelId, signal: &[u8]);
    fn take_signal(&mut self, channel: ChannelId) -> Option<Bytes>;
    fn round_trip(&self, channel: ChannelId) -> Duration;
    fn close(&mut self, channel: ChannelId);
}
