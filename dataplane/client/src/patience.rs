//! Retrying through an outage, with jittered back-off and a limit.

use crate::{Error, ErrorKind};
use std::time::{Duration, Instant};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const WARN_EVERY: Duration = Duration::from_secs(30);

struct Outage {
    began: Instant,
    pause: Duration,
    warn_at: Instant,
}

pub(crate) struct Patience {
    pub limit: Duration,
    outage: Option<Outage>,
}

impl Patience {
    pub fn new(limit: Duration) -> Self {
        Self { limit, outage: None }
    }

    /// How long it has lasted.
    pub fn outage(&self) -> Duration {
        self.outage.as_ref().map_or(Duration::ZERO, |outage| outage.began.elapsed())
    }

    /// Ends the outage.
    pub fn progress(&mut self) {
        self.outage = None;
    }

    /// Pauses before a retry, or gives the error back if retrying cannot help or has gone on too long.
    pub async fn endure(&mut self, error: Error) -> Result<(), Error> {
        let now = Instant::now();
        let outage = self.outage.get_or_insert(Outage {
            began: now,
            pause: FIRST_PAUSE,
            warn_at: now + LONGEST_PAUSE,
        });
        if error.kind() != ErrorKind::Unavailable || now - outage.began >= self.limit {
            return Err(error);
        }
        if now >= outage.warn_at {
            tracing::warn!("retrying: {error}");
            outage.warn_at = now + WARN_EVERY;
        }
        let pause = outage.pause.mul_f64(0.5 + fastrand::f64() / 2.0);
        outage.pause = (2 * outage.pause).min(LONGEST_PAUSE);
        tokio::time::sleep(pause).await;
        Ok(())
    }
}
