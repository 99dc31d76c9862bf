//! The names of the catalog's files, and which of them a compaction may have removed. It blocks.

use anyhow::{Context, Result};
use std::{
    fs, io,
    path::{Path, PathBuf},
};

/// So many entries below a snapshot stay, so that a node which is only a little behind need not read it, and knows
/// that an entry which it has just added counts.
const KEPT_ENTRIES: u64 = 16;
const SNAPSHOT: &str = "snapshot-";

pub fn entry_path(directory: &Path, number: u64) -> PathBuf {
    directory.join(format!("{number}.json"))
}

/// It stands for all entries below `number`.
pub fn snapshot_path(directory: &Path, number: u64) -> PathBuf {
    directory.join(format!("{SNAPSHOT}{number}.json"))
}

#[derive(Default)]
pub struct Listing {
    entries: Vec<u64>,
    /// Lowest first.
    snapshots: Vec<u64>,
    temporaries: Vec<PathBuf>,
}

impl Listing {
    pub fn of(directory: &Path) -> Result<Self> {
        let list = || -> io::Result<Self> {
            let mut listing = Self::default();
            for found in fs::read_dir(directory)? {
                let name = found?.file_name();
                if name.as_encoded_bytes().ends_with(b".new") {
                    listing.temporaries.push(directory.join(&name));
                }
                let Some(stem) = name.to_str().and_then(|name| name.strip_suffix(".json")) else { continue };
                // No log gets near the end of the numbers, so nothing that is added to one overflows.
                let number = |text: &str| text.parse::<u64>().ok().filter(|number| *number < u64::MAX / 2);
                match stem.strip_prefix(SNAPSHOT) {
                    Some(rest) => listing.snapshots.extend(number(rest)),
                    None => listing.entries.extend(number(stem)),
                }
            }
            listing.snapshots.sort_unstable();
            Ok(listing)
        };
        list().with_context(|| format!("cannot read {}", directory.display()))
    }

    /// The number of the newest snapshot, or 0.
    pub fn snapshot(&self) -> u64 {
        self.snapshots.last().copied().unwrap_or(0)
    }

    /// The number after that of the last entry.
    pub fn end(&self) -> u64 {
        self.entries.iter().max().map_or(0, |last| last + 1)
    }

    /// Whether the entry may have been removed before the listing was made. A file of that number then proves nothing.
    pub fn may_have_removed(&self, number: u64) -> bool {
        number + KEPT_ENTRIES < self.snapshot()
    }

    /// Those that were being written when a node ended, and perhaps one that is being written now.
    pub fn temporaries(&self) -> &[PathBuf] {
        &self.temporaries
    }

    /// The files that the snapshot of this number replaces. One older snapshot stays, so that a listing which runs
    /// meanwhile sees at least one, and so does the first entry, which tells an earlier release why it cannot start.
    pub fn replaced_by(&self, snapshot: u64, directory: &Path) -> Vec<PathBuf> {
        if !self.snapshots.contains(&snapshot) {
            return Vec::new();
        }
        let entries = self.entries.iter().filter(|number| **number > 0 && **number + KEPT_ENTRIES < snapshot);
        let snapshots = self.snapshots.iter().rev().filter(|number| **number < snapshot).skip(1);
        entries
            .map(|number| entry_path(directory, *number))
            .chain(snapshots.map(|number| snapshot_path(directory, *number)))
            .collect()
    }
}
