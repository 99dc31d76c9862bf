//! One generation of a file, as the shipper follows it.

use crate::{
    PRIVATE,
    content::{Content, END_BYTES, Ends},
    listing::{ListedFile, log_of, nanoseconds},
};
use anyhow::{Context, Result};
use std::{io, path::Path, time::Instant};
use tailcast_proto::files::{Event, Generation};

const PIECE_BYTES: u64 = 128 << 10;

/// Where events go.
pub(crate) type Sink<'a> = dyn FnMut(Event<'_>) -> Result<()> + 'a;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Match {
    Other,
    /// It is a copy of the start of the generation.
    Start,
    /// It has all that has been shipped.
    Whole,
}

pub(crate) struct Followed {
    pub generation: Generation,
    /// Held open, so that it can be read to its end after it has been removed.
    pub content: Option<Content>,
    /// Empty until the generation has been found after a start.
    ends: Ends,
    /// When it left its log's names, or was last seen to grow after that.
    pub gone_at: Option<Instant>,
}

/// It fits the numbers of any reader of JSON.
fn new_id() -> u64 {
    fastrand::u64(..) >> 11
}

impl Followed {
    pub fn recovered(generation: Generation) -> Self {
        Self { generation, content: None, ends: Ends::default(), gone_at: None }
    }

    pub fn new(listed: &ListedFile, is_logged: bool) -> Self {
        let origin = listed.path.clone();
        let path = Some(listed.path.clone());
        let fingerprint = Ends::default().fingerprint();
        let generation = Generation {
            id: new_id(),
            origin,
            path,
            is_logged,
            inode: listed.inode,
            created_ns: listed.created_ns,
            fingerprint,
            ..Generation::default()
        };
        Self::recovered(generation)
    }

    /// Whether it has the name that its log is written under.
    pub fn is_current(&self) -> bool {
        self.generation.path.as_deref() == Some(log_of(&self.generation.origin))
    }

    pub fn has_inode_of(&self, listed: &ListedFile) -> bool {
        let Generation { inode, created_ns, .. } = self.generation;
        inode == listed.inode
            && (self.content.is_some() || created_ns.zip(listed.created_ns).is_none_or(|(a, b)| a == b))
    }

    /// Whether a file that begins with its bytes is this one, back again. A few bytes, such as a heading, may also
    /// begin a new file, so they count only together with the inode or the time.
    pub fn is_known_by(&self, listed: &ListedFile) -> bool {
        self.is_distinctive()
            || self.has_inode_of(listed)
            || self.generation.modified_ns == Some(nanoseconds(listed.modified))
    }

    /// Whether it has so many bytes that no other file is taken to begin with them.
    pub fn is_distinctive(&self) -> bool {
        self.generation.len >= END_BYTES as u64
    }

    /// Its bytes were at least this late.
    pub fn written_ns(&self) -> u64 {
        let Generation { len, created_ns, modified_ns, .. } = self.generation;
        if len == 0 { created_ns } else { modified_ns }.unwrap_or(0)
    }

    /// Goes on from `listed` if that begins with what has been shipped, and returns whether it does.
    pub fn open(&mut self, root: &Path, listed: &ListedFile) -> io::Result<bool> {
        let mut content = Content::Plain(listed.open(root)?);
        let is_same = self.compare(&mut content) == Match::Whole;
        if is_same {
            self.hold(listed, content);
        }
        Ok(is_same)
    }

    pub fn hold(&mut self, listed: &ListedFile, content: Content) {
        self.content = Some(content);
        self.generation.inode = listed.inode;
        self.generation.created_ns = listed.created_ns;
    }

    /// Returns whether that is news.
    pub fn move_to(&mut self, listed: &ListedFile) -> bool {
        let has_moved = self.generation.is_missing || self.generation.path.as_ref() != Some(&listed.path);
        if has_moved {
            self.generation.path = Some(listed.path.clone());
        }
        self.generation.is_missing = false;
        self.gone_at = None;
        // A copy that is put back under the log's name is where the log goes on.
        self.generation.is_logged |= !listed.is_rotated();
        has_moved
    }

    /// Lets go of its file. The old id leaves the listings, so that mirrors let go of its bytes too.
    pub fn retire(&mut self) {
        self.content = None;
        self.generation.id = new_id();
    }

