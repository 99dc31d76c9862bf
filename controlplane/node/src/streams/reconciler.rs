//! Keeps the node in line with the catalog and the view. Only it writes the catalog, or opens and removes streams.

use super::closer::{Closer, STILL_IN_USE};
use crate::{
    catalog::{self, Catalog},
    change_log::{ChangeLog, Topic},
    placement::Placer,
    served::ServedStreams,
    storage::Storage,
    trigger::Trigger,
};
use anyhow::{Result, bail, ensure};
use futures_util::{StreamExt, stream};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::Definition;
use tailcast_proto::ShardKey;
use tailcast_schedule::StorageKind;
use tokio::sync::{Mutex, MutexGuard};

const PERIOD: Duration = Duration::from_millis(250);
/// The period of work that touches the storage with no sign that it must.
const SLOW_PERIOD: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(20);
/// How long a sole node's start waits for shards that are slow to open.
const START_WAIT: Duration = Duration::from_secs(60);
const ATTEMPTS: usize = 500;
/// Streams that are opened or placed at once, since each mostly waits for the disk.
const PARALLEL_STREAMS: usize = 8;

pub struct Reconciler {
    storage: StorageKind,
    writer: Mutex<CatalogWriter>,
}

impl Reconciler {
    pub fn new(
        storage: Arc<Storage>,
        catalog: Arc<Catalog>,
        served: Arc<ServedStreams>,
        placer: Placer,
        changes: Arc<ChangeLog>,
    ) -> Self {
        let closer = Closer::new(storage.clone(), served.clone());
        Self {
            storage: storage.kind(),
            writer: Mutex::new(CatalogWriter { storage, catalog, served, placer, closer, changes }),
        }
    }

    /// Hold it for the whole of a change to a stream.
    pub async fn lock(&self) -> MutexGuard<'_, CatalogWriter> {
        self.writer.lock().await
    }

    /// Reads what other nodes have added, if there can be any. A failure shows in the status after the next round.
    pub async fn refresh(&self) {
        if self.storage == StorageKind::Shared {
            let _ = self.lock().await.catch_up().await;
        }
    }

    /// The same in a task of its own on `runtime`, so that a caller who gives up leaves nothing half done.
    pub async fn refresh_apart(self: Arc<Self>, runtime: tokio::runtime::Handle) {
        if self.storage == StorageKind::Shared {
            let _ = runtime.spawn(async move { self.refresh().await }).await;
        }
    }

    pub async fn run(self: Arc<Self>, trigger: Arc<Trigger>) {
        let is_shared = self.storage == StorageKind::Shared;
        let mut slow_at = Instant::now();
        let catalog = self.lock().await.catalog.clone();
        loop {
            let is_woken = trigger.wait(catalog.pause(if is_shared { PERIOD } else { SLOW_PERIOD })).await;
            let writer = self.lock().await;
            let is_slow = slow_at.elapsed() >= catalog.pause(SLOW_PERIOD);
            if is_slow || (is_shared && is_woken) {
                let problem = writer.check_catalog(is_slow).await.err().map(|error| format!("{error:#}"));
                writer.catalog.set_problem(problem);
            }
            if is_slow {
                slow_at = Instant::now();
            }
            writer.reconcile_all(is_slow).await;
        }
    }
}

/// It can be reached only through the reconciler's lock, so the catalog and the served streams change together.
pub struct CatalogWriter {
    storage: Arc<Storage>,
    catalog: Arc<Catalog>,
    served: Arc<ServedStreams>,
    placer: Placer,
    closer: Closer,
    changes: Arc<ChangeLog>,
}

impl CatalogWriter {
    /// Acts on the entries that other nodes, or an earlier run, have added.
    pub async fn catch_up(&self) -> Result<()> {
        // To list the catalog takes longer the more streams there are.
        if self.storage.kind() == StorageKind::Sole && self.catalog.entries() > 0 {
            return Ok(());
        }
        self.read_new().await
    }

    async fn read_new(&self) -> Result<()> {
        let (changed, count) = catalog::read_new(&self.storage, &self.catalog).await?;
        stream::iter(&changed).for_each_concurrent(PARALLEL_STREAMS, |it| self.apply(it)).await;
        self.catalog.advance(count);
        Ok(())
    }

    async fn check_catalog(&self, is_slow: bool) -> Result<()> {
        if is_slow {
            catalog::rewrite_if_gone(&self.storage, &self.catalog).await?;
        }
        if self.storage.kind() == StorageKind::Shared { self.catch_up().await } else { Ok(()) }
    }

    /// Adds the definition that `decide` makes from the current catalog, if any, and acts on it. If another node adds
    /// one first, it decides again.
    pub async fn record(
        &self,
        mut decide: impl FnMut() -> Result<Option<Definition>>,
    ) -> Result<Option<Definition>> {
        self.catch_up().await?;
        for _ in 0..ATTEMPTS {
            let Some(stream) = decide()? else { return Ok(None) };
            if catalog::append(&self.storage, &self.catalog, &stream).await? {
                self.apply(&stream).await;
                self.catalog.advance(1);
                return Ok(Some(stream));
            }
            tokio::time::sleep(RETRY).await;
            self.read_new().await?;
        }
        bail!(
            "other nodes keep changing the catalog, or their changes cannot be seen here; check the storage's mount options"
        )
    }

