//! The generations that rotation makes of one name, and what has become of them since the last scan.
//!
//! A generation is found again by its inode, or else by its content. A rotated file that is no generation, and the
//! successor of none, is one that came and went unseen.
//!
//! A generation that leaves the log's names goes through three stages, from each of which it can come back:
//!
//! 1. It is **missing**. It keeps its path in the listings, so that mirrors keep their file.
//! 2. It **lingers** without a path, and is read for as long as a program still writes to it.
//! 3. It has **departed**, and only its fingerprint is remembered.

use crate::{
    content::Content,
    departed::Departed,
    generation::{Followed, Match, Sink},
    listing::{ListedFile, nanoseconds},
    scan::Scan,
    successor::{self, Candidate, Likeness},
};
use anyhow::Result;
use std::{
    io,
    time::{Duration, Instant},
};
use tailcast_proto::files::Event;

/// How long a log waits for a rotation to end.
const ROTATION_WAIT: Duration = Duration::from_secs(3);
/// How long its later files wait for one that cannot be read, or that is being copied back.
pub(crate) const FILE_WAIT: Duration = Duration::from_secs(30);
/// How long a generation is missing, and then how long it lingers after it last grew.
const STAGE: Duration = Duration::from_secs(5);
/// Nobody is taken to rotate a log away entirely between two scans that are this close.
const MAX_SCAN_GAP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Log {
    /// Oldest first.
    generations: Vec<Followed>,
    /// When the listing that it last followed was made.
    scanned_at: Option<Instant>,
    waiting_since: Option<Instant>,
    /// As of the last scan that did not wait. A file that came and went since then was written at this time or later.
    written_ns: Option<u64>,
}

/// How a scan of a log has ended.
#[derive(Default)]
pub(crate) struct Outcome {
    /// The list of generations has changed.
    pub is_changed: bool,
    /// The next scan may get further.
    pub is_unfinished: bool,
    /// A line for each file that cannot be shipped.
    pub skipped: Vec<String>,
}

/// The log's files, sorted by what they are to its generations.
struct Sorted {
    /// The file of each generation.
    places: Vec<Option<ListedFile>>,
    /// Those of which nothing has been shipped, oldest first.
    new: Vec<Candidate>,
    unreadable: Vec<ListedFile>,
}

impl Log {
    pub fn recover(&mut self, followed: Followed) {
        self.generations.push(followed);
    }

    pub fn generations(&self) -> &[Followed] {
        &self.generations
    }

    pub fn is_forgotten(&self) -> bool {
        self.generations.is_empty() && self.waiting_since.is_none()
    }

    /// Lets go of the files that have been truncated.
    pub fn check(&mut self) {
        self.generations.iter_mut().for_each(|followed| _ = followed.check());
    }

    /// Ships all that is new.
    pub fn follow(
        &mut self,
        scan: &Scan<'_>,
        departed: &mut Departed,
        sink: &mut Sink<'_>,
    ) -> Result<Outcome> {
        if self.waiting_since.is_none() {
            self.written_ns = latest_write(self.generations.iter());
        }
        let waited = scan.since(*self.waiting_since.get_or_insert(scan.at.instant));
        let mut outcome = Outcome { is_unfinished: true, ..Outcome::default() };
        // Everything is opened before anything changes, so that a rotation in between only costs another scan.
        let Some(mut sorted) = self.sort(scan, &mut outcome.skipped) else { return Ok(outcome) };
        self.drain(scan, &sorted.places, sink)?;
        if waited < ROTATION_WAIT
            && sorted.new.iter().any(|new| new.listed.is_rotated() && scan.is_young(&new.listed))
        {
            return Ok(outcome);
        }
        if self.take_back(scan, &sorted, waited, departed, sink)? {
            return Ok(outcome);
        }
        if !sorted.new.is_empty() || !sorted.unreadable.is_empty() {
            self.written_ns = self.written_ns.max(latest_write(departed.of(scan.name).map(|gone| &*gone)));
        }
        match self.obstacle(&sorted) {
            Some(ListedFile { path, .. })
                if scan.follows && waited >= FILE_WAIT && !sorted.new.is_empty() =>
            {
                let text = format!("{path} cannot be read, so {} goes on without the rest of it", scan.name);
                sink(Event::Loss { log: scan.name, text: &text })?;
            }
            Some(ListedFile { path, .. }) => {
                if !sorted.new.is_empty() {
                    outcome.skipped.push(format!("the later files of {:?} wait for {path:?}", scan.name));
                }
                if !sorted.new.is_empty() || self.lost_hold(&sorted).next().is_some() {
                    return Ok(Outcome { is_unfinished: false, ..outcome });
                }
            }
            None => {}
        }
        let is_changed = self.ship(scan, &mut sorted, departed, sink)?;
        self.scanned_at = Some(scan.at.instant);
        self.waiting_since = None;
        Ok(Outcome { is_changed, is_unfinished: false, ..outcome })
    }

