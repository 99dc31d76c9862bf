//! The catalog on disk: a log of numbered files, each one definition, and snapshots that stand for its older part.
//!
//! A node adds the next number only after it has read all before it, and a file can be created only once, so nodes
//! change the catalog without a leader or a lock.
//!
//! A number that a compaction has removed could be created a second time by a node that is far behind. But an entry is
//! removed only after its snapshot is there. So a node lists the snapshots *after* it has read or added entries, and
//! if those may have been removed before, it disregards them and goes on from the snapshot.

use super::{
    definitions::Catalog,
    entry::{Entry, FORMAT},
    limits::check,
    listing::{Listing, entry_path, snapshot_path},
};
use crate::storage::{Storage, Urgency};
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, path::Path};
use tailcast_api::Definition;
use tailcast_proto::StreamId;
use tailcast_service::json_file;
use tokio::task::spawn_blocking;

/// Each further one takes a whole compaction during the one before.
const READ_ATTEMPTS: usize = 8;

#[derive(Serialize, Deserialize)]
struct Snapshot {
    streams: Vec<Entry>,
}

/// A part of the log, up to its end.
pub(super) struct Tail {
    /// The last word on each stream.
    pub streams: BTreeMap<StreamId, Definition>,
    /// The number of the next entry.
    pub end: u64,
}

impl Tail {
    fn add(&mut self, entry: Entry, path: &Path) -> Result<()> {
        let stream = Definition::from(entry);
        check(&stream).with_context(|| format!("{} is damaged", path.display()))?;
        self.streams.insert(stream.id, stream);
        Ok(())
    }
}

/// The definitions that differ from those in `catalog`, and how many entries they stand for. They are in the order
/// of their creation.
pub async fn read_new(storage: &Storage, catalog: &Catalog) -> Result<(Vec<Definition>, u64)> {
    let directory = storage.catalog();
    let first = catalog.entries();
    let Tail { streams, end } = spawn_blocking(move || read(&directory, first)).await??;
    let mut streams: Vec<Definition> =
        streams.into_values().filter(|stream| catalog.get(stream.id).as_ref() != Some(stream)).collect();
    streams.sort_by_key(|stream| stream.created_ms);
    Ok((streams, end - first))
}

/// Fails if the catalog in a storage directory would keep a node from starting.
pub fn check_catalog(storage: &Path) -> Result<()> {
    read(&storage.join("catalog"), 0).map(drop)
}

pub(super) fn read(directory: &Path, first: u64) -> Result<Tail> {
    let mut before = if first == 0 { Listing::of(directory)? } else { Listing::default() };
    for _ in 0..READ_ATTEMPTS {
        let start = first.max(before.snapshot());
        let tail = read_from(directory, start, start > first)?;
        let after = Listing::of(directory)?;
        if let Some(tail) = tail.filter(|tail| !after.may_have_removed(start) && after.snapshot() <= tail.end)
        {
            let missing = entry_path(directory, tail.end);
            ensure!(tail.end >= before.end(), "{} is missing; restore it from a backup", missing.display());
            return Ok(tail);
        }
        before = after;
    }
    bail!("the snapshots in {} keep changing, or cannot be opened; check the storage", directory.display())
}

/// `None` if the snapshot is gone.
fn read_from(directory: &Path, start: u64, with_snapshot: bool) -> Result<Option<Tail>> {
    let mut tail = Tail { streams: BTreeMap::new(), end: start };
    if with_snapshot {
        let path = snapshot_path(directory, start);
        let Some(Snapshot { streams }) = json_file::load_up_to(FORMAT, &path)? else { return Ok(None) };
        streams.into_iter().try_for_each(|entry| tail.add(entry, &path))?;
    }
    while let path = entry_path(directory, tail.end)
        && let Some(entry) = json_file::load_up_to(FORMAT, &path)?
    {
        tail.add(entry, &path)?;
        tail.end += 1;
    }
    Ok(Some(tail))
}

