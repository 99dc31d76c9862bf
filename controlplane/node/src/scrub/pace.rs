//! One rate for all that scrubbing reads and repairing fetches.

use super::findings::Findings;
use crate::{lock::lock, settings::Settings};
use std::{
    io,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tailcast_proto::Throttle;
use tailcast_store::Scrub;
use tokio::{task::spawn_blocking, time::sleep_until};

const STEP_BYTES: u64 = 1 << 20;
/// What a look at a file or a directory counts as.
pub const LOOK_BYTES: u64 = 16 << 10;

pub struct Pace {
    settings: Arc<Settings>,
    findings: Arc<Findings>,
    /// With the rate that it was made for.
    throttle: Mutex<(u64, Throttle)>,
}

impl Pace {
    pub fn new(settings: Arc<Settings>, findings: Arc<Findings>) -> Self {
        Self { settings, findings, throttle: Mutex::new((0, Throttle::new(0, Instant::now()))) }
    }

    pub fn is_on(&self) -> bool {
        self.settings.current().disk.scrub_rate.0 > 0
    }

    /// From one scrub of a shard to the next.
    pub fn period(&self) -> Duration {
        self.settings.current().disk.scrub_every
    }

    /// Returns once the bytes are paid for. While scrubbing is turned off, it waits for that to end.
    pub async fn spend(&self, bytes: u64) {
        while !self.is_on() {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        let rate = self.settings.current().disk.scrub_rate.0.max(STEP_BYTES);
        let ready_at = {
            let now = Instant::now();
            let (made_for, throttle) = &mut *lock(&self.throttle);
            if std::mem::replace(made_for, rate) != rate {
                *throttle = Throttle::new(rate, now);
            }
            throttle.spend(bytes as usize, now);
            throttle.ready_at()
        };
        sleep_until(ready_at.into()).await;
    }

    pub async fn step(&self, mut scrub: Scrub) -> io::Result<Scrub> {
        let (scrub, bytes) =
            spawn_blocking(move || scrub.step(STEP_BYTES).map(|bytes| (scrub, bytes))).await??;
        self.findings.count_scrubbed(bytes);
        self.spend(bytes.max(LOOK_BYTES)).await;
        Ok(scrub)
    }
}
