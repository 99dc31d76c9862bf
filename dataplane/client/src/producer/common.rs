//! What the shards of one producer have in common.

use super::source::SourceFinder;
use crate::{Error, cluster::Cluster};
use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicUsize, Ordering::Relaxed},
};
use tailcast_api::Access;
use tailcast_proto::{
    batch::Compression,
    limits::{MAX_APPENDS_IN_FLIGHT, MAX_RECORD_BYTES},
};
use tokio::sync::Semaphore;

/// Records that are not yet durable. Beyond this `send` waits.
const BUFFER_BYTES: usize = 2 * MAX_RECORD_BYTES;

pub(super) struct Common {
    /// These two are as the producer was opened with, and count for their settings alone.
    pub cluster: Cluster,
    pub access: Arc<Access>,
    pub source: Arc<SourceFinder>,
    pub compression: Compression,
    /// What is left of the buffer. It is closed once there is a failure.
    room: Semaphore,
    /// Of all shards.
    unanswered_appends: AtomicUsize,
    failure: OnceLock<Error>,
}

impl Common {
    pub fn new(cluster: Cluster, access: Arc<Access>) -> Self {
        let source = SourceFinder::new(cluster.clone(), access.clone());
        let compression = access.stream.compression.get();
        Self::with_source(cluster, access, source.into(), compression)
    }

    pub fn with_source(
        cluster: Cluster,
        access: Arc<Access>,
        source: Arc<SourceFinder>,
        compression: Compression,
    ) -> Self {
        Self {
            cluster,
            access,
            source,
            compression,
            room: Semaphore::new(BUFFER_BYTES),
            unanswered_appends: AtomicUsize::new(0),
            failure: OnceLock::new(),
        }
    }

    /// Waits for room in the buffer, unless the producer has failed.
    pub async fn reserve(&self, bytes: usize) -> Result<(), Error> {
        let room = self.room.acquire_many(bytes as u32).await;
        room.map(|room| room.forget())
            .map_err(|_| self.failure.get().cloned().expect("the failure is set before the close"))
    }

    /// Whether so many appends are unanswered that a shard which waits for one should gather its next records.
    pub fn is_busy(&self) -> bool {
        self.unanswered_appends.load(Relaxed) >= MAX_APPENDS_IN_FLIGHT
    }

    pub fn note_append(&self) {
        self.unanswered_appends.fetch_add(1, Relaxed);
    }

    /// An append has been answered, whose records took this much of the buffer.
    pub fn release(&self, bytes: usize) {
        self.unanswered_appends.fetch_sub(1, Relaxed);
        self.room.add_permits(bytes);
    }

    pub fn check(&self) -> Result<(), Error> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// The first failure of any shard ends the whole producer.
    pub fn fail(&self, error: &Error) {
        self.failure.get_or_init(|| error.clone());
        self.room.close();
    }
}
