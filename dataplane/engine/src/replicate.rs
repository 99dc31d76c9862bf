//! The owner's side of the cluster's cache: a channel to each node that holds chunks or the head of the shard.

use crate::{
    Cluster,
    alarms::Alarm,
    channels::Purpose,
    stream::Owned,
    turn::{Loop, TICK},
};
use std::time::{Duration, Instant};
use tailcast_copy::{Replicator, Shard};
use tailcast_proto::{Head, Offset, ShardKey, message::Message};
use tailcast_quic::ChannelId;

/// The head of an idle shard is written again this often, well within its lifetime.
const REFRESH: Duration = Duration::from_secs(3600);
/// How long a head waits for a majority of a chunk's replicas. Gossip takes seconds to find that they are dead.
const QUORUM_WAIT: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
enum Link {
    Unused,
    Open(ChannelId),
    Failed { retry_at: Instant },
}

pub(crate) struct Spread {
    pub replicator: Replicator,
    /// By member.
    links: Vec<Link>,
    /// The head that the cache has been given, and when.
    announced: Option<Head>,
    announced_at: Instant,
    /// Since when the length has had bytes to cover and has not moved.
    stuck_since: Option<Instant>,
    look_again_at: Instant,
}

impl Spread {
    pub fn new(key: ShardKey, cluster: &Cluster, published: Offset, now: Instant) -> Self {
        let replicator = Replicator::new(key, cluster.placement.clone(), cluster.me, published);
        Self {
            replicator,
            links: vec![Link::Unused; cluster.nodes.len()],
            announced: None,
            announced_at: now,
            stuck_since: None,
            look_again_at: now,
        }
    }

    pub fn needs_tick(&self, head: Head) -> bool {
        self.announced != Some(head) || self.links.iter().any(|link| matches!(link, Link::Failed { .. }))
    }

    pub fn channels(&self) -> impl Iterator<Item = ChannelId> {
        self.links
            .iter()
            .filter_map(|link| if let Link::Open(channel) = link { Some(*channel) } else { None })
    }

    pub fn is_old(&self, now: Instant) -> bool {
        now - self.announced_at > REFRESH
    }

    /// The head that the replicas allow, less those that have held it up for `QUORUM_WAIT`.
    fn advance(&mut self, shard: &Shard, beat: u64, now: Instant) -> Head {
        let published = self.replicator.published();
        let mut head = self.replicator.head(shard, beat);
        if head.cache_len > published || head.cache_len >= shard.end() {
            self.stuck_since = None;
        }
        if head.cache_len < shard.end() && now >= *self.stuck_since.get_or_insert(now) + QUORUM_WAIT {
            self.replicator.pass_over_laggards();
            head = self.replicator.head(shard, beat);
            self.stuck_since = (head.cache_len < shard.end()).then_some(now);
        }
        head
    }

    /// When to look at a stuck head again, unless an alarm is set already.
    fn next_alarm(&mut self, now: Instant) -> Option<Instant> {
        let since = self.stuck_since.filter(|_| self.look_again_at <= now)?;
        self.look_again_at = since + QUORUM_WAIT;
        Some(self.look_again_at)
    }

    /// Whether to publish `head` now. One that has only a new durable length waits a little, since the cached length
    /// usually follows at once, and consumers would be woken twice.
    fn announce(&mut self, head: Head, now: Instant) -> bool {
        let is_due = self.announced.is_none_or(|announced| {
            announced.cache_len != head.cache_len || (announced != head && now - self.announced_at >= TICK)
        });
        if is_due {
            (self.announced, self.announced_at) = (Some(head), now);
        }
        is_due
    }
}

