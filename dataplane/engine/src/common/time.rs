//! The wall clock, timers, and the periods that several components use.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant, SystemTime},
};
use tailcast_proto::{ShardKey, Time};

/// The period of expiry, heartbeats and retries.
pub(crate) const TICK: Duration = Duration::from_millis(200);
/// A copy that is staler than this is not current.
pub const STALE: Duration = Duration::from_secs(2);

/// Read only where a time is stored or sent. Deadlines use the turn's [`Instant`].
#[derive(Clone, Copy)]
pub(crate) enum WallClock {
    System,
    Simulated(Time),
}

impl WallClock {
    pub fn time(self) -> Time {
        match self {
            Self::System => SystemTime::now().into(),
            Self::Simulated(time) => time,
        }
    }

    pub fn second(self) -> u64 {
        self.time().0 / 1_000_000_000
    }
}

/// Times at which shards need attention that come sooner than the next tick.
#[derive(Default)]
pub(crate) struct Timers(BTreeSet<(Instant, ShardKey)>);

impl Timers {
    pub fn set(&mut self, at: Instant, key: ShardKey) {
        self.0.insert((at, key));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.first().map(|(at, _)| *at)
    }

    pub fn pop_expired(&mut self, now: Instant) -> Option<ShardKey> {
        self.deadline().filter(|at| *at <= now)?;
        self.0.pop_first().map(|(_, key)| key)
    }
}
