//! The definition of every stream that this cluster has heard of.
//!
//! On disk it is a log of numbered files, each one definition. A node adds the next number only after it has read all
//! before it, and a name can be created only once, so nodes change the catalog without a leader or a lock.

use super::{json_file, storage::Storage};
use anyhow::{Context, Result, ensure};
use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};
use tailcast_api::Definition;
use tailcast_proto::{Name, StreamId, limits::MAX_SHARDS};
use tokio::task::spawn_blocking;

const MAX_ROLL_BYTES: u64 = 64 << 30;

fn entry(directory: &Path, number: u64) -> PathBuf {
    directory.join(format!("{number}.json"))
}

/// The entries from number `first` on.
pub async fn read_from(storage: &Storage, first: u64) -> Result<Vec<Definition>> {
    let directory = storage.catalog();
    spawn_blocking(move || read(&directory, first)).await?
}

/// Fails if the catalog in a storage directory would keep a node from starting.
pub fn check_catalog(storage: &Path) -> Result<()> {
    read(&storage.join("catalog"), 0).map(drop)
}

fn read(directory: &Path, first: u64) -> Result<Vec<Definition>> {
    // Counted first, since other nodes may add more while we read.
    let is_entry =
        |found: &std::fs::DirEntry| found.path().extension().is_some_and(|extension| extension == "json");
    let listed =
        if first == 0 { std::fs::read_dir(directory)?.flatten().filter(is_entry).count() } else { 0 };
    let mut streams = Vec::new();
    while let path = entry(directory, first + streams.len() as u64)
        && let Some(stream) = json_file::load(&path)?
    {
        check(&stream).with_context(|| format!("{} is damaged", path.display()))?;
        streams.push(stream);
    }
    ensure!(
        streams.len() >= listed,
        "{} is missing; restore it from a backup",
        entry(directory, streams.len() as u64).display()
    );
    Ok(streams)
}

/// False if another node has taken the number.
pub async fn append(storage: &Storage, number: u64, stream: &Definition) -> Result<bool> {
    let (path, stream) = (entry(&storage.catalog(), number), stream.clone());
    spawn_blocking(move || json_file::create(&path, &stream, 0o666)).await?
}

#[derive(Default)]
pub struct Catalog {
    streams: BTreeMap<StreamId, Definition>,
    entries: u64,
}

impl Catalog {
    /// How many entries have been acted on.
    pub fn entries(&self) -> u64 {
        self.entries
    }

    pub fn advance(&mut self, entries: u64) {
        self.entries += entries;
    }

    pub fn insert(&mut self, stream: Definition) {
        self.streams.insert(stream.id, stream);
    }

    pub fn get(&self, id: StreamId) -> Option<&Definition> {
        self.streams.get(&id)
    }

    /// Deleted streams too.
    pub fn all(&self) -> impl Iterator<Item = &Definition> {
        self.streams.values()
    }

    pub fn live(&self) -> impl Iterator<Item = &Definition> {
        self.all().filter(|stream| !stream.deleted)
    }

    /// Two sources that could not hear each other may have used one name. The cluster's own stream wins, then one
    /// that it holds, then the newer.
    pub fn named(&self, name: &Name, cluster: &Name) -> Option<&Definition> {
        let candidates = self.live().filter(|stream| stream.name == *name && !stream.is_companion);
        candidates
            .max_by_key(|stream| (stream.source == *cluster, stream.is_held_by(cluster), stream.created_ms))
    }
}

/// The limits that every definition meets, whether from a user, a disk or a peer.
pub fn check(stream: &Definition) -> Result<()> {
    ensure!(
        (1..=MAX_SHARDS).contains(&stream.shards),
        "a stream has 1 to {MAX_SHARDS} shards, not {}",
        stream.shards
    );
    let roll_bytes = stream.roll_bytes;
    ensure!(
        (1..=MAX_ROLL_BYTES).contains(&roll_bytes),
        "files roll over at 1 byte to 64GiB, not {roll_bytes} bytes"
    );
    let tree = &stream.tree;
    let is_tree = !tree.parents.contains_key(&stream.source)
        && tree.parents.keys().all(|name| tree.depth(name) <= tree.parents.len());
    ensure!(is_tree, "a copy tree has no loop");
    ensure!(stream.roll_age_ms > 0, "files roll over at an age of 1ms or more");
    ensure!(stream.cache_bytes.is_none_or(|bytes| bytes <= 1 << 42), "a stream's cache is 4TiB at most");
    Ok(())
}
