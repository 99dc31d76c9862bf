//! Retrying through an outage, with jittered back-off and a limit.

use crate::{Error, ErrorKind};
use std::time::{Duration, Instant};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const WARN_EVERY: Duration = Duration::from_secs(30);

/// Pauses that double, each cut by up to half at random, so that a crowd spreads out.
pub(crate) struct Backoff {
    pause: Duration,
    longest: Duration,
}

impl Default for Backoff {
    fn default() -> Self {
        Self::new(FIRST_PAUSE, LONGEST_PAUSE)
    }
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        Self { pause: first.min(longest), longest }
    }

    pub fn next(&mut self) -> Duration {
        let doubled = self.longest.min(2 * self.pause);
        std::mem::replace(&mut self.pause, doubled).mul_f64(0.5 + fastrand::f64() / 2.0)
    }
}

struct Outage {
    began: Instant,
    backoff: Backoff,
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
            backoff: Backoff::default(),
            warn_at: now + LONGEST_PAUSE,
        });
        if error.kind() != ErrorKind::Unavailable || now - outage.began >= self.limit {
            return Err(error);
        }
        if now >= outage.warn_at {
            tracing::warn!("retrying: {error}");
            outage.warn_at = now + WARN_EVERY;
        }
        tokio::time::sleep(outage.backoff.next()).await;
        Ok(())
    }
}
