//! What a loop tells the control plane about itself.

use crate::common::{Counters, Delays, ShardReport};
use hdrhistogram::Histogram;
use std::time::{Duration, Instant};
use tailcast_proto::StreamId;

pub struct Report {
    pub counters: Counters,
    /// From the start of a commit to the end of its sync.
    pub commit_micros: Histogram<u64>,
    pub commit_delays: Delays,
    /// From having bytes to publishing a head that covers them, for which a majority of their replicas must have them.
    pub cache_write_delays: Delays,
    /// From the source's stamp on the first record of each delta, to its arrival here.
    pub copy_delays: Vec<(StreamId, Delays)>,
    /// The same of every stream, asked for or not.
    pub all_copy_delays: Delays,
    /// The time of the turns that found work. A busy loop takes a whole core whatever this is.
    pub busy: Duration,
    pub uses_io_uring: bool,
    pub is_refilling: bool,
    pub connections: usize,
    pub cached_chunks: u64,
    pub pinned_slots: u64,
    pub shards: Vec<ShardReport>,
}

/// Adds up the turns that found work, without reading the clock a second time in each. Such a turn is followed by
/// the next at once, so the time between their beginnings is its length.
#[derive(Default)]
pub(crate) struct BusyTime {
    total: Duration,
    /// When the last turn began, if it found work.
    busy_since: Option<Instant>,
}

impl BusyTime {
    pub fn begin_turn(&mut self, now: Instant) {
        if let Some(since) = self.busy_since.take() {
            self.total += now - since;
        }
    }

    /// The turn that began at `began` found work.
    pub fn count_turn(&mut self, began: Instant) {
        self.busy_since = Some(began);
    }

    pub fn total(&self) -> Duration {
        self.total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_turns_that_found_work_count_as_busy() {
        let start = Instant::now();
        let mut busy = BusyTime::default();
        for (ms, found_work) in [(0, true), (3, false), (100, true), (104, true), (105, false), (500, false)]
        {
            let now = start + Duration::from_millis(ms);
            busy.begin_turn(now);
            if found_work {
                busy.count_turn(now);
            }
        }
        assert_eq!(busy.total(), Duration::from_millis(3 + 4 + 1));
    }
}