    /// Makes a new stream. The definition comes last, so a stream in the catalog always has its directories.
    pub async fn add(&self, stream: &Definition, is_wanted: impl Fn() -> Result<bool>) -> Result<()> {
        let mut made = self.open(stream, true).await;
        if made.is_ok() {
            made = self.record(|| Ok(is_wanted()?.then(|| stream.clone()))).await.map(drop);
        }
        if made.is_err() && self.catalog.get(stream.id).is_none() {
            self.remove(stream).await?;
        }
        made
    }

    /// The first round of a sole node. The check at start should see every shard, so it waits longer than others do.
    pub async fn reconcile_at_start(&self) {
        let began = Instant::now();
        self.reconcile_all(false).await;
        while self.placer.is_opening(None) && began.elapsed() < START_WAIT {
            tokio::time::sleep(PERIOD).await;
            self.reconcile_all(false).await;
        }
    }

    /// One stream's problem does not keep the others from being served. A slow round also checks the leases, and tries
    /// again the streams that could not be opened or removed.
    pub async fn reconcile_all(&self, is_slow: bool) {
        if is_slow {
            self.placer.check_leases();
        }
        let lost_leases = &self.placer.lost_leases();
        let reconcile = |stream: Arc<Definition>| async move {
            if self.served.contains(stream.id) {
                self.place(&stream, lost_leases).await;
            } else if is_slow && self.served.problem(stream.id).is_some() {
                self.apply(&stream).await;
            }
        };
        stream::iter(self.catalog.all()).for_each_concurrent(PARALLEL_STREAMS, reconcile).await;
    }

    /// A stream that is to be served is opened before users can see it, and one that is not is hidden first.
    async fn apply(&self, stream: &Definition) {
        let result = if !stream.is_held_by(self.catalog.cluster()) {
            self.catalog.insert(stream.clone());
            self.remove(stream).await
        } else if let Err(why) = catalog::check_servable(stream) {
            self.close(stream).await.and(Err(why))
        } else if self.served.with(stream.id, |served| served.cache().incarnation)
            == Some(stream.local.incarnation)
        {
            self.served.update_policy(stream).await;
            self.placer.forget_plan(stream.id);
            Ok(())
        } else {
            self.open(stream, false).await
        };
        self.served.note_result(stream, result);
        self.place(stream, &[]).await;
        self.catalog.insert(stream.clone());
        self.changes.announce(Topic::Stream(stream.id));
    }

    async fn open(&self, stream: &Definition, is_new: bool) -> Result<()> {
        self.close(stream).await?;
        self.served.open(stream, is_new).await?;
        self.placer.add(stream);
        Ok(())
    }

    async fn close(&self, stream: &Definition) -> Result<()> {
        self.placer.remove(stream.id);
        self.closer.close(stream).await
    }

    async fn remove(&self, stream: &Definition) -> Result<()> {
        self.close(stream).await?;
        ensure!(!self.placer.is_opening(Some(stream.id)), STILL_IN_USE);
        self.closer.remove(stream).await
    }

    async fn place(&self, stream: &Definition, lost_leases: &[ShardKey]) {
        match self.placer.place(stream, lost_leases).await {
            Ok(false) => {}
            took => self.served.note_result(stream, took.map(drop)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Bench, stream};

    #[tokio::test]
    async fn a_stream_that_cannot_be_opened_is_a_problem_and_does_not_hold_up_the_others() {
        let bench = Bench::sole();
        let blocked = Definition { to: vec![bench.catalog.cluster().clone()], ..stream(1, "b") };
        std::fs::write(bench.storage.stream(&blocked), "no directory").unwrap();
        let earlier_run = Catalog::new(bench.catalog.cluster().clone());
        for stream in [&blocked, &stream(2, "a")] {
            catalog::append(&bench.storage, &earlier_run, stream).await.unwrap();
            earlier_run.advance(1);
        }
        bench.reconciler().lock().await.catch_up().await.unwrap();
        assert_eq!(bench.catalog.entries(), 2);
        assert!(bench.served.problem(blocked.id).is_some() && !bench.served.contains(blocked.id));
        assert!(bench.served.contains(stream(2, "a").id));
    }

    #[tokio::test]
    async fn a_new_stream_that_is_refused_leaves_nothing_behind() {
        let bench = Bench::sole();
        let stream = stream(1, "a");
        assert!(bench.reconciler().lock().await.add(&stream, || bail!("taken")).await.is_err());
        assert!(!bench.served.contains(stream.id) && !bench.storage.stream(&stream).exists());
    }
}
