//! What one look at the directory has found of one log.

use crate::listing::ListedFile;
use std::{
    collections::HashMap,
    fs, io,
    path::Path,
    time::{Duration, Instant, SystemTime},
};

/// A file that was written more recently may be a copy or an archive in the making.
const YOUNG_FOR: Duration = Duration::from_millis(300);

/// A moment, by the clock that times waits and by the one that stamps files.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub instant: Instant,
    pub wall: SystemTime,
}

impl Moment {
    pub fn now() -> Self {
        Self { instant: Instant::now(), wall: SystemTime::now() }
    }
}

pub(crate) struct Scan<'a> {
    pub root: &'a Path,
    pub name: &'a str,
    pub files: Vec<ListedFile>,
    /// The files of every log.
    pub by_inode: &'a HashMap<u64, &'a ListedFile>,
    pub at: Moment,
    /// The shipper goes on looking, so it can wait for a file to come back.
    pub follows: bool,
}

impl Scan<'_> {
    pub fn is_young(&self, listed: &ListedFile) -> bool {
        self.at.wall.duration_since(listed.modified).is_ok_and(|age| age < YOUNG_FOR)
    }

    pub fn since(&self, earlier: Instant) -> Duration {
        self.at.instant.saturating_duration_since(earlier)
    }

    /// Whether another file, or a directory, is in the way of `path`.
    pub fn is_taken(&self, path: &str) -> bool {
        self.files.iter().any(|listed| listed.path == path)
            || fs::symlink_metadata(self.root.join(path))
                .map_or_else(|error| error.kind() == io::ErrorKind::NotADirectory, |found| found.is_dir())
    }
}
