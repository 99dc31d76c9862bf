//! What shards wait for that comes sooner than the next tick.

use crate::turn::Loop;
use std::{
    collections::BTreeSet,
    hash::BuildHasher,
    time::{Duration, Instant},
};
use tailcast_proto::ShardKey;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Alarm {
    /// Its readers look for new bytes, in a stream that asks for that.
    Poll,
    Quorum,
}

#[derive(Default)]
pub(crate) struct Alarms(BTreeSet<(Instant, ShardKey, Alarm)>);

impl Alarms {
    pub fn set(&mut self, at: Instant, key: ShardKey, alarm: Alarm) {
        self.0.insert((at, key, alarm));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.first().map(|(at, ..)| *at)
    }
}

impl Loop {
    /// Lets the readers that wait for the shard run: now, or at its next poll.
    pub fn release_readers(&mut self, key: ShardKey) {
        let every = self
            .streams
            .all
            .get(&key.stream)
            .map_or(0, |stream| u64::from(stream.policy.copy_every_ms) * 1_000_000);
        let Some((owned, _)) = self.streams.owned(key) else { return };
        if every == 0 {
            return self.runnable.append(&mut owned.waiting);
        }
        self.runnable.ranges.append(&mut owned.waiting.ranges);
        // Each shard of each node has its own phase.
        let phase = rustc_hash::FxBuildHasher.hash_one((key, self.port.address())) % every;
        let polls = ((self.now - self.began).as_nanos() as u64 + phase) / every + 1;
        self.alarms.set(self.began + Duration::from_nanos(polls * every - phase), key, Alarm::Poll);
    }

    pub fn ring_alarms(&mut self) {
        while self.alarms.deadline().is_some_and(|at| at <= self.now)
            && let Some((_, key, alarm)) = self.alarms.0.pop_first()
        {
            match (self.streams.owned(key), alarm) {
                (Some((owned, _)), Alarm::Poll) => self.runnable.append(&mut owned.waiting),
                _ => self.streams.mark_due(key),
            }
        }
    }
}
