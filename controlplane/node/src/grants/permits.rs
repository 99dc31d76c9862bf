//! A consumer that holds a mapping or a queue pair holds a socket, and must not take the last from the files.

use anyhow::{Context, Result};
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Clones share the permits.
#[derive(Clone)]
pub struct ConnectionPermits(Arc<Semaphore>);

impl ConnectionPermits {
    pub fn new(count: usize) -> Self {
        Self(Arc::new(Semaphore::new(count)))
    }

    pub(super) fn take(&self) -> Result<OwnedSemaphorePermit> {
        let permit = self.0.clone().try_acquire_owned().ok();
        permit.context("the node has too many consumers; run `tailcast agent` on their hosts, or raise its limit on open files")
    }
}
