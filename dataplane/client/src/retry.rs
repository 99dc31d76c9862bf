//! Retrying through an outage, with jittered back-off and a limit.

use crate::{Error, ErrorKind};
use std::time::{Duration, Instant};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const WARN_EVERY: Duration = Duration::from_secs(30);
/// An outage may have one cause and then another. So many are each told at once.
const MAX_CAUSES: usize = 4;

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
    causes: Vec<String>,
}

/// Decides whether a failure is tried again, and paces the attempts of one outage.
pub(crate) struct RetryPolicy {
    pub limit: Duration,
    outage: Option<Box<Outage>>,
}

impl RetryPolicy {
    pub fn new(limit: Duration) -> Self {
        Self { limit, outage: None }
    }

    /// How long the current outage has lasted.
    pub fn outage(&self) -> Duration {
        self.outage.as_ref().map_or(Duration::ZERO, |outage| outage.began.elapsed())
    }

    /// Ends the outage.
    pub fn reset(&mut self) {
        self.outage = None;
    }

    /// Pauses before a retry, or gives the error back if retrying cannot help or has gone on too long.
    pub async fn back_off(&mut self, error: Error) -> Result<(), Error> {
        let now = Instant::now();
        let outage = self.outage.get_or_insert_with(|| {
            let warn_at = now + LONGEST_PAUSE;
            Outage { began: now, backoff: Backoff::default(), warn_at, causes: Vec::new() }.into()
        });
        if error.kind() != ErrorKind::Unavailable || now - outage.began >= self.limit {
            return Err(error);
        }
        let is_new =
            (1..MAX_CAUSES).contains(&outage.causes.len()) && !outage.causes.contains(&error.to_string());
        if is_new || now >= outage.warn_at {
            tracing::warn!("retrying: {error}");
            if is_new || outage.causes.is_empty() {
                outage.causes.push(error.to_string());
            }
            outage.warn_at = now + WARN_EVERY;
        }
        tokio::time::sleep(outage.backoff.next()).await;
        Ok(())
    }
}
