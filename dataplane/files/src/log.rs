//! The lives that rotation makes of one name, and what has become of them since the last look.
//!
//! A life is found again by its inode. One that was truncated or removed may have an **heir**: a copy or an archive
//! with the same bytes and perhaps more. A rotated file that is nobody's heir is a life that came and went unseen.

use crate::{
    content::Content,
    life::{Followed, Likeness, Sink},
    listing::Seen,
};
use anyhow::Result;
use std::{
    fs::File,
    io,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_proto::files::Event;

/// A rotated file that is younger may be a copy or an archive in the making. Its log waits, but not for long.
const SETTLE: Duration = Duration::from_millis(300);
const LONGEST_WAIT: Duration = Duration::from_secs(3);
/// A file that has left the directory is followed until it has been still for this long.
const LINGER: Duration = Duration::from_secs(5);
/// Nobody is taken to rotate a log away entirely between two looks that are this close.
const GLANCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Log {
    /// Oldest first.
    pub lives: Vec<Followed>,
    /// When the listing that it last followed was made.
    looked_at: Option<Instant>,
    pub waiting_since: Option<Instant>,
}

/// What one look at the directory has found of a log.
pub(crate) struct Look<'a> {
    pub root: &'a Path,
    pub name: &'a str,
    pub files: Vec<Seen>,
    pub at: Instant,
}

/// A rotated file whose bytes may be those of a life.
struct Candidate {
    seen: Seen,
    file: Arc<File>,
    is_heir: bool,
}

