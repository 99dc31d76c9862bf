//! The owner's side of the cluster's cache: a channel to each node that holds chunks, the head or the lease of a shard.

use super::head::HeadPublisher;
use crate::common::{ChannelOwner, Context, TICK};
use std::time::{Duration, Instant};
use tailcast_cache::CacheReader;
use tailcast_copy::{LeaseState, LeaseStatus, Replicator, Shard};
use tailcast_proto::{
    Head, Offset, ShardKey,
    lease::{Claim, Claimant, Lease},
    message::Message,
};
use tailcast_quic::ChannelId;

#[derive(Clone, Copy)]
enum Link {
    Unused,
    Open(ChannelId),
    Failed { retry_at: Instant },
}

/// What a writer's lease needs from this node's own replica, which no channel reaches.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum LeaseStep {
    Claim(Claim, Claimant),
    /// A successor has come, and the shard must be released.
    Lost,
}

/// The effects of one round of replication.
#[derive(Default)]
pub(super) struct Round {
    /// To be put in this node's own cache.
    pub head: Option<Head>,
    /// When the next round is due, if no replica answers first.
    pub timer: Option<Instant>,
    /// How long some bytes took from arriving to being covered by the head.
    pub write_delay: Option<Duration>,
    pub has_more: bool,
}

pub(super) struct ReplicationState {
    key: ShardKey,
    incarnation: u64,
    replicator: Replicator,
    /// By member.
    links: Vec<Link>,
    publisher: HeadPublisher,
    /// Only a copy that several nodes could write has one.
    lease: Option<LeaseState>,
    /// Exact, where the published head may trail in its durable length.
    head: Head,
    /// An end that the head does not cover yet, and since when.
    uncovered: Option<(Offset, Instant)>,
}

impl ReplicationState {
    /// `published` is how far the cluster's cache has the shard already.
    pub fn new(
        shard: &Shard,
        published: Offset,
        claimant: Option<Claimant>,
        incarnation: u64,
        cx: &Context<'_>,
    ) -> Self {
        let placement = cx.cluster.placement.clone();
        let mut replicator = Replicator::new(shard.key, placement, cx.cluster.me, published.min(shard.end()));
        Self {
            key: shard.key,
            incarnation,
            links: vec![Link::Unused; cx.cluster.nodes.len()],
            publisher: HeadPublisher::new(cx.now),
            lease: claimant.map(|claimant| LeaseState::new(claimant, replicator.head_holders())),
            head: replicator.head(shard, 0),
            uncovered: None,
            replicator,
        }
    }

    /// Starts afresh, by the current placement.
    pub fn restart(&mut self, cx: &mut Context<'_>) {
        self.open_channels().for_each(|channel| cx.channels.close(channel));
        let placement = cx.cluster.placement.clone();
        self.replicator = Replicator::new(self.key, placement, cx.cluster.me, self.replicator.published());
        self.links = vec![Link::Unused; cx.cluster.nodes.len()];
        self.publisher = HeadPublisher::new(cx.now);
        if let Some(lease) = &mut self.lease {
            lease.place(self.replicator.head_holders());
        }
    }

    fn open_channels(&self) -> impl Iterator<Item = ChannelId> {
        self.links
            .iter()
            .filter_map(|link| if let Link::Open(channel) = link { Some(*channel) } else { None })
    }

    pub fn head(&self) -> Head {
        self.head
    }

    /// Whether other nodes may write the shard too.
    pub fn has_lease(&self) -> bool {
        self.lease.is_some()
    }

    pub fn awaits_lease(&self) -> bool {
        self.lease.as_ref().is_some_and(|lease| lease.status() != LeaseStatus::Held)
    }

    /// Whether time alone can give it something to do.
    pub fn needs_tick(&self, now: Instant) -> bool {
        self.publisher.published() != Some(self.head)
            || self.publisher.needs_refresh(now)
            || self.links.iter().any(|link| matches!(link, Link::Failed { .. }))
            || self.lease.as_ref().is_some_and(|lease| !lease.is_granted_by_all())
    }

    pub fn note_growth(&mut self, end: Offset, now: Instant) {
        self.uncovered.get_or_insert((end, now));
    }

