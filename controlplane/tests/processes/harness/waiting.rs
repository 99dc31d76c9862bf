//! Waiting for a condition.

use std::time::{Duration, Instant};

/// Far longer than anything takes. It only turns a hang into a failure.
pub const TEST_TIMEOUT: Duration = Duration::from_secs(120);

#[track_caller]
pub fn wait_for(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < TEST_TIMEOUT, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