impl Log {
    /// Ships all that is new. Returns whether the list of lives has changed.
    pub fn follow(
        &mut self,
        look: Look<'_>,
        sink: &mut Sink<'_>,
        skipped: &mut impl FnMut(String),
    ) -> Result<bool> {
        let mut unclaimed = look.files.clone();
        let places = self.find_lives(look.root, &mut unclaimed);
        let is_settling = unclaimed.iter().any(|seen| seen.is_rotated() && seen.is_young(SETTLE));
        if is_settling && self.waiting_since.get_or_insert(look.at).elapsed() < LONGEST_WAIT {
            return Ok(false);
        }
        // Everything is opened before anything changes, so that a rotation in between only costs another look.
        let mut new = Vec::new();
        for seen in unclaimed {
            match seen.open(look.root) {
                Ok(file) => new.push((seen, file)),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    self.waiting_since.get_or_insert(look.at);
                    return Ok(false);
                }
                Err(error) => skipped(format!("{:?} is not shipped: {error}", seen.path)),
            }
        }
        new.sort_by_key(|(seen, _)| (!seen.is_rotated(), seen.age()));
        let strangers = new.iter().filter(|(seen, _)| seen.is_rotated());
        let mut strangers: Vec<Candidate> = strangers
            .map(|(seen, file)| Candidate { seen: seen.clone(), file: file.clone(), is_heir: false })
            .collect();
        let is_changed = self.catch_up(&look, &places, &mut strangers, sink)? || !new.is_empty();
        // While the current life goes on, no later one can have come and gone.
        let is_unbroken = self.lives.iter().any(|followed| followed.is_current() && followed.life.len > 0);
        let mut strangers = strangers.into_iter();
        for (seen, file) in new {
            let is_unseen = strangers.next().is_none_or(|stranger| !stranger.is_heir && !is_unbroken);
            self.begin(look.name, &seen, file, is_unseen, sink)?;
        }
        for (followed, seen) in
            self.lives.iter_mut().zip(&places).filter(|(followed, _)| followed.is_current())
        {
            followed.ship(seen.as_ref().map_or(0, |seen| seen.len), sink)?;
        }
        let count = self.lives.len();
        self.lives.retain(|followed| followed.gone_at.is_none_or(|at| at.elapsed() < LINGER));
        (self.looked_at, self.waiting_since) = (Some(look.at), None);
        Ok(is_changed || self.lives.len() < count)
    }

    /// Takes each life's file out of `files`.
    fn find_lives(&mut self, root: &Path, files: &mut Vec<Seen>) -> Vec<Option<Seen>> {
        let mut places: Vec<Option<Seen>> = vec![None; self.lives.len()];
        // A hard link has the inode too, and a file that was restored has only the name.
        for (needs_path, needs_inode) in [(true, true), (false, true), (true, false)] {
            for (followed, place) in self
                .lives
                .iter_mut()
                .zip(&mut places)
                .filter(|(followed, place)| place.is_none() && followed.life.path.is_some())
            {
                let life = &followed.life;
                let fits = |seen: &Seen| {
                    !(life.is_logged && seen.is_archive())
                        && (!needs_path || Some(&seen.path) == life.path.as_ref())
                        && if needs_inode {
                            seen.inode == life.inode
                        } else {
                            followed.content.is_none() && life.len > 0
                        }
                };
                let Some(at) = files.iter().position(fits) else { continue };
                if followed.content.is_none()
                    && let Ok(mut content) = files[at].open(root).map(Content::Plain)
                    && followed.compare(&mut content) == Likeness::Whole
                {
                    (followed.content, followed.life.inode) = (Some(content), files[at].inode);
                }
                *place = followed.content.is_some().then(|| files.remove(at));
            }
        }
        places
    }

    /// Moves each life to its place, and ships the rest of those that are no longer current. Returns whether any moved.
    fn catch_up(
        &mut self,
        look: &Look<'_>,
        places: &[Option<Seen>],
        strangers: &mut [Candidate],
        sink: &mut Sink<'_>,
    ) -> Result<bool> {
        let copies = self.lives.iter().zip(places).rev().filter(|(followed, _)| !followed.life.is_logged);
        let copy = |(followed, place): (&Followed, &Option<Seen>)| match &followed.content {
            Some(Content::Plain(file)) => {
                Some(Candidate { seen: place.clone()?, file: file.clone(), is_heir: false })
            }
            _ => None,
        };
        let mut copies: Vec<Candidate> = copies.filter_map(copy).collect();
        let (was_away, mut has_moved) = (self.looked_at.is_none_or(|at| look.at - at > GLANCE), false);
        for (followed, place) in self.lives.iter_mut().zip(places) {
            let (was_current, path) = (followed.is_current(), place.as_ref().map(|seen| seen.path.clone()));
            has_moved |= std::mem::replace(&mut followed.life.path, path) != followed.life.path;
            if followed.is_current() {
                continue;
            }
            let is_drained = followed.content.is_some();
            followed.ship(u64::MAX, sink)?;
            let has_just_gone = place.is_none() && followed.gone_at.is_none();
            followed.gone_at = followed.gone_at.or(has_just_gone.then(Instant::now));
            let wants_rest = has_just_gone && !is_drained && followed.life.is_logged;
            // An archive is made beside its original, before that goes.
            let is_beside = |stranger: &Candidate| {
                place.as_ref().is_some_and(|seen| stranger.seen.path.strip_suffix(".gz") == Some(&seen.path))
            };
            let near = strangers.iter_mut().filter(|stranger| has_just_gone || is_beside(stranger));
            let candidates = near.chain(copies.iter_mut().filter(|_| wants_rest));
            let has_heir = inherit(followed, candidates, wants_rest.then_some(&mut *sink))?;
            // One archive that we cannot open may be its own. Any other stranger shows that there were further rotations.
            let others = || strangers.iter().filter(|stranger| !stranger.is_heir);
            let has_successors = others().count() > 1
                || others().any(|other| Content::written_to(&other.seen, &other.file).is_some());
            let is_replaced = look.files.iter().any(|seen| !seen.is_rotated());
            let (log, len) = (look.name, followed.life.len);
            let text = match (has_just_gone && was_current && !has_heir, is_drained) {
                (true, false) => format!(
                    "{log} was truncated, replaced or removed after byte {len} had been shipped, and any that followed are lost"
                ),
                (true, true) if has_successors || (was_away && is_replaced) => format!(
                    "{log} was rotated away while the shipper was not looking, and later files of it may have been too"
                ),
                _ => continue,
            };
            sink(Event::Loss { log, text: &text })?;
        }
        Ok(has_moved)
    }

    /// Begins the life of a new file. If it is an archive of bytes that are `unseen`, those get a life too.
    fn begin(
        &mut self,
        log: &str,
        seen: &Seen,
        file: Arc<File>,
        is_unseen: bool,
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        // The file that it is being made from may have been new to this look as well.
        let has_original =
            |plain| self.lives.iter().any(|followed| followed.life.path.as_deref() == Some(plain));
        if is_unseen
            && seen.is_archive()
            && !seen.path.strip_suffix(".gz").is_some_and(has_original)
            && let Some(archive) = Content::written_to(seen, &file)
        {
            let mut written = Followed::new(&Seen { path: log.into(), ..seen.clone() }, true);
            (written.life.path, written.gone_at) = (None, Some(Instant::now()));
            written.finish_from(archive, sink)?;
            self.lives.push(written);
        }
        let mut followed = Followed::new(seen, is_unseen && !seen.is_archive());
        followed.content = Some(Content::Plain(file));
        followed.ship(if seen.is_rotated() { u64::MAX } else { seen.len }, sink)?;
        self.lives.push(followed);
        Ok(())
    }
}

/// Looks for the life's heir. With a `sink`, ships what more that has.
fn inherit<'a>(
    followed: &mut Followed,
    candidates: impl Iterator<Item = &'a mut Candidate>,
    sink: Option<&mut Sink<'_>>,
) -> Result<bool> {
    let mut best: Option<(Likeness, Content, &mut Candidate)> = None;
    for candidate in candidates.filter(|candidate| !candidate.is_heir) {
        let Some(mut content) = Content::written_to(&candidate.seen, &candidate.file) else { continue };
        let (likeness, len) = (followed.compare(&mut content), followed.life.len);
        // What has been read to its end has no longer heir, and neither has nothing, with which everything begins.
        if likeness == Likeness::Whole
            && (sink.is_none() || len == 0)
            && content.read(len, 1).is_ok_and(|more| !more.is_empty())
        {
            continue;
        }
        if likeness > best.as_ref().map_or(Likeness::Other, |(likeness, ..)| *likeness) {
            best = Some((likeness, content, candidate));
        }
        if likeness == Likeness::Whole {
            break;
        }
    }
    let Some((likeness, content, heir)) = best else { return Ok(false) };
    heir.is_heir = true;
    if let (Likeness::Whole, Some(sink)) = (likeness, sink) {
        followed.finish_from(content, sink)?;
    }
    Ok(true)
}
