//! How much producers may still append before the disk is down to its floor.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const UNLIMITED: u64 = u64::MAX;

/// The loops take from it, and the control plane moves its limit whenever it has measured the disk.
pub struct DiskRoom {
    taken: AtomicU64,
    limit: AtomicU64,
}

impl Default for DiskRoom {
    fn default() -> Self {
        Self { taken: AtomicU64::new(0), limit: AtomicU64::new(UNLIMITED) }
    }
}

impl DiskRoom {
    /// All that has been taken while there was a limit.
    pub fn taken(&self) -> u64 {
        self.taken.load(Relaxed)
    }

    /// What `taken` may rise to.
    pub fn set_limit(&self, limit: Option<u64>) {
        self.limit.store(limit.unwrap_or(UNLIMITED), Relaxed);
    }

    /// Takes all of the bytes or none. They are not even counted while there is no limit.
    pub(crate) fn take(&self, bytes: impl FnOnce() -> u64) -> bool {
        let limit = self.limit.load(Relaxed);
        limit == UNLIMITED || {
            let bytes = bytes();
            self.taken
                .fetch_update(Relaxed, Relaxed, |taken| Some(taken + bytes).filter(|it| *it <= limit))
                .is_ok()
        }
    }
}
