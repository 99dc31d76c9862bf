//! When each shard has its tick, for its heartbeat, its retention and its retries.
//!
//! A loop with many shards takes them a slice at a time and less often, so that ticks neither stall it nor fill it.

use crate::common::TICK;
use std::time::{Duration, Instant};
use tailcast_proto::ShardKey;

const SLICE_SHARDS: usize = 256;
/// Each shard lengthens a round to at least this much.
const TIME_PER_SHARD: Duration = Duration::from_micros(80);
/// A copy stays current even if one heartbeat is lost.
const LONGEST_PERIOD: Duration = Duration::from_millis(800);

pub(super) struct Ticks {
    /// Those that have yet to have their tick in this round.
    waiting: Vec<ShardKey>,
    period: Duration,
    between_slices: Duration,
    next_at: Instant,
}

impl Ticks {
    pub fn new(now: Instant) -> Self {
        Self { waiting: Vec::new(), period: TICK, between_slices: TICK, next_at: now }
    }

    pub fn deadline(&self) -> Instant {
        self.next_at
    }

    /// Between two ticks of one shard.
    pub fn period(&self) -> Duration {
        self.period
    }

    /// The shards whose tick it is, if it is time. `all` is used only when a round begins.
    pub fn poll(&mut self, all: impl Iterator<Item = ShardKey>, now: Instant) -> Option<Vec<ShardKey>> {
        if now < self.next_at {
            return None;
        }
        if self.waiting.is_empty() {
            self.waiting.extend(all);
            self.period = (TIME_PER_SHARD * self.waiting.len() as u32).clamp(TICK, LONGEST_PERIOD);
            self.between_slices = self.period / self.waiting.len().div_ceil(SLICE_SHARDS).max(1) as u32;
        }
        // A slice that is late does not put off the rest of its round.
        let is_last = self.waiting.len() <= SLICE_SHARDS;
        self.next_at = if is_last { now } else { self.next_at.max(now - TICK) } + self.between_slices;
        Some(self.waiting.split_off(self.waiting.len().saturating_sub(SLICE_SHARDS)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tailcast_proto::{ShardId, StreamId};

    #[test]
    fn each_shard_has_one_tick_a_period_and_many_have_a_longer_period() {
        for (count, period) in [(1, TICK), (1000, TICK), (10_000, LONGEST_PERIOD), (50_000, LONGEST_PERIOD)] {
            let all = || (0..count).map(|id| ShardKey { stream: StreamId(id), shard: ShardId(0) });
            let began = Instant::now();
            let mut ticks = Ticks::new(began);
            let mut ticked = Vec::new();
            while ticks.deadline() + Duration::from_millis(1) < began + period {
                let slice = ticks.poll(all(), ticks.deadline()).unwrap();
                assert!(slice.len() <= SLICE_SHARDS);
                ticked.extend(slice);
            }
            ticked.sort();
            assert!(ticked.into_iter().eq(all()), "of {count}");
        }
    }
}
