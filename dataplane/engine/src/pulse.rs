//! Heartbeats: from the source down the tree, and from each owner to its cluster's consumers.

use crate::{
    stream::{Owned, Role},
    turn::{Loop, TICK},
};
use std::time::{Duration, Instant};
use tailcast_proto::{Pulse, ShardKey, message::Message};
use tailcast_quic::Hub;

/// A copy that is staler than this is not current.
pub const STALE: Duration = Duration::from_secs(2);

impl Owned {
    pub fn pulse(&self, now: Instant) -> Pulse {
        let (version, source) = match &self.role {
            Role::Source(_) => (u64::MAX, Some((self.shard.end(), Duration::ZERO))),
            Role::Copy(hop) => (hop.version(), hop.freshness.source(now)),
        };
        Pulse { version, source, start: self.shard.log.start().offset, durable_len: self.shard.log.end() }
    }

    pub fn staleness(&self, now: Instant) -> Option<Duration> {
        self.hop().map_or(Some(Duration::ZERO), |hop| hop.freshness.staleness(now))
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        self.staleness(now).is_some_and(|staleness| staleness <= STALE)
    }

    pub fn send_pulse(&mut self, hub: &mut Hub, now: Instant) {
        if self.followers.is_empty() {
            return;
        }
        let mut signal = Vec::new();
        self.pulse(now).put(&mut signal);
        self.followers.iter().for_each(|channel| hub.signal(*channel, &signal));
        self.pulsed_at = now;
    }
}

impl Loop {
    /// Runs each tick. A relay passes pulses on as they come, and sends its own only while none do.
    pub fn beat(&mut self) {
        let (now, second) = (self.now, self.time().0 / 1_000_000_000);
        let (is_new_second, mut due) =
            (std::mem::replace(&mut self.second, second) != second, Vec::<ShardKey>::new());
        for owned in self.streams.all.values_mut().flat_map(|stream| stream.shards.values_mut()) {
            if owned.hop().is_none() || now - owned.pulsed_at >= 2 * TICK {
                owned.send_pulse(&mut self.hub, now);
            }
            // A range may lie in history that takes long to arrive, and its reader would give up on silence.
            for channel in owned.waiting.ranges.iter().filter(|_| is_new_second) {
                self.hub.write(*channel, Message::Mark(owned.shard.latest).encode());
            }
            if owned.beat != second && owned.is_fresh(now) {
                owned.beat = second;
                due.push(owned.shard.key);
            }
        }
        due.into_iter().for_each(|key| self.streams.mark_due(key));
    }
}
