//! One life of a file, as the shipper follows it.

use crate::{
    content::{Content, Ends},
    listing::{Seen, log_of},
};
use anyhow::{Context, Result};
use std::{io, time::Instant};
use tailcast_proto::files::{Event, Life};

const PIECE_BYTES: u64 = 128 << 10;

/// Where events go.
pub(crate) type Sink<'a> = dyn FnMut(Event<'_>) -> Result<()> + 'a;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Likeness {
    Other,
    /// It is a copy of the start of the life.
    Start,
    /// It has all that has been shipped.
    Whole,
}

pub(crate) struct Followed {
    pub life: Life,
    /// Held open, so that it can be read to its end after it has been removed.
    pub content: Option<Content>,
    /// Empty until the life has been found after a start.
    ends: Ends,
    /// When it was last seen to grow, once it has left the directory.
    pub gone_at: Option<Instant>,
}

impl Followed {
    pub fn recalled(life: Life) -> Self {
        Self { life, content: None, ends: Ends::default(), gone_at: None }
    }

    pub fn new(seen: &Seen, is_logged: bool) -> Self {
        let (origin, path, print) = (seen.path.clone(), Some(seen.path.clone()), Ends::default().print());
        let life =
            Life { id: fastrand::u64(..) >> 11, origin, path, is_logged, inode: seen.inode, len: 0, print };
        Self::recalled(life)
    }

    /// Whether it has the name that its log is written under.
    pub fn is_current(&self) -> bool {
        self.life.path.as_deref() == Some(log_of(&self.life.origin))
    }

    /// After `Whole` it can go on from `content`. What cannot be read is like nothing.
    pub fn compare(&mut self, content: &mut Content) -> Likeness {
        match Ends::read(content, self.life.len, self.life.print).ok().flatten() {
            Some((ends, true)) if ends.print() == self.life.print => {
                self.ends = ends;
                Likeness::Whole
            }
            Some((ends, false)) if ends.print()[0] == self.life.print[0] => Likeness::Start,
            Some((ends, false)) if !ends.first.is_empty() && self.ends.first.starts_with(&ends.first) => {
                Likeness::Start
            }
            _ => Likeness::Other,
        }
    }

    /// Lets go of a file that no longer begins with what has been shipped. Returns whether it still has one.
    pub fn check(&mut self) -> bool {
        self.content = self
            .content
            .take()
            .and_then(|mut content| (self.compare(&mut content) == Likeness::Whole).then_some(content));
        self.content.is_some()
    }

    /// Ships what its file has gained, up to byte `limit`.
    pub fn ship(&mut self, limit: u64, sink: &mut Sink<'_>) -> Result<()> {
        while let Some(content) = &mut self.content {
            let (offset, is_plain) = (self.life.len, matches!(content, Content::Plain(_)));
            let read = content.len().and_then(|len| match len.min(limit).saturating_sub(offset) {
                0 => Ok(Vec::new()),
                more => content.read(offset, more.min(PIECE_BYTES)),
            });
            let bytes = match read {
                Err(error) if !is_plain => return self.lose_archive(&error, sink),
                read => read.with_context(|| format!("cannot read {:?}", self.life.origin))?,
            };
            // It may have been truncated and written again before the read, so this comes after.
            if bytes.is_empty() || (is_plain && !self.check()) {
                break;
            }
            self.ends.push(&bytes);
            (self.life.len, self.life.print) = (offset + bytes.len() as u64, self.ends.print());
            let Life { id, print, origin, is_logged, .. } = &self.life;
            let log = if *is_logged { log_of(origin) } else { "" };
            sink(Event::Data { life: *id, offset, print: *print, log, origin, bytes: &bytes })?;
            self.gone_at = self.gone_at.map(|_| Instant::now());
        }
        Ok(())
    }

    /// Ships the rest from a copy or an archive, which is not kept open.
    pub fn finish_from(&mut self, content: Content, sink: &mut Sink<'_>) -> Result<()> {
        self.content = Some(content);
        let shipped = self.ship(u64::MAX, sink);
        self.content = None;
        shipped
    }

    fn lose_archive(&self, error: &io::Error, sink: &mut Sink<'_>) -> Result<()> {
        let log = log_of(&self.life.origin);
        sink(Event::Loss {
            log,
            text: &format!("an archive of {log} cannot be read past byte {}: {error}", self.life.len),
        })
    }
}
