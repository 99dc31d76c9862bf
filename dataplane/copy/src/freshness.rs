//! How current a copy is, by the source's heartbeats.
//!
//! Each says how long the shard was at one moment. The copy is as current as the newest moment whose length it has
//! reached, so its staleness grows both when records fall behind and when heartbeats stop.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tailcast_proto::Offset;

/// Beyond this every second one is dropped, which can only overstate staleness.
const MAX_UNREACHED: usize = 64;

#[derive(Debug, Default)]
pub struct Freshness {
    newest: Option<(Offset, Instant)>,
    unreached: VecDeque<(Offset, Instant)>,
    current_at: Option<Instant>,
}

impl Freshness {
    /// The source's shard ended at `end` at time `at`.
    pub fn hear(&mut self, end: Offset, at: Instant) {
        if self.newest.is_some_and(|(_, newest)| at <= newest) {
            return;
        }
        // A new or restored source may be shorter than the last one was.
        self.unreached.retain(|(earlier, _)| *earlier <= end);
        if self.unreached.len() == MAX_UNREACHED {
            self.unreached = self.unreached.iter().copied().step_by(2).collect();
        }
        self.unreached.push_back(*self.newest.insert((end, at)));
    }

    /// The copy has come this far.
    pub fn reach(&mut self, end: Offset) {
        while let Some((_, at)) = self.unreached.pop_front_if(|(wanted, _)| *wanted <= end) {
            self.current_at = Some(at);
        }
    }

    /// The end of the source's shard as last heard, and how long ago that was.
    pub fn source(&self, now: Instant) -> Option<(Offset, Duration)> {
        self.newest.map(|(end, at)| (end, now - at))
    }

    pub fn staleness(&self, now: Instant) -> Option<Duration> {
        self.current_at.map(|at| now - at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn staleness_is_never_understated_and_grows_without_heartbeats() {
        let start = Instant::now();
        let mut freshness = Freshness::default();
        let at = |second| start + Duration::from_secs(second);
        assert_eq!(freshness.staleness(start), None);
        for second in 0..1000 {
            freshness.hear(Offset(10 * second), at(second));
            freshness.reach(Offset(5 * second));
            let staleness = freshness.staleness(at(second)).unwrap().as_secs();
            assert!((second - second / 2..=second).contains(&staleness), "{staleness} at {second}");
        }
        freshness.reach(Offset(10_000));
        assert_eq!([999, 1099].map(|second| freshness.staleness(at(second)).unwrap().as_secs()), [0, 100]);
    }
}