    /// `None` if the files have changed since they were listed.
    fn sort(&mut self, scan: &Scan<'_>, skipped: &mut Vec<String>) -> Option<Sorted> {
        let mut unclaimed = scan.files.clone();
        let places = self.find_generations(scan, &mut unclaimed, skipped);
        let mut held = self.generations.iter_mut().filter(|followed| followed.content.is_some());
        if !unclaimed.is_empty() && !held.all(Followed::check) {
            return None;
        }
        // An empty generation has no content to be known by, so what it gains may be another's.
        let filled =
            self.generations.iter().zip(&places).filter_map(|(followed, place)| match &followed.content {
                Some(Content::Plain(file)) if followed.generation.len == 0 => place
                    .clone()
                    .filter(|listed| listed.len > 0)
                    .map(|listed| Candidate::new(listed, file.clone())),
                _ => None,
            });
        let mut new: Vec<Candidate> = filled.collect();
        let mut unreadable = Vec::new();
        for listed in unclaimed {
            match listed.open(scan.root) {
                Ok(file) => new.push(Candidate::new(listed, file)),
                Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
                Err(error) => {
                    skipped.push(cannot_read(&listed, &error));
                    unreadable.push(listed);
                }
            }
        }
        new.sort_by_key(|new| (!new.listed.is_rotated(), new.listed.age()));
        Some(Sorted { places, new, unreadable })
    }

    /// Takes each generation's file out of `files`.
    fn find_generations(
        &mut self,
        scan: &Scan<'_>,
        files: &mut Vec<ListedFile>,
        skipped: &mut Vec<String>,
    ) -> Vec<Option<ListedFile>> {
        let mut places: Vec<Option<ListedFile>> = vec![None; self.generations.len()];
        // A hard link has the inode too, and a file that was restored has only the name.
        for (needs_path, needs_inode) in [(true, true), (false, true), (true, false)] {
            for (followed, place) in self.generations.iter_mut().zip(&mut places) {
                let generation = &followed.generation;
                let is_held = followed.content.is_some();
                if place.is_some() || (generation.path.is_none() && !is_held) {
                    continue;
                }
                let fits = |listed: &ListedFile| {
                    !(generation.is_logged && listed.is_archive())
                        && (!needs_path || Some(&listed.path) == generation.path.as_ref())
                        && if needs_inode {
                            followed.has_inode_of(listed)
                        } else {
                            !is_held && !generation.is_missing && generation.len > 0
                        }
                };
                let Some(at) = files.iter().position(fits) else { continue };
                let is_found = is_held
                    || followed.open(scan.root, &files[at]).unwrap_or_else(|error| {
                        // A rotated file that cannot be read is still there, and holds up nothing.
                        let is_there = needs_inode && !followed.is_current() && files[at].is_rotated();
                        let is_there = is_there && error.kind() != io::ErrorKind::NotFound;
                        skipped.extend(is_there.then(|| cannot_read(&files[at], &error)));
                        is_there
                    });
                *place = is_found.then(|| files.remove(at));
            }
        }
        places
    }

