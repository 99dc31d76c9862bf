//! Waiting for a cache that trails the files (Algorithm 1 of the Fast ACS paper).
//!
//! If every consumer went to the files whenever they were ahead, a hiccup of the cache would become a storm on the
//! disk. So bytes that are only in the files are read once the cache has lacked them for a while.

use std::time::{Duration, Instant};
use tailcast_proto::{Head, Offset};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Lag {
    /// The oldest durable length that the cache has not reached, and when we stop waiting for it.
    awaited: Option<(Offset, Instant)>,
    /// The durable length at which we last stopped waiting.
    released: Offset,
}

impl Lag {
    /// How far to read.
    pub fn limit(&self, head: &Head) -> Offset {
        head.cache_len.max(self.released)
    }

    /// Whether `observe` would begin a wait.
    pub fn is_new(&self, head: &Head) -> bool {
        head.durable_len > self.limit(head)
            && self.awaited.is_none_or(|(awaited, _)| awaited <= head.cache_len)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.awaited.map(|(_, deadline)| deadline)
    }

    /// Returns whether a wait began.
    pub fn observe(&mut self, head: &Head, max_lag: Duration, now: impl Fn() -> Instant) -> bool {
        let is_new = self.is_new(head);
        match self.awaited {
            _ if is_new => self.awaited = Some((head.durable_len, now() + max_lag)),
            Some((awaited, _)) if awaited <= head.cache_len => self.awaited = None,
            Some((_, deadline)) if now() >= deadline => {
                self.awaited = None;
                self.released = head.durable_len;
            }
            _ => {}
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_files_are_read_only_when_the_same_bytes_have_been_missing_for_the_limit() {
        let start = Instant::now();
        let mut lag = Lag::default();
        let mut limit_at = |ms, cache_len, durable_len| {
            let head =
                Head { cache_len: Offset(cache_len), durable_len: Offset(durable_len), ..Head::default() };
            lag.observe(&head, Duration::from_secs(1), || start + Duration::from_millis(ms));
            lag.limit(&head).0
        };
        assert_eq!([limit_at(0, 0, 10), limit_at(900, 10, 20), limit_at(1800, 15, 30)], [0, 10, 15]);
        assert_eq!([limit_at(1900, 15, 40), limit_at(2000, 15, 50), limit_at(2100, 50, 50)], [40, 40, 50]);
    }
}
