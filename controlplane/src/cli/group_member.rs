//! How `consume --group` leaves its group, which may be on a signal while another thread waits for records.

use anyhow::Result;
use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};
use tailcast_client::{
    blocking::GroupConsumer,
    internal::{self, PendingCommit},
};

/// Long enough for another node to become the coordinator.
const LAST_COMMIT_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub struct Member(Arc<Mutex<Option<PendingCommit>>>);

impl Member {
    /// All that the consumer has handed out has been written.
    pub fn note_written(&self, consumer: &GroupConsumer) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(internal::pending_commit(consumer));
    }

    /// The reader of the output has gone, and may not have read what was last written.
    pub fn forget_written(&self) {
        let mut written = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        *written = written.take().map(PendingCommit::without_positions);
    }

    /// Commits what has been written, and no more.
    pub fn leave(&self) -> Result<()> {
        let written = self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        Ok(written.map_or(Ok(()), |written| internal::commit_and_leave(written, LAST_COMMIT_WAIT))?)
    }

    /// Returns whether it worked.
    pub fn leave_or_say(&self) -> bool {
        self.leave().inspect_err(|error| tracing::error!("{error:#}")).is_ok()
    }
}
