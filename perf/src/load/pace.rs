//! When each record is due. That is fixed beforehand and delays count from it, so no stall can hide itself.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::{
    ops::Range,
    time::{Duration, UNIX_EPOCH},
};

/// Records that are due closer together than this are sent together.
const LEAST_SLEEP: Duration = Duration::from_micros(500);
const MAX_BURST: u64 = 256;

/// Nanoseconds since 1970, which hosts with synchronized clocks agree on.
pub fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64
}

pub async fn sleep_until(time: u64) {
    tokio::time::sleep(Duration::from_nanos(time.saturating_sub(now()))).await;
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pace {
    pub begin: u64,
    pub per_second: f64,
    pub seconds: u64,
}

impl Pace {
    pub fn records(&self) -> u64 {
        (self.per_second * self.seconds as f64) as u64
    }

    pub fn due(&self, number: u64) -> u64 {
        self.at(number as f64 / self.per_second)
    }

    pub fn at(&self, second: f64) -> u64 {
        self.begin + (second * 1e9) as u64
    }

    /// Passes the numbers of the records to `send` as they fall due. It keeps its thread, since the runtime's timer
    /// would add a millisecond.
    pub fn run(&self, mut send: impl AsyncFnMut(Range<u64>) -> Result<()>) -> Result<()> {
        tokio::task::block_in_place(|| {
            let (runtime, mut next) = (tokio::runtime::Handle::current(), 0);
            while next < self.records() {
                if let Some(wait) = self.due(next).checked_sub(now()) {
                    std::thread::sleep(Duration::from_nanos(wait).max(LEAST_SLEEP));
                }
                let due = (now().saturating_sub(self.begin) as f64 * self.per_second / 1e9) as u64 + 1;
                let end = due.clamp(next + 1, self.records().min(next + MAX_BURST));
                runtime.block_on(send(std::mem::replace(&mut next, end)..end))?;
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_stall_drops_no_record_and_none_is_early() {
        let (pace, mut sent) = (Pace { begin: now(), per_second: 1000.0, seconds: 1 }, Vec::new());
        let send = async |numbers: Range<u64>| {
            assert!(pace.due(numbers.end - 1) <= now());
            if numbers.contains(&100) {
                sleep_until(pace.due(600)).await;
            }
            sent.extend(numbers);
            Ok(())
        };
        pace.run(send).unwrap();
        assert_eq!(sent, Vec::from_iter(0..1000));
    }
}