    /// Takes the replicas' confirmations and leases.
    pub fn receive(&mut self, cx: &mut Context<'_>) -> Option<LeaseStep> {
        self.replicator.targets().for_each(|member| self.receive_from(member, cx));
        let lease = self.lease.as_mut()?;
        if lease.status() == LeaseStatus::Lost {
            return Some(LeaseStep::Lost);
        }
        Some(LeaseStep::Claim(lease.next_claim(cx.cluster.me?, cx.now)?, lease.claimant))
    }

    fn receive_from(&mut self, member: usize, cx: &mut Context<'_>) {
        let Link::Open(channel) = self.links[member] else { return };
        loop {
            match cx.channels.read(channel) {
                Ok(None) => return,
                Ok(Some(Message::Stored(upto))) => self.replicator.stored(member, upto),
                Ok(Some(Message::Lease(lease))) => _ = self.handle_lease(member, lease, cx.now),
                _ => break,
            }
        }
        if let Some(lease) = &mut self.lease {
            lease.rewind(member);
        }
        self.replicator.rewind(member);
        self.links[member] = Link::Failed { retry_at: cx.now + TICK / 2 };
        cx.close(channel);
    }

    /// Returns whether the shard is written under such a lease.
    pub fn handle_lease(&mut self, member: usize, lease: Lease, now: Instant) -> bool {
        self.lease.as_mut().map(|state| state.hear(member, lease, now)).is_some()
    }

    /// Tells the other replicas that the lease is free, which saves a successor the wait to seize it. Returns who
    /// held it.
    pub fn release_lease(&self, cx: &mut Context<'_>) -> Option<Claimant> {
        let claimant = self.lease.as_ref()?.claimant;
        self.open_channels().for_each(|channel| cx.send(channel, &Message::Claim(Claim::Release, claimant)));
        Some(claimant)
    }

    /// Moves the head as far as the replicas allow, and sends them what is new.
    pub fn replicate(
        &mut self,
        shard: &Shard,
        cache: &CacheReader,
        heartbeat: u64,
        cx: &mut Context<'_>,
    ) -> Round {
        if self.publisher.needs_refresh(cx.now) {
            self.restart(cx);
            return Round { has_more: true, ..Round::default() };
        }
        self.head = self.publisher.advance(&mut self.replicator, shard, heartbeat, cx.now);
        let covered = self.uncovered.take_if(|(end, _)| *end <= self.head.cache_len);
        let mut round = Round {
            head: self.publisher.publish(self.head, cx.now),
            timer: self.publisher.poll_timer(cx.now),
            write_delay: covered.map(|(_, since)| cx.now - since),
            has_more: false,
        };
        for member in self.replicator.targets() {
            round.has_more |= self.send_to(member, shard, cache, cx);
        }
        round
    }

    /// Returns whether the member has more chunks to come.
    fn send_to(&mut self, member: usize, shard: &Shard, cache: &CacheReader, cx: &mut Context<'_>) -> bool {
        let open = match self.links[member] {
            Link::Open(channel) if cx.channels.is_blocked(channel) => return false,
            Link::Open(channel) => Some(channel),
            Link::Failed { retry_at } if cx.now < retry_at => return false,
            Link::Failed { .. } | Link::Unused => None,
        };
        let chunks = self.replicator.next_chunks(member, shard, cache);
        let head = self.publisher.published().and_then(|head| self.replicator.next_head(member, head));
        let claim = self
            .lease
            .as_mut()
            .and_then(|lease| Some(Message::Claim(lease.next_claim(member, cx.now)?, lease.claimant)));
        if claim.is_none() && chunks.is_none() && head.is_none() {
            self.links[member] = open.map_or(Link::Unused, Link::Open);
            return false;
        }
        let channel = open.unwrap_or_else(|| {
            let remote = cx.cluster.remote(member, self.key);
            let request = Message::Replicate(cx.cluster.key_at(member, self.key, self.incarnation));
            cx.channels.open(cx.now, &remote, &request, ChannelOwner::Shard(self.key))
        });
        self.links[member] = Link::Open(channel);
        let has_more = matches!(&chunks, Some(Message::Chunks { upto, .. }) if *upto < shard.end());
        [claim, chunks, head].iter().flatten().for_each(|message| cx.send(channel, message));
        has_more
    }
}
