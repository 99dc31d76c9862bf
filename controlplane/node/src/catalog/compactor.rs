//! Replaces the older entries of the catalog with a snapshot, so that its size follows the number of streams.
//!
//! Any number of nodes may do so at once, and any step may be the last before a crash.

use super::{
    definitions::Catalog,
    entry::{Entry, FORMAT},
    listing::{Listing, entry_path},
    log::{read, write_snapshot},
};
use crate::storage::Storage;
use anyhow::{Context, Result};
use std::{
    collections::BTreeMap,
    fs, io,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::NodeAccess;
use tailcast_proto::Name;
use tailcast_schedule::{StorageKind, View};
use tailcast_service::json_file;
use tokio::task::block_in_place;

const PERIOD: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(30);
/// A snapshot is due after this many entries, or after one for every four streams if that is more.
const LEAST_ENTRIES: u64 = 64;
const STREAMS_PER_ENTRY: u64 = 4;
/// For a shared file system that shows other nodes a new file only after a while.
const VISIBILITY_WAIT: Duration = Duration::from_secs(5);
/// How long a node of an earlier release may be paused or cut off, and still find the entries that it has missed.
const EARLIER_RELEASE_WAIT: Duration = Duration::from_secs(3600);
/// A temporary file of this age is no longer being written.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

pub struct Compactor {
    storage: Arc<Storage>,
    catalog: Arc<Catalog>,
    /// The number of the newest snapshot that it knows of.
    snapshot: u64,
    /// When the files that this snapshot replaces may go, unless they are gone.
    remove_at: Option<Instant>,
    /// When each node was last seen to run an earlier release, which would not find a snapshot.
    earlier_nodes: BTreeMap<Name, Instant>,
}

impl Compactor {
    pub fn new(storage: Arc<Storage>, catalog: Arc<Catalog>) -> Self {
        Self { storage, catalog, snapshot: 0, remove_at: None, earlier_nodes: BTreeMap::new() }
    }

    /// `view` gives the live nodes, once they are all known.
    pub async fn run(mut self, view: impl Fn() -> Option<Arc<View>>) {
        loop {
            tokio::time::sleep(PERIOD).await;
            if view().is_some_and(|view| {
                self.all_read_snapshots(view.nodes(), Instant::now()) && view.is_link_prober()
            }) && (self.remove_at.is_some() || self.is_due())
                && let Err(error) = block_in_place(|| self.advance(Instant::now()))
            {
                tracing::warn!("the catalog is not compacted: {error:#}");
                tokio::time::sleep(RETRY).await;
            }
        }
    }

    fn all_read_snapshots(&mut self, live: &[NodeAccess], now: Instant) -> bool {
        for node in live {
            if node.has_epochs {
                self.earlier_nodes.remove(&node.name);
            } else {
                self.earlier_nodes.insert(node.name.clone(), now);
            }
        }
        self.earlier_nodes.retain(|_, seen_at| now - *seen_at < EARLIER_RELEASE_WAIT);
        self.earlier_nodes.is_empty()
    }

    fn is_due(&self) -> bool {
        let limit = LEAST_ENTRIES.max(self.catalog.count() as u64 / STREAMS_PER_ENTRY);
        self.catalog.entries() >= self.snapshot + limit
    }

    fn advance(&mut self, now: Instant) -> Result<()> {
        let directory = self.storage.catalog();
        if self.remove_at.is_none() {
            self.snapshot = Listing::of(&directory)?.snapshot();
            if self.is_due() {
                let all = read(&directory, 0)?;
                write_snapshot(&directory, all.end, all.streams.values())?;
                self.snapshot = all.end;
            }
            let is_shared = self.storage.kind() == StorageKind::Shared;
            self.remove_at = Some(if is_shared { now + VISIBILITY_WAIT } else { now });
        }
        if self.remove_at.is_some_and(|at| at <= now) {
            remove_replaced(&directory, self.snapshot)?;
            self.remove_at = None;
        }
        Ok(())
    }
}

fn remove_replaced(directory: &Path, snapshot: u64) -> Result<()> {
    // Whoever wrote the snapshot may have ended before it was durable.
    tailcast_store::sync_directory(directory)
        .with_context(|| format!("cannot sync {}", directory.display()))?;
    let listing = Listing::of(directory)?;
    if listing.may_have_removed(0) {
        mark_first_entry(directory)?;
    }
    let abandoned = listing.temporaries().iter().filter(|path| is_abandoned(path)).cloned();
    for path in listing.replaced_by(snapshot, directory).into_iter().chain(abandoned) {
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            result => result.with_context(|| format!("cannot remove {}", path.display()))?,
        }
    }
    Ok(())
}

