//! Closes streams and removes their files. Both wait for the storage, and the reconciler waits only so long for them.

use crate::{
    lock::lock,
    served::ServedStreams,
    storage::{MAX_WAIT, Purpose, Storage},
};
use anyhow::{Result, ensure};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};
use tailcast_api::Definition;
use tailcast_proto::StreamId;
use tokio::{task::JoinHandle, time::timeout};

pub(super) const STILL_IN_USE: &str =
    "its files are still being opened, written or removed; see `tailcast status`";

pub(super) struct Closer {
    storage: Arc<Storage>,
    served: Arc<ServedStreams>,
    /// What has taken too long, and goes on by itself. Its stream's next attempt fails until it has ended.
    overdue: Mutex<BTreeMap<StreamId, JoinHandle<Result<()>>>>,
}

impl Closer {
    pub fn new(storage: Arc<Storage>, served: Arc<ServedStreams>) -> Self {
        Self { storage, served, overdue: Mutex::default() }
    }

    /// After a success nothing more is written to the stream's files. After a failure it is not served either.
    pub async fn close(&self, stream: &Definition) -> Result<()> {
        let served = self.served.clone();
        let id = stream.id;
        self.run(stream, async move { served.close(id).await }).await
    }

    pub async fn remove(&self, stream: &Definition) -> Result<()> {
        let served = self.served.clone();
        let removed = stream.clone();
        self.run(stream, async move { served.remove(&removed).await }).await
    }

    async fn run(
        &self,
        stream: &Definition,
        work: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Result<()> {
        {
            let mut overdue = lock(&self.overdue);
            overdue.retain(|_, task| !task.is_finished());
            ensure!(!overdue.contains_key(&stream.id), STILL_IN_USE);
        }
        let call = self.storage.calls().begin(Purpose::CloseStream, &self.storage.stream(stream));
        let mut task = tokio::spawn(async move { (work.await, call).0 });
        match timeout(MAX_WAIT, &mut task).await {
            Ok(result) => result?,
            Err(_) => {
                lock(&self.overdue).insert(stream.id, task);
                anyhow::bail!(STILL_IN_USE)
            }
        }
    }
}