    /// Ships the rest of the files that the log is no longer written to, wherever they are now.
    fn drain(&mut self, scan: &Scan<'_>, places: &[Option<ListedFile>], sink: &mut Sink<'_>) -> Result<()> {
        for (followed, place) in self.generations.iter_mut().zip(places) {
            let len = followed.generation.len;
            match place {
                Some(listed) if !listed.is_rotated() || len == 0 => continue,
                None if followed.content.is_none() && followed.generation.path.is_some() => {
                    let renamed = scan.by_inode.get(&followed.generation.inode).filter(|listed| {
                        followed.has_inode_of(listed)
                            && !scan.files.iter().any(|own| own.inode == listed.inode)
                    });
                    renamed.inspect(|listed| _ = followed.open(scan.root, listed));
                }
                _ => {}
            }
            followed.ship(u64::MAX, sink)?;
            if followed.generation.len > len && followed.generation.path.is_none() {
                followed.gone_at = Some(scan.at.instant);
            }
        }
        Ok(())
    }

    /// Gives new files back to the generations that they were before they left. Returns whether the scan must end,
    /// because the files must be sorted again or because one is still being copied back.
    fn take_back(
        &mut self,
        scan: &Scan<'_>,
        sorted: &Sorted,
        waited: Duration,
        departed: &mut Departed,
        sink: &mut Sink<'_>,
    ) -> Result<bool> {
        let mut is_arriving = false;
        let mut returned = Vec::new();
        for Candidate { listed, file, .. } in sorted.new.iter().filter(|new| new.listed.len > 0) {
            let unplaced =
                self.generations.iter_mut().zip(&sorted.places).filter(|(_, place)| place.is_none());
            // A rotated copy of one that was truncated is its successor, and a generation in its own right.
            let unplaced = unplaced
                .map(|(followed, _)| followed)
                .filter(|followed| !(listed.is_rotated() && has_lost_hold(followed)));
            let gone = departed.of(scan.name).chain(unplaced);
            let gone = gone.filter(|followed| !returned.iter().any(|(id, _)| *id == followed.generation.id));
            let content = |followed: &Followed| {
                (!(followed.generation.is_logged && listed.is_archive()))
                    .then(|| Content::Plain(file.clone()))
            };
            match successor::recognize(listed, content, gone) {
                Likeness::Same(followed, content) => {
                    followed.hold(listed, content);
                    let id = followed.generation.id;
                    returned.push((id, listed));
                }
                Likeness::Unfinished(matched) => {
                    let limit = if matched == Match::Start { FILE_WAIT } else { ROTATION_WAIT };
                    is_arriving |= waited < limit && scan.is_young(listed);
                }
                Likeness::None => {}
            }
        }
        for (id, listed) in &returned {
            self.generations
                .retain(|other| other.generation.len > 0 || other.generation.inode != listed.inode);
            if let Some(mut followed) = departed.take(*id) {
                followed.gone_at = Some(scan.at.instant);
                followed.resend(sink)?;
                self.generations.push(followed);
            }
        }
        Ok(is_arriving || !returned.is_empty())
    }

    /// The generations that are neither found nor read to their end.
    fn lost_hold<'a>(&'a self, sorted: &'a Sorted) -> impl Iterator<Item = &'a Followed> {
        let unplaced = self.generations.iter().zip(&sorted.places).filter(|(_, place)| place.is_none());
        unplaced.map(|(followed, _)| followed).filter(|followed| has_lost_hold(followed))
    }

    /// While the current generation goes on, no later one can have come and gone.
    fn is_unbroken(&self, sorted: &Sorted) -> bool {
        self.generations.iter().zip(&sorted.places).any(|(followed, place)| {
            followed.is_current()
                && followed.generation.len > 0
                && place.as_ref().is_some_and(|listed| !listed.is_rotated())
        })
    }

    fn was_away(&self, scan: &Scan<'_>) -> bool {
        self.scanned_at.is_none_or(|at| scan.since(at) > MAX_SCAN_GAP)
    }

    /// Whether a rotated file is from before what has been shipped.
    fn is_old(&self, listed: &ListedFile) -> bool {
        listed.is_rotated() && self.written_ns.is_some_and(|written| nanoseconds(listed.modified) < written)
    }

