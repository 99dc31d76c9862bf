//! The owner of every open channel.

use crate::common::ChannelOwner;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::hash_map::Entry;
use tailcast_proto::{ShardKey, StreamId};
use tailcast_quic::ChannelId;

#[derive(Default)]
pub(crate) struct Sessions {
    owners: FxHashMap<ChannelId, ChannelOwner>,
    by_stream: FxHashMap<StreamId, FxHashSet<ChannelId>>,
}

impl Sessions {
    pub fn assign(&mut self, channel: ChannelId, owner: ChannelOwner) {
        self.remove(channel);
        self.owners.insert(channel, owner);
        if let Some(key) = shard_of(owner) {
            self.by_stream.entry(key.stream).or_default().insert(channel);
        }
    }

    pub fn remove(&mut self, channel: ChannelId) {
        if let Some(key) = self.owners.remove(&channel).and_then(shard_of)
            && let Entry::Occupied(mut channels) = self.by_stream.entry(key.stream)
            && channels.get_mut().remove(&channel)
            && channels.get().is_empty()
        {
            channels.remove();
        }
    }

    /// `None` once the channel has been closed.
    pub fn owner(&self, channel: ChannelId) -> Option<ChannelOwner> {
        self.owners.get(&channel).copied()
    }

    pub fn of_stream(&self, stream: StreamId) -> impl Iterator<Item = (ChannelId, ChannelOwner)> {
        self.by_stream.get(&stream).into_iter().flatten().map(|channel| (*channel, self.owners[channel]))
    }

    /// `owner` is one that names a shard.
    pub fn channels_of(&self, owner: ChannelOwner) -> impl Iterator<Item = ChannelId> {
        let candidates = shard_of(owner).into_iter().flat_map(|key| self.of_stream(key.stream));
        candidates.filter(move |(_, other)| *other == owner).map(|(channel, _)| channel)
    }

    /// Removes the channels that cannot go on once the loop no longer owns the shard. A replica's can, since any
    /// node caches a shard's chunks.
    pub fn remove_shard(&mut self, key: ShardKey) -> Vec<(ChannelId, ChannelOwner)> {
        self.remove_where(key.stream, |owner| owned_shard(owner) == Some(key))
    }

    /// Removes every channel of the stream.
    pub fn remove_stream(&mut self, stream: StreamId) -> Vec<(ChannelId, ChannelOwner)> {
        self.remove_where(stream, |_| true)
    }

    fn remove_where(
        &mut self,
        stream: StreamId,
        is_gone: impl Fn(ChannelOwner) -> bool,
    ) -> Vec<(ChannelId, ChannelOwner)> {
        let gone = Vec::from_iter(self.of_stream(stream).filter(|(_, owner)| is_gone(*owner)));
        gone.iter().for_each(|(channel, _)| self.remove(*channel));
        gone
    }
}

fn shard_of(owner: ChannelOwner) -> Option<ShardKey> {
    if let ChannelOwner::Replica(key) = owner { Some(key) } else { owned_shard(owner) }
}

fn owned_shard(owner: ChannelOwner) -> Option<ShardKey> {
    match owner {
        ChannelOwner::Producer(key) | ChannelOwner::Reader(key) | ChannelOwner::Shard(key) => Some(key),
        ChannelOwner::Nobody | ChannelOwner::Replica(_) | ChannelOwner::Refill => None,
    }
}
