//! A cap on a rate of bytes.

use std::time::{Duration, Instant};

/// What may be spent at once after a pause, as time at the full rate.
const BURST: Duration = Duration::from_millis(20);

/// Work may start when the throttle is ready, and is paid for afterwards.
#[derive(Clone, Copy, Debug)]
pub struct Throttle {
    bytes_per_second: u64,
    paid_until: Instant,
}

impl Throttle {
    pub fn new(bytes_per_second: u64, now: Instant) -> Self {
        Self { bytes_per_second: bytes_per_second.max(1), paid_until: now }
    }

    pub fn ready_at(&self) -> Instant {
        self.paid_until.checked_sub(BURST).unwrap_or(self.paid_until)
    }

    pub fn spend(&mut self, bytes: usize, now: Instant) {
        self.paid_until =
            self.paid_until.max(now) + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_saves_up_no_more_than_one_burst() {
        let start = Instant::now();
        let mut throttle = Throttle::new(1000, start);
        let later = start + Duration::from_secs(60);
        (0..4).for_each(|_| throttle.spend(500, later));
        assert_eq!(throttle.ready_at() + BURST, later + Duration::from_secs(2));
    }
}