    /// Sends mirrors the bytes that they let go of. Readers of the log have had them, and pass over these.
    pub fn resend(&mut self, sink: &mut Sink<'_>) -> Result<()> {
        let Generation { id, len, fingerprint, .. } = self.generation;
        for offset in (0..len).step_by(PIECE_BYTES as usize) {
            let Some(content) = &mut self.content else { break };
            let read = content.read(offset, PIECE_BYTES.min(len - offset));
            let bytes = read.with_context(|| format!("cannot read {:?}", self.generation.origin))?;
            if self.check() {
                sink(Event::Data {
                    generation: id,
                    offset,
                    fingerprint,
                    log: "",
                    origin: PRIVATE,
                    bytes: &bytes,
                })?;
            }
        }
        Ok(())
    }

    /// After `Whole` it can go on from `content`. What cannot be read is like nothing.
    pub fn compare(&mut self, content: &mut Content) -> Match {
        match Ends::read(content, self.generation.len, self.generation.fingerprint).ok().flatten() {
            Some((ends, true)) if ends.fingerprint() == self.generation.fingerprint => {
                self.ends = ends;
                Match::Whole
            }
            Some((ends, false)) if ends.fingerprint()[0] == self.generation.fingerprint[0] => Match::Start,
            Some((ends, false)) if !ends.first.is_empty() && self.ends.first.starts_with(&ends.first) => {
                Match::Start
            }
            _ => Match::Other,
        }
    }

    /// Lets go of a file that no longer begins with what has been shipped. Returns whether it still has one.
    pub fn check(&mut self) -> bool {
        self.content = self
            .content
            .take()
            .and_then(|mut content| (self.compare(&mut content) == Match::Whole).then_some(content));
        self.content.is_some()
    }

    /// Ships what its file has gained, up to byte `limit`.
    pub fn ship(&mut self, limit: u64, sink: &mut Sink<'_>) -> Result<()> {
        while let Some(content) = &mut self.content {
            let offset = self.generation.len;
            let is_plain = matches!(content, Content::Plain(_));
            let read = content.len().and_then(|len| match len.min(limit).saturating_sub(offset) {
                0 => Ok(Vec::new()),
                more => content.read(offset, more.min(PIECE_BYTES)),
            });
            let bytes = match read {
                Err(error) if !is_plain => return self.lose_archive(&error, sink),
                read => read.with_context(|| format!("cannot read {:?}", self.generation.origin))?,
            };
            // It may have been truncated and written again before the read, so this comes after.
            if bytes.is_empty() || (is_plain && !self.check()) {
                break;
            }
            self.ends.push(&bytes);
            self.generation.len = offset + bytes.len() as u64;
            self.generation.fingerprint = self.ends.fingerprint();
            let Generation { id, fingerprint, origin, is_logged, .. } = &self.generation;
            let log = if *is_logged { log_of(origin) } else { "" };
            sink(Event::Data {
                generation: *id,
                offset,
                fingerprint: *fingerprint,
                log,
                origin,
                bytes: &bytes,
            })?;
        }
        self.note_time();
        Ok(())
    }

    /// The time of a truncation is not that of the bytes before it, so the content is checked after the time is read.
    fn note_time(&mut self) {
        if let Some(Content::Plain(file)) = &self.content
            && let Ok(found) = file.metadata()
            && let modified_ns = found.modified().ok().map(nanoseconds)
            && modified_ns != self.generation.modified_ns
            && found.len() == self.generation.len
            && self.check()
        {
            self.generation.modified_ns = modified_ns;
        }
    }

    /// Ships the rest from a copy or an archive, which is not kept open.
    pub fn finish_from(&mut self, content: Content, sink: &mut Sink<'_>) -> Result<()> {
        let own = self.content.replace(content);
        let len = self.generation.len;
        let shipped = self.ship(u64::MAX, sink);
        self.content = own.filter(|_| self.generation.len == len);
        shipped
    }

    fn lose_archive(&self, error: &io::Error, sink: &mut Sink<'_>) -> Result<()> {
        let log = log_of(&self.generation.origin);
        sink(Event::Loss {
            log,
            text: &format!("an archive of {log} cannot be read past byte {}: {error}", self.generation.len),
        })
    }
}
