//! Which reader runs next, and which wait for their shard to grow.

use crate::common::Timers;
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::{
    collections::VecDeque,
    hash::BuildHasher,
    net::SocketAddr,
    time::{Duration, Instant},
};
use tailcast_copy::Reader;
use tailcast_proto::ShardKey;
use tailcast_quic::ChannelId;

/// Each has its own queue, so that no number of range reads can delay a child cluster's feed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    Feed,
    Range,
}

impl Priority {
    pub fn of(reader: &Reader) -> Self {
        if reader.follows() { Self::Feed } else { Self::Range }
    }
}

#[derive(Default)]
struct Queues {
    feeds: VecDeque<ChannelId>,
    ranges: VecDeque<ChannelId>,
}

impl Queues {
    fn of(&mut self, priority: Priority) -> &mut VecDeque<ChannelId> {
        match priority {
            Priority::Feed => &mut self.feeds,
            Priority::Range => &mut self.ranges,
        }
    }
}

pub(super) struct Schedule {
    runnable: Queues,
    /// Readers that have sent all that their shard has.
    waiting: FxHashMap<ShardKey, Queues>,
    /// For streams whose feeds are not sent new bytes at once.
    polls: Timers,
    /// These give each shard of each node its own phase of polling.
    address: SocketAddr,
    began: Instant,
}

impl Schedule {
    pub fn new(address: SocketAddr, now: Instant) -> Self {
        Self {
            runnable: Queues::default(),
            waiting: FxHashMap::default(),
            polls: Timers::default(),
            address,
            began: now,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.polls.deadline()
    }

    pub fn make_runnable(&mut self, channel: ChannelId, priority: Priority) {
        self.runnable.of(priority).push_back(channel);
    }

    /// The channel may have been closed since it became runnable.
    pub fn next(&mut self, priority: Priority) -> Option<ChannelId> {
        self.runnable.of(priority).pop_front()
    }

    pub fn wait_for(&mut self, key: ShardKey, channel: ChannelId, priority: Priority) {
        self.waiting.entry(key).or_default().of(priority).push_back(channel);
    }

    pub fn waiting_ranges(&self, key: ShardKey) -> impl Iterator<Item = ChannelId> {
        self.waiting.get(&key).into_iter().flat_map(|waiting| &waiting.ranges).copied()
    }

    /// Lets the shard's range reads run now, and its feeds now or, with a `poll_period`, at its next poll.
    pub fn wake(&mut self, key: ShardKey, poll_period: Duration, now: Instant) {
        self.release(key, Priority::Range);
        if poll_period.is_zero() {
            return self.release(key, Priority::Feed);
        }
        let period = poll_period.as_nanos() as u64;
        let phase = FxBuildHasher.hash_one((key, self.address)) % period;
        let polls = ((now - self.began).as_nanos() as u64 + phase) / period + 1;
        self.polls.set(self.began + Duration::from_nanos(polls * period - phase), key);
    }

    pub fn handle_timers(&mut self, now: Instant) {
        while let Some(key) = self.polls.pop_expired(now) {
            self.release(key, Priority::Feed);
            self.release(key, Priority::Range);
        }
    }

    fn release(&mut self, key: ShardKey, priority: Priority) {
        if let Some(waiting) = self.waiting.get_mut(&key) {
            self.runnable.of(priority).append(waiting.of(priority));
        }
    }

    pub fn remove(&mut self, key: ShardKey, channel: ChannelId, priority: Priority) {
        if let Some(waiting) = self.waiting.get_mut(&key) {
            waiting.of(priority).retain(|other| *other != channel);
        }
    }

    pub fn remove_shard(&mut self, key: ShardKey) {
        self.waiting.remove(&key);
    }
}