fn is_abandoned(path: &Path) -> bool {
    let modified = fs::metadata(path).and_then(|found| found.modified());
    modified.is_ok_and(|at| at.elapsed().is_ok_and(|age| age > ABANDONED_AFTER))
}

/// Gives the first entry the format of snapshots. An earlier release reads it first, and then asks to be upgraded.
fn mark_first_entry(directory: &Path) -> Result<()> {
    let path = entry_path(directory, 0);
    let Ok(Some(entry)) = json_file::load::<Entry>(&path) else { return Ok(()) };
    let json = json_file::encode(FORMAT, &entry)?;
    let temporary = json_file::temporary_for(&path)?;
    let write = || {
        fs::write(&temporary, json)?;
        fs::File::open(&temporary)?.sync_all()?;
        fs::rename(&temporary, &path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        catalog::{
            append,
            log::tests::{at_start, record},
            read_new,
        },
        fixtures::{Bench, name, node, stream},
    };
    use tailcast_api::Definition;

    #[test]
    fn a_node_of_an_earlier_release_holds_compaction_back_until_it_is_upgraded_or_long_gone() {
        let Bench { storage, catalog, .. } = &Bench::shared();
        let mut compactor = Compactor::new(storage.clone(), catalog.clone());
        let mixed = [node(1), NodeAccess { has_epochs: false, ..node(2) }];
        let now = Instant::now();
        assert!(!compactor.all_read_snapshots(&mixed, now) && !compactor.all_read_snapshots(&[node(1)], now));
        assert!(compactor.all_read_snapshots(&[node(1), node(2)], now));
        assert!(!compactor.all_read_snapshots(&mixed, now));
        assert!(compactor.all_read_snapshots(&[node(1)], now + EARLIER_RELEASE_WAIT));
    }

    #[tokio::test]
    async fn a_node_that_slept_through_a_compaction_neither_adds_an_entry_nor_believes_one_nor_misses_one() {
        let Bench { storage, catalog, .. } = &Bench::shared();
        let version = |version| Definition { version, ..stream(2, "a") };
        record(storage, catalog, stream(1, "a")).await;
        for number in 1..LEAST_ENTRIES {
            record(storage, catalog, version(number)).await;
        }
        let files = || fs::read_dir(storage.catalog()).unwrap().count() as u64;
        let now = Instant::now();
        Compactor::new(storage.clone(), catalog.clone()).advance(now).unwrap();
        assert_eq!(files(), LEAST_ENTRIES + 1);

        // Another takes up where the first has ended.
        let mut compactor = Compactor::new(storage.clone(), catalog.clone());
        compactor.advance(now).unwrap();
        compactor.advance(now + VISIBILITY_WAIT).unwrap();
        assert!(files() < LEAST_ENTRIES / 2);
        let as_before = json_file::load::<Definition>(&entry_path(&storage.catalog(), 0));
        assert!(as_before.unwrap_err().to_string().contains("run a release that knows it"));
        record(storage, catalog, version(LEAST_ENTRIES)).await;

        let sleeper = Catalog::new(name("a"));
        sleeper.insert(stream(1, "a"));
        sleeper.advance(1);
        assert!(!append(storage, &sleeper, &stream(3, "a")).await.unwrap());
        assert_eq!(read_new(storage, &sleeper).await.unwrap(), (vec![version(LEAST_ENTRIES)], LEAST_ENTRIES));
        assert_eq!(
            at_start(storage).await,
            (vec![stream(1, "a"), version(LEAST_ENTRIES)], LEAST_ENTRIES + 1)
        );
    }
}
