//! When to announce our address, in case peers and switches remember it elsewhere.

use std::time::{Duration, Instant};

/// A switch may drop what comes just after a link is up.
const TIMES: u8 = 3;
const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Announcer {
    times_up: u64,
    left: u8,
    next: Option<Instant>,
}

impl Announcer {
    /// `times_up` is how often the link has come up.
    #[inline]
    pub fn is_due(&mut self, times_up: u64, now: Instant) -> bool {
        if std::mem::replace(&mut self.times_up, times_up) != times_up {
            self.left = TIMES;
            self.next = Some(now);
        }
        let is_due = self.next.is_some_and(|next| next <= now);
        if is_due {
            self.left -= 1;
            self.next = (self.left > 0).then(|| now + INTERVAL);
        }
        is_due
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next
    }
}