impl Loop {
    /// Starts the shard's replication afresh, by the current placement.
    pub fn respread(&mut self, key: ShardKey) {
        let Some((Owned { spread, tenancy, .. }, _)) = self.streams.owned(key) else { return };
        let fresh = Spread::new(key, &self.cluster, spread.replicator.published(), self.now);
        tenancy.iter_mut().for_each(|tenancy| tenancy.place(fresh.replicator.head_holders()));
        std::mem::replace(spread, fresh).channels().for_each(|channel| self.end(channel));
        self.streams.mark_due(key);
    }

    /// Takes the replicas' confirmations and leases.
    pub fn hear_replicas(&mut self, key: ShardKey) {
        let Some((Owned { spread, .. }, _)) = self.streams.owned(key) else { return };
        spread.replicator.targets().for_each(|member| self.take_confirmations(key, member));
    }

    /// Publishes the head, and sends what is new.
    pub fn replicate(&mut self, key: ShardKey) {
        let Some((Owned { spread, shard, head, beat, unpublished, .. }, _)) = self.streams.owned(key) else {
            return;
        };
        if spread.is_old(self.now) {
            return self.respread(key);
        }
        let targets = spread.replicator.targets();
        *head = spread.advance(shard, *beat, self.now);
        if let Some(at) = spread.next_alarm(self.now) {
            self.alarms.set(at, key, Alarm::Quorum);
        }
        if let Some((_, since)) = unpublished.take_if(|(end, _)| *end <= head.cache_len) {
            self.cache_write_delays.record(self.now - since);
        }
        if let head = *head
            && spread.announce(head, self.now)
        {
            self.streams.put_head(key, head, self.now);
        }
        targets.for_each(|member| self.send_share(key, member));
    }

    fn take_confirmations(&mut self, key: ShardKey, member: usize) {
        let Some((Owned { spread, tenancy, .. }, _)) = self.streams.owned(key) else { return };
        let Link::Open(channel) = spread.links[member] else { return };
        loop {
            match self.hub.read(channel) {
                Ok(None) => return,
                Ok(Some(Message::Stored(upto))) => spread.replicator.stored(member, upto),
                Ok(Some(Message::Lease(lease))) => {
                    tenancy.iter_mut().for_each(|tenancy| tenancy.hear(member, lease, self.now))
                }
                _ => break,
            }
        }
        tenancy.iter_mut().for_each(|tenancy| tenancy.rewind(member));
        spread.replicator.rewind(member);
        spread.links[member] = Link::Failed { retry_at: self.now + TICK / 2 };
        self.end(channel);
    }

    fn send_share(&mut self, key: ShardKey, member: usize) {
        let Some((Owned { spread, shard, tenancy, .. }, lane)) = self.streams.owned(key) else { return };
        let open = match spread.links[member] {
            Link::Open(channel) if self.hub.is_blocked(channel) => return,
            Link::Open(channel) => Some(channel),
            Link::Failed { retry_at } if self.now < retry_at => return,
            Link::Failed { .. } | Link::Unused => None,
        };
        let chunks = spread.replicator.next_chunks(member, shard, lane.reader());
        let head = spread.announced.and_then(|head| spread.replicator.next_head(member, head));
        let claim = tenancy.as_mut().and_then(|tenancy| {
            Some(Message::Claim(tenancy.next_claim(member, self.now)?, tenancy.claimant))
        });
        if claim.is_none() && chunks.is_none() && head.is_none() {
            spread.links[member] = open.map_or(Link::Unused, Link::Open);
            return;
        }
        let channel = open.unwrap_or_else(|| {
            let channel =
                self.hub.open(self.now, &self.cluster.remote(member, key), &Message::Replicate(key));
            self.channels.insert(channel, Purpose::Outgoing(key));
            channel
        });
        spread.links[member] = Link::Open(channel);
        let has_more = matches!(&chunks, Some(Message::Chunks { upto, .. }) if *upto < shard.end());
        [claim, chunks, head]
            .into_iter()
            .flatten()
            .for_each(|message| self.hub.write(channel, message.encode()));
        if has_more {
            self.streams.mark_due(key);
        }
    }
}