/// Adds the entry that follows those which `catalog` has acted on. False if another node has taken the number.
pub async fn append(storage: &Storage, catalog: &Catalog, stream: &Definition) -> Result<bool> {
    let number = catalog.entries();
    let urgency = urgency(catalog.get(stream.id).as_ref(), stream);
    let entry = Entry::from(stream);
    let json = json_file::encode(entry.format(catalog.cluster()), &entry)?;
    let directory = storage.catalog();
    let reserve = storage.reserve();
    let is_sole = storage.kind() == tailcast_schedule::StorageKind::Sole;
    let appending = move || {
        let is_created = reserve.create(&entry_path(&directory, number), &json, urgency)?;
        Ok(is_created && (is_sole || !Listing::of(&directory)?.may_have_removed(number)))
    };
    spawn_blocking(appending).await?
}

/// A new stream frees no space, and nor does a tree that has changed by itself.
fn urgency(old: Option<&Definition>, new: &Definition) -> Urgency {
    let kept = |stream: &Definition| (stream.to.clone(), stream.retain_bytes, stream.retain_age_ms);
    let is_routine = !new.deleted && old.is_none_or(|old| old.tree != new.tree && kept(old) == kept(new));
    if is_routine { Urgency::Routine } else { Urgency::Urgent }
}

/// `streams` are the last word of the entries below `end`.
pub(super) fn write_snapshot<'a>(
    directory: &Path,
    end: u64,
    streams: impl Iterator<Item = &'a Definition>,
) -> Result<()> {
    let path = snapshot_path(directory, end);
    let json = json_file::encode(FORMAT, &Snapshot { streams: streams.map(Entry::from).collect() })?;
    let written = json_file::publish(&path, &json, 0o666, &json_file::temporary_for(&path)?);
    written.map(drop).with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::fixtures::{Bench, name, stream};

    /// As a node does.
    pub async fn record(storage: &Storage, catalog: &Catalog, stream: Definition) {
        assert!(append(storage, catalog, &stream).await.unwrap());
        catalog.insert(stream);
        catalog.advance(1);
    }

    pub async fn at_start(storage: &Storage) -> (Vec<Definition>, u64) {
        read_new(storage, &Catalog::new(name("a"))).await.unwrap()
    }

    #[tokio::test]
    async fn an_entry_is_written_once_and_a_gap_is_an_error() {
        let Bench { storage, catalog, .. } = &Bench::sole();
        assert!(append(storage, catalog, &stream(1, "a")).await.unwrap());
        assert!(!append(storage, catalog, &stream(2, "a")).await.unwrap());
        assert_eq!(at_start(storage).await, (vec![stream(1, "a")], 1));
        catalog.advance(2);
        append(storage, catalog, &stream(3, "a")).await.unwrap();
        assert!(check_catalog(storage.root()).unwrap_err().to_string().contains("1.json is missing"));
    }

    #[tokio::test]
    async fn an_entry_that_an_earlier_release_would_misread_has_a_format_that_it_refuses() {
        let Bench { storage, catalog, .. } = &Bench::sole();
        let mut cut = stream(2, "a");
        cut.local.cuts.insert(3, tailcast_api::Cut { incarnation: 1, aside_from: None, floor: None });
        let streams = vec![
            stream(1, "a"),
            cut,
            Definition { generation: 1, ..stream(3, "a") },
            Definition { min_copies: 2, ..stream(4, "a") },
            Definition { needs: vec!["later".into()], ..stream(5, "a") },
        ];
        for (number, stream) in (0..).zip(&streams) {
            record(storage, catalog, stream.clone()).await;
            let as_before = json_file::load::<Definition>(&entry_path(&storage.catalog(), number));
            assert_eq!(as_before.is_ok(), number == 0);
        }
        assert_eq!(at_start(storage).await.0, streams);
    }
}
