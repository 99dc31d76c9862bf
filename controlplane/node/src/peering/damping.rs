//! From the fate of each probe to whether a link counts as down. One that flaps must work for longer each time.

use std::time::{Duration, Instant};

/// Counted in rounds and not in time, so that a pause of our own is no outage.
const MISSES_TO_FAIL: u32 = 12;
/// While a link is down, this many in a row begin its wait anew.
const MISSES_TO_DOUBT: u32 = 4;
const FIRST_HOLD: Duration = Duration::from_secs(2);
const LONGEST_HOLD: Duration = Duration::from_secs(60);
/// A link that has been up this long is forgiven.
const STABLE: Duration = Duration::from_secs(300);

#[derive(Debug, Default)]
pub struct Damping {
    is_down: Option<bool>,
    misses: u32,
    works_since: Option<Instant>,
    /// When it last came back, and how long it had to work for that.
    back_at: Option<Instant>,
    hold: Duration,
}

impl Damping {
    /// `None` until the probes have shown either.
    pub fn is_down(&self) -> Option<bool> {
        self.is_down
    }

    pub fn round(&mut self, is_answered: bool, now: Instant) {
        self.misses = if is_answered { 0 } else { self.misses.saturating_add(1) };
        self.works_since =
            self.works_since.or(is_answered.then_some(now)).filter(|_| self.misses < MISSES_TO_DOUBT);
        match self.is_down {
            Some(true) if is_answered && self.works_since.is_some_and(|since| now - since >= self.hold) => {
                self.is_down = Some(false);
                self.back_at = Some(now);
            }
            None | Some(false) if self.misses >= MISSES_TO_FAIL => {
                let is_flap = self.back_at.is_some_and(|at| now - at < STABLE);
                self.is_down = Some(true);
                self.hold = if is_flap { LONGEST_HOLD.min(2 * self.hold) } else { FIRST_HOLD };
            }
            None if is_answered => self.is_down = Some(false),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdicts, without repeats, over an hour of four rounds a second.
    fn verdicts(works: impl Fn(u32) -> bool) -> Vec<bool> {
        let start = Instant::now();
        let mut damping = Damping::default();
        let mut round = |round: u32| {
            damping.round(works(round), start + Duration::from_millis(250) * round);
            damping.is_down
        };
        let mut verdicts: Vec<bool> = (0..14_400).filter_map(&mut round).collect();
        verdicts.dedup();
        verdicts
    }

    #[test]
    fn loss_is_no_outage_and_a_flapping_link_stays_down_until_it_is_steady() {
        assert_eq!(verdicts(|round| round % 8 == 0), [false]);
        let flapping = verdicts(|round| round / 40 % 2 == 0 || round > 14_000);
        assert_eq!(flapping, [false, true].repeat(4).into_iter().chain([false]).collect::<Vec<_>>());
    }
}
