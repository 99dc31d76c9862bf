//! Turns what changes in a directory into events. It knows nothing of where they go, and is told the time.

use crate::{
    departed::Departed,
    generation::{Followed, Sink},
    listing::{self, ListedFile, Listing, log_of},
    log::Log,
    scan::{Moment, Scan},
};
use anyhow::Result;
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use tailcast_proto::files::{Event, Generation};

/// A listing follows at the latest after so many records or so long, so that a start need not read far back, and
/// retention leaves one.
const LIST_AFTER_RECORDS: usize = 1024;
const LIST_AFTER: Duration = Duration::from_secs(60);

pub(crate) struct Scanner {
    root: PathBuf,
    logs: BTreeMap<String, Log>,
    departed: Departed,
    /// The names and inodes of the last scan.
    names: Vec<(String, u64)>,
    /// The departed get new ids at a start, which this listing tells the stream before any record that may use one.
    first_listing: Option<Vec<Generation>>,
    unlisted_records: usize,
    listed_at: Instant,
    /// What the last scan left out. It has been warned of.
    skipped: BTreeSet<String>,
}

impl Scanner {
    /// `shipped` is what the stream says has been shipped.
    pub fn new(root: &Path, shipped: Vec<Generation>, now: Moment) -> Self {
        let mut logs = BTreeMap::<String, Log>::new();
        let mut departed = Departed::default();
        departed.note_files(shipped.iter().filter(|generation| generation.path.is_some()).count());
        for followed in shipped.into_iter().map(Followed::recovered) {
            match followed.generation.path {
                Some(_) => {
                    logs.entry(log_of(&followed.generation.origin).into()).or_default().recover(followed)
                }
                None => departed.recover(followed),
            }
        }
        let first_listing = departed.iter().next().map(|_| generations(&departed, &logs));
        Self {
            root: root.into(),
            first_listing,
            logs,
            departed,
            names: Vec::new(),
            unlisted_records: 0,
            listed_at: now.instant,
            skipped: BTreeSet::new(),
        }
    }

    /// Whether the last scan had to leave out regular files or directories.
    pub fn has_left_out(&self) -> bool {
        self.skipped.iter().any(|line| !line.ends_with(listing::NOT_REGULAR))
    }

    /// The files, smallest first and measured in that order. They are shipped the other way round, so that an index
    /// never gets ahead of its larger data.
    pub fn list(&mut self) -> Result<Listing> {
        // A truncation is noticed before the listing, which then shows the copy that was made first.
        self.logs.values_mut().for_each(Log::check);
        let mut listing = Listing::default();
        // A file that is renamed during a listing may be missing from it.
        for _ in 0..8 {
            listing = Listing::of(&self.root)?;
            let names = listing.files.iter().map(|listed| (listed.path.clone(), listed.inode)).collect();
            if std::mem::replace(&mut self.names, names) == self.names {
                break;
            }
        }
        listing.files.sort_by_key(|listed| listed.len);
        for listed in &mut listing.files {
            let now = fs::symlink_metadata(self.root.join(&listed.path))
                .ok()
                .filter(|now| now.ino() == listed.inode);
            listed.len = now.map_or(listed.len, |now| now.len());
        }
        Ok(listing)
    }

    /// Sends what is new in `listing`. Returns whether another scan may get further at once.
    pub fn ship(
        &mut self,
        listing: &Listing,
        at: Moment,
        follows: bool,
        sink: &mut Sink<'_>,
    ) -> Result<bool> {
        self.departed.note_files(listing.files.len());
        let by_inode = listing.files.iter().map(|listed| (listed.inode, listed)).collect();
        let mut skipped = BTreeSet::from_iter(listing.skipped.iter().cloned());
        let mut is_changed = false;
        let mut is_unfinished = false;
        for (name, files) in self.by_log(listing) {
            let scan = Scan { root: &self.root, name: &name, files, by_inode: &by_inode, at, follows };
            let mut counted = |event: Event<'_>| {
                self.first_listing.take().map(|first| sink(Event::Listing(first))).transpose()?;
                self.unlisted_records += 1;
                sink(event)
            };
            let log = self.logs.entry(name.clone()).or_default();
            let outcome = log.follow(&scan, &mut self.departed, &mut counted)?;
            is_changed |= outcome.is_changed;
            is_unfinished |= outcome.is_unfinished;
            skipped.extend(outcome.skipped);
        }
        self.logs.retain(|_, log| !log.is_forgotten());
        skipped.difference(&self.skipped).for_each(|line| tracing::warn!("{line}"));
        self.skipped = skipped;
        if is_changed
            || self.unlisted_records >= LIST_AFTER_RECORDS
            || at.instant - self.listed_at >= LIST_AFTER
        {
            sink(Event::Listing(generations(&self.departed, &self.logs)))?;
            self.first_listing = None;
            self.unlisted_records = 0;
            self.listed_at = at.instant;
        }
        Ok(is_unfinished)
    }

    /// Each log with its files, largest first. A log in a directory that cannot be read stays as it was.
    fn by_log(&self, listing: &Listing) -> Vec<(String, Vec<ListedFile>)> {
        let mut by_log: BTreeMap<String, Vec<ListedFile>> =
            self.logs.keys().map(|name| (name.clone(), Vec::new())).collect();
        for listed in &listing.files {
            by_log.entry(log_of(&listed.path).into()).or_default().push(listed.clone());
        }
        let mut by_log = Vec::from_iter(by_log.into_iter().filter(|(name, _)| listing.can_see(name)));
        by_log.sort_by_key(|(_, files)| {
            Reverse(files.iter().find(|listed| !listed.is_rotated()).map(|listed| listed.len))
        });
        by_log
    }
}

fn generations(departed: &Departed, logs: &BTreeMap<String, Log>) -> Vec<Generation> {
    let all = departed.iter().chain(logs.values().flat_map(Log::generations));
    all.map(|followed| followed.generation.clone()).collect()
}
