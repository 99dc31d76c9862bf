//! Finding the bytes of a generation in a file that is not its own.
//!
//! A generation that was truncated or removed may have a **successor**: a copy or an archive with the same bytes and
//! perhaps more.

use crate::{
    content::Content,
    generation::{Followed, Match, Sink},
    listing::ListedFile,
};
use anyhow::Result;
use std::{fs::File, sync::Arc};

/// A file whose bytes may be those of a generation.
pub(crate) struct Candidate {
    pub listed: ListedFile,
    pub file: Arc<File>,
    pub is_successor: bool,
}

impl Candidate {
    pub fn new(listed: ListedFile, file: Arc<File>) -> Self {
        Self { listed, file, is_successor: false }
    }

    /// What was written to it. `None` for an archive that we cannot open.
    pub fn written(&self) -> Option<Content> {
        Content::written_to(&self.listed, &self.file)
    }
}

/// Looks for the generation's successor. With a `sink`, ships what more that has.
pub(crate) fn find<'a>(
    followed: &mut Followed,
    candidates: impl Iterator<Item = &'a mut Candidate>,
    sink: Option<&mut Sink<'_>>,
) -> Result<bool> {
    let mut best: Option<(Match, Content, &mut Candidate)> = None;
    for candidate in candidates.filter(|candidate| !candidate.is_successor && candidate.listed.is_rotated()) {
        let Some(mut content) = candidate.written() else { continue };
        let matched = followed.compare(&mut content);
        let len = followed.generation.len;
        // A longer file is no successor of a short generation that was read to its end, nor of an empty one, with which
        // every file begins.
        if matched == Match::Whole
            && (sink.is_none() || len == 0)
            && content.read(len, 1).is_ok_and(|more| !more.is_empty())
        {
            continue;
        }
        if matched > best.as_ref().map_or(Match::Other, |(matched, ..)| *matched) {
            best = Some((matched, content, candidate));
        }
        if matched == Match::Whole {
            break;
        }
    }
    let Some((matched, content, successor)) = best else { return Ok(false) };
    successor.is_successor = true;
    if let (Match::Whole, Some(sink)) = (matched, sink) {
        followed.finish_from(content, sink)?;
    }
    Ok(true)
}

/// What a new file is to the generations that have left.
pub(crate) enum Likeness<'a> {
    /// It is this one, and can be read on from the content.
    Same(&'a mut Followed, Content),
    /// It may yet become one, if it is being copied back.
    Unfinished(Match),
    None,
}

/// `content` opens the file's bytes anew. Of several generations that fit, the one of which most was shipped counts.
pub(crate) fn recognize<'a>(
    listed: &ListedFile,
    content: impl Fn(&Followed) -> Option<Content>,
    gone: impl Iterator<Item = &'a mut Followed>,
) -> Likeness<'a> {
    let rank = |followed: &Followed| (followed.generation.len, followed.generation.is_logged);
    let mut best = Likeness::None;
    for followed in gone.filter(|followed| followed.generation.len > 0) {
        let Some(mut content) = content(followed) else { continue };
        best = match (followed.compare(&mut content), best) {
            (_, Likeness::Same(other, content)) if rank(other) > rank(followed) => {
                Likeness::Same(other, content)
            }
            (Match::Whole, _) if followed.is_known_by(listed) => Likeness::Same(followed, content),
            (matched @ (Match::Whole | Match::Start), Likeness::None) => Likeness::Unfinished(matched),
            (_, best) => best,
        };
    }
    best
}