    /// A file that cannot be read, and may have the log's next bytes.
    fn obstacle<'a>(&self, sorted: &'a Sorted) -> Option<&'a ListedFile> {
        // An archive has the time of its original.
        let is_of_held_file = |listed: &ListedFile| {
            let mut held = self.generations.iter().filter(|followed| followed.content.is_some());
            held.any(|followed| followed.generation.modified_ns == Some(nanoseconds(listed.modified)))
        };
        let may_lack_more = self.written_ns.is_some() && !self.is_unbroken(sorted);
        sorted.unreadable.iter().find(|listed| match listed.is_rotated() {
            true => {
                may_lack_more && !self.is_old(listed) && !(listed.is_archive() && is_of_held_file(listed))
            }
            false => self.lost_hold(sorted).any(Followed::is_current),
        })
    }

    /// Returns whether the list of generations has changed.
    fn ship(
        &mut self,
        scan: &Scan<'_>,
        sorted: &mut Sorted,
        departed: &mut Departed,
        sink: &mut Sink<'_>,
    ) -> Result<bool> {
        let is_unbroken = self.is_unbroken(sorted);
        let mut is_changed = self.catch_up(scan, sorted, sink)?;
        for new in std::mem::take(&mut sorted.new) {
            let Candidate { listed, file, is_successor } = &new;
            let limit = if listed.is_rotated() { u64::MAX } else { listed.len };
            let has_path = |path: &str| {
                self.generations.iter().position(|followed| followed.generation.path.as_deref() == Some(path))
            };
            if let Some(empty) = has_path(&listed.path) {
                self.generations[empty].ship(limit, sink)?;
                continue;
            }
            // The file that an archive is being made from may have been new to this scan as well.
            let has_original = listed.path.strip_suffix(".gz").and_then(has_path).is_some();
            let mut is_unseen = !listed.is_rotated() || !(*is_successor || is_unbroken);
            if is_unseen && self.is_old(listed) {
                tracing::warn!(
                    "{:?} is older than what has been shipped of {:?}, so only mirrors get it",
                    listed.path,
                    scan.name
                );
                is_unseen = false;
            }
            if is_unseen && listed.is_archive() && !has_original {
                self.unpack(scan, &new, departed, sink)?;
            }
            let mut followed = Followed::new(listed, is_unseen && !listed.is_archive());
            followed.content = Some(Content::Plain(file.clone()));
            followed.ship(limit, sink)?;
            self.generations.push(followed);
            is_changed = true;
        }
        for (followed, place) in self.generations.iter_mut().zip(&sorted.places) {
            // What an empty one gains after the listing waits for the next scan, which asks whose bytes they are.
            if let Some(listed) = place.as_ref().filter(|listed| !listed.is_rotated()) {
                followed.ship(listed.len, sink)?;
            }
        }
        let has_lingered = |followed: &mut Followed| {
            followed.generation.path.is_none() && followed.gone_at.is_some_and(|at| scan.since(at) >= STAGE)
        };
        for followed in self.generations.extract_if(.., has_lingered) {
            departed.push(followed);
            is_changed = true;
        }
        Ok(is_changed)
    }

    /// Moves each generation to its place, and finds out what has become of those that have none. Returns whether any
    /// moved.
    fn catch_up(&mut self, scan: &Scan<'_>, sorted: &mut Sorted, sink: &mut Sink<'_>) -> Result<bool> {
        let copy = |(followed, place): (&Followed, &Option<ListedFile>)| match &followed.content {
            Some(Content::Plain(file)) if !followed.generation.is_logged => {
                Some(Candidate::new(place.clone()?, file.clone()))
            }
            _ => None,
        };
        let mut copies: Vec<Candidate> =
            self.generations.iter().zip(&sorted.places).rev().filter_map(copy).collect();
        let mut has_moved = false;
        for at in 0..self.generations.len() {
            let followed = &mut self.generations[at];
            if let Some(listed) = &sorted.places[at] {
                has_moved |= followed.move_to(listed);
                // An archive is made beside its original, before that goes.
                let is_beside =
                    |new: &&mut Candidate| new.listed.path.strip_suffix(".gz") == Some(&listed.path);
                successor::find(followed, sorted.new.iter_mut().filter(is_beside), None)?;
                continue;
            }
            let Some(path) = &followed.generation.path else { continue };
            let is_held = followed.content.is_some();
            let is_renamed = is_held && scan.by_inode.contains_key(&followed.generation.inode);
            let is_due = scan.since(*followed.gone_at.get_or_insert(scan.at.instant)) >= STAGE;
            if scan.follows && sorted.new.is_empty() && !(is_due || is_renamed || scan.is_taken(path)) {
                has_moved |= is_held && !std::mem::replace(&mut followed.generation.is_missing, true);
            } else {
                self.let_go(at, scan, &mut sorted.new, &mut copies, sink)?;
                has_moved = true;
            }
        }
        Ok(has_moved)
    }

    /// Takes a generation's path from it, and ships its rest from a successor or says what may be lost.
    fn let_go(
        &mut self,
        at: usize,
        scan: &Scan<'_>,
        new: &mut [Candidate],
        copies: &mut [Candidate],
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        let followed = &mut self.generations[at];
        let was_current = followed.is_current();
        let is_drained = followed.content.is_some();
        followed.generation.path = None;
        followed.gone_at = Some(scan.at.instant);
        if std::mem::take(&mut followed.generation.is_missing) {
            return Ok(());
        }
        if !is_drained && scan.by_inode.contains_key(&followed.generation.inode) {
            // It was truncated, so the inode no longer stands for these bytes.
            followed.generation.inode = 0;
        }
        let wants_rest = followed.generation.is_logged && (!is_drained || followed.is_distinctive());
        let candidates = new.iter_mut().chain(copies.iter_mut().filter(|_| wants_rest && !is_drained));
        if successor::find(followed, candidates, wants_rest.then_some(&mut *sink))? || !was_current {
            return Ok(());
        }
        let len = followed.generation.len;
        // One archive that we cannot open may be its own. Any other unmatched file shows that there were further
        // rotations.
        let others = || {
            new.iter().filter(|new| new.listed.is_rotated() && !new.is_successor && !self.is_old(&new.listed))
        };
        let has_later_rotations = others().count() > 1 || others().any(|other| other.written().is_some());
        let is_replaced = new.iter().any(|new| !new.listed.is_rotated());
        let log = scan.name;
        let text = if !is_drained {
            format!(
                "{log} was truncated, replaced or removed after byte {len} had been shipped, and any that followed may be lost"
            )
        } else if has_later_rotations || (self.was_away(scan) && is_replaced) {
            format!(
                "{log} was rotated away while the shipper was not looking, and later files of it may have been too"
            )
        } else {
            return Ok(());
        };
        sink(Event::Loss { log, text: &text })
    }

    /// Ships what was written to an archive, less what was shipped before its original left.
    fn unpack(
        &mut self,
        scan: &Scan<'_>,
        archive: &Candidate,
        departed: &mut Departed,
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        let lingering = self.generations.iter_mut().filter(|followed| followed.generation.path.is_none());
        let gone = departed.of(scan.name).chain(lingering);
        if let Likeness::Same(followed, content) =
            successor::recognize(&archive.listed, |_| archive.written(), gone)
        {
            return followed.finish_from(content, sink);
        }
        let Some(content) = archive.written() else { return Ok(()) };
        let mut written =
            Followed::new(&ListedFile { path: scan.name.into(), inode: 0, ..archive.listed.clone() }, true);
        written.generation.path = None;
        written.generation.modified_ns = Some(nanoseconds(archive.listed.modified));
        written.gone_at = Some(scan.at.instant);
        written.finish_from(content, sink)?;
        self.generations.push(written);
        Ok(())
    }
}

/// Whether a generation that has no place may have bytes that were not shipped.
fn has_lost_hold(followed: &Followed) -> bool {
    followed.content.is_none() && followed.generation.path.is_some() && !followed.generation.is_missing
}

fn latest_write<'a>(generations: impl Iterator<Item = &'a Followed>) -> Option<u64> {
    generations.filter(|followed| followed.generation.is_logged).map(Followed::written_ns).max()
}

fn cannot_read(listed: &ListedFile, error: &io::Error) -> String {
    format!("{:?} is not shipped until it can be read: {error}", listed.path)
}
