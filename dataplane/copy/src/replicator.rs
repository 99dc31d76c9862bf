//! Replicates an owned shard's chunks and head over the cluster's cache.
//!
//! The owner writes every chunk to its own cache first, and each other node is sent its share from there, at its own
//! pace, on its own ordered channel. So complete chunks go out in parallel, a partial chunk's versions arrive in
//! order, and a slow replica holds up no other and costs no memory. The published length follows the contiguous
//! chunks that a quorum has stored. A chunk that is evicted before it is sent is passed over: readers get it from the
//! files.

use crate::Shard;
use std::sync::Arc;
use tailcast_cache::CacheReader;
use tailcast_proto::{
    Head, Offset, ShardKey,
    message::{ChunkList, Message},
    placement::{Holders, Item, Placement},
};

/// Chunks that are looked at for one message.
const BATCH_CHUNKS: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
struct Link {
    /// The node has been sent its share of the bytes below this, and has confirmed its share below `stored`.
    sent: Offset,
    stored: Offset,
    told: Option<Head>,
    /// The length has waited for it too long, and does not until it confirms something.
    is_absent: bool,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Replicator {
    key: ShardKey,
    placement: Arc<Placement>,
    /// The owner's index among the members.
    me: Option<usize>,
    head_holders: Holders,
    links: Vec<Link>,
    published: Offset,
}

impl Replicator {
    /// A new placement needs a new replicator, which sends what is not yet published to its new replicas.
    pub fn new(key: ShardKey, placement: Arc<Placement>, me: Option<usize>, published: Offset) -> Self {
        let links = vec![
            Link { sent: published, stored: published, told: None, is_absent: false };
            placement.members.len()
        ];
        Self { key, head_holders: placement.holders(Item::head(key)), placement, me, links, published }
    }

    /// The other members.
    pub fn targets(&self) -> impl Iterator<Item = usize> + use<> {
        let me = self.me;
        (0..self.links.len()).filter(move |member| Some(*member) != me)
    }

    pub fn head_holders(&self) -> &Holders {
        &self.head_holders
    }

    pub fn published(&self) -> Offset {
        self.published
    }

    /// The shard's head, with the length as far as a quorum has come.
    pub fn head(&mut self, shard: &Shard, heartbeat: u64) -> Head {
        // After a jump the length waits for a mark in the live tail, where consumers can begin.
        if shard.latest.offset >= shard.floor {
            self.published = self.published.max(shard.floor);
        }
        let before = self.published;
        while (shard.floor..shard.end()).contains(&self.published) {
            let holders = self.placement.holders(Item::chunk(self.key, self.published.chunk()));
            let stored_on = |member: &usize| {
                if Some(*member) == self.me { shard.end() } else { self.links[*member].stored }
            };
            let mut stored: Vec<Offset> = holders.replicas.iter().map(stored_on).collect();
            stored.sort_unstable();
            let by_quorum = stored.get(stored.len() - holders.quorum()).copied().unwrap_or(shard.end());
            let present = holders.replicas.iter().filter(|member| !self.links[**member].is_absent);
            let reached = present
                .map(stored_on)
                .min()
                .unwrap_or_default()
                .max(by_quorum)
                .min(Offset::of_chunk(self.published.chunk() + 1));
            if reached <= self.published {
                break;
            }
            self.published = reached;
        }
        assert!(
            self.published == before || self.published <= shard.end(),
            "violated: a head never covers bytes that have not arrived"
        );
        Head {
            start: shard.log.start(),
            latest: shard.latest,
            cache_len: self.published,
            durable_len: shard.log.end(),
            placement: self.placement.digest(),
            heartbeat,
        }
    }

    /// The next chunks for `member`.
    pub fn next_chunks(&mut self, member: usize, shard: &Shard, cache: &CacheReader) -> Option<Message> {
        let link = &mut self.links[member];
        link.sent = link.sent.max(shard.floor);
        while link.sent < shard.end() {
            let first = link.sent.chunk();
            link.sent = shard.end().min(Offset::of_chunk(first + BATCH_CHUNKS));
            let is_replica = |chunk: &u64| {
                self.placement.holders(Item::chunk(self.key, *chunk)).replicas.contains(&member)
            };
            let share: Vec<u64> = (first..link.sent.chunks_below()).filter(is_replica).collect();
            if !share.is_empty() {
                let mut chunks = ChunkList::default();
                share.into_iter().for_each(|chunk| cache.copy_chunk(self.key.shard, chunk, &mut chunks));
                return Some(Message::Chunks { upto: link.sent, chunks });
            }
        }
        None
    }

    /// The head, if `member` holds it and has not been told. Earlier holders get it too, since readers with an old
    /// placement watch them, and learn from it that there is a new one.
    pub fn next_head(&mut self, member: usize, head: Head) -> Option<Message> {
        let is_holder = self.head_holders.all().any(|holder| holder == member);
        (is_holder && self.links[member].told.replace(head) != Some(head)).then_some(Message::Head(head))
    }

    pub fn stored(&mut self, member: usize, upto: Offset) {
        let link = &mut self.links[member];
        link.stored = link.stored.max(upto.min(link.sent));
        link.is_absent = false;
    }

    /// Stops waiting for the replicas that lack the next byte, which may be dead. One replica at least must still have
    /// it, and a reader that misses a chunk asks them all.
    pub fn pass_over_laggards(&mut self) {
        let holders = self.placement.holders(Item::chunk(self.key, self.published.chunk()));
        for member in holders.replicas.into_iter().filter(|member| Some(*member) != self.me) {
            self.links[member].is_absent |= self.links[member].stored <= self.published;
        }
    }

    /// The channel to `member` broke, so what it has not confirmed is sent again.
    pub fn rewind(&mut self, member: usize) {
        let link = &mut self.links[member];
        assert!(link.stored <= link.sent, "violated: a replica is credited only with what it was sent");
        link.sent = link.stored;
        link.told = None;
    }
}
