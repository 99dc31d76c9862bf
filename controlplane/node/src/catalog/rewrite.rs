//! Writes the catalog and the node's own files anew, if they have been removed under a running node.

use super::{
    definitions::Catalog,
    listing::{Listing, entry_path},
    log::write_snapshot,
};
use crate::storage::Storage;
use anyhow::Result;
use std::{path::Path, sync::Arc, time::Duration};
use tokio::task::spawn_blocking;

/// For whoever is removing the files to finish.
const SETTLE: Duration = Duration::from_millis(200);

/// Returns whether any was gone. The log goes on at the same number, so nothing may change `catalog` meanwhile.
pub async fn rewrite_if_gone(storage: &Arc<Storage>, catalog: &Catalog) -> Result<bool> {
    let end = catalog.entries();
    let looking = {
        let storage = storage.clone();
        move || storage.lacks_own_files() || !reaches(&storage.catalog(), end)
    };
    if !spawn_blocking(looking).await? {
        return Ok(false);
    }
    tokio::time::sleep(SETTLE).await;
    let storage = storage.clone();
    let streams = catalog.all();
    let writing = move || {
        storage.rewrite_own_files()?;
        if !reaches(&storage.catalog(), end) {
            write_snapshot(&storage.catalog(), end, streams.iter().map(|stream| &**stream))?;
        }
        tracing::error!(
            "files were removed from {}; the node has written its own anew",
            storage.root().display()
        );
        Ok(true)
    };
    spawn_blocking(writing).await?
}

/// Whether the last of `entries` is on disk, by itself or in a snapshot.
fn reaches(directory: &Path, entries: u64) -> bool {
    entries == 0
        || entry_path(directory, entries - 1).try_exists().unwrap_or(true)
        || Listing::of(directory).is_ok_and(|listing| listing.snapshot() >= entries)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        catalog::log::tests::{at_start, record},
        fixtures::{Bench, stream},
    };

    #[tokio::test]
    async fn a_catalog_whose_files_have_vanished_is_written_anew_and_goes_on() {
        let Bench { storage, catalog, .. } = &Bench::sole();
        record(storage, catalog, stream(1, "a")).await;
        assert!(!rewrite_if_gone(storage, catalog).await.unwrap());
        std::fs::remove_dir_all(storage.root()).unwrap();
        assert!(rewrite_if_gone(storage, catalog).await.unwrap());
        assert!(!rewrite_if_gone(storage, catalog).await.unwrap());
        record(storage, catalog, stream(2, "a")).await;
        assert_eq!(at_start(storage).await, (vec![stream(1, "a"), stream(2, "a")], 2));
    }
}
