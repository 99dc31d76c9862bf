//! A consumer's place in one shard: turns the shard's bytes into checked records.

use super::{
    damage::Damage,
    lag::Lag,
    lineage::{Lineage, Verdict},
    window::Window,
};
use crate::{
    Error, ErrorKind, buffers,
    epochs::epoch_before,
    read::{Checked, ReadAhead},
};
use std::time::Instant;
use tailcast_api::ShardHistory;
use tailcast_proto::{
    EpochId, History, Mark, Offset, Sequence, ShardId, Term, Time, batch,
    frame::{HEADER_BYTES, Header, Kind, Trailer},
};

/// Records to pass over before the first one is handed out.
#[derive(Clone, Copy, Debug)]
pub(super) enum Skip {
    Nothing,
    EndingBy(Offset),
    Before(Sequence),
    OlderThan(Time),
}

/// All that a checkpoint keeps of a cursor.
#[derive(Clone)]
pub(super) struct Bookmark {
    pub shard: ShardId,
    pub mark: Mark,
    pub skip: Skip,
    pub history: Option<History>,
}

/// A record in the buffer.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    pub(super) header: Header,
    at: usize,
    is_decompressed: bool,
}

/// The records of a compressed batch that is being handed out.
struct Decompressed {
    /// Where the compressed batch begins.
    mark: Mark,
    frames: Vec<u8>,
    parsed: usize,
}

impl Decompressed {
    fn peek(&self) -> Option<Header> {
        Header::parse_again(self.frames[self.parsed..].first_chunk()?).ok()
    }

    fn advance(&mut self) -> Option<Found> {
        let header = self.peek()?;
        let at = self.parsed;
        self.parsed += header.bytes_with_trailer(&self.frames[at..])?;
        Some(Found { header, at, is_decompressed: true })
    }
}

pub(super) struct Cursor {
    pub shard: ShardId,
    /// No byte from here on is read.
    pub stop: Offset,
    pub lag: Lag,
    /// The cache is known to lack the bytes from `end` up to here.
    pub missed: Offset,
    /// Of the bytes from `end` on.
    pub ahead: Option<Box<ReadAhead>>,
    /// Until then, and until it has a record, it begins at whatever is the oldest.
    pub floats_until: Option<Instant>,
    /// Bytes ahead of it that a cluster has failed to give.
    pub damage: Option<Box<Damage>>,
    lineage: Lineage,
    /// The next frame, with which the window's unparsed bytes begin.
    next: Mark,
    skip: Skip,
    pub window: Window,
    /// The last frame, if that was a compressed batch.
    decompressed: Option<Decompressed>,
}

impl Cursor {
    pub fn new(shard: ShardId, next: Mark, skip: Skip, stop: Offset) -> Self {
        Self {
            shard,
            stop,
            lag: Lag::default(),
            missed: Offset(0),
            ahead: None,
            damage: None,
            lineage: Lineage::reaching(if let Skip::EndingBy(end) = skip {
                end.min(Offset::MAX)
            } else {
                Offset(0)
            }),
            next,
            skip,
            window: Window::default(),
            floats_until: None,
            decompressed: None,
        }
    }

    pub fn resumed(Bookmark { shard, mark, skip, history }: Bookmark, stop: Offset) -> Self {
        let cursor = Self::new(shard, mark, skip, stop);
        match history {
            Some(history) => Self { lineage: Lineage::resumed(history), ..cursor },
            None => cursor,
        }
    }

    pub fn bookmark(&self) -> Bookmark {
        let (shard, mark, skip) = self.place();
        Bookmark { shard, mark, skip, history: self.lineage.history(self.next.offset) }
    }

    pub fn place(&self) -> (ShardId, Mark, Skip) {
        match self
            .decompressed
            .as_ref()
            .and_then(|decompressed| Some((decompressed.mark, decompressed.peek()?)))
        {
            Some((mark, header)) => (self.shard, mark, Skip::Before(header.stamp.sequence)),
            None => (self.shard, self.next, self.skip),
        }
    }

    /// The record that it would hand out next, if it began at a sequence or at the oldest record.
    pub fn next_sequence(&self) -> Sequence {
        match self.place() {
            (_, mark, Skip::Before(sequence)) => sequence.max(mark.sequence),
            (_, mark, _) => mark.sequence,
        }
    }

    /// The first wanted record that going on from `oldest` would lose, if any.
    pub fn first_lost(&self, oldest: Mark) -> Option<Sequence> {
        let first = match self.skip {
            _ if self.floats_until.is_some_and(|until| Instant::now() < until) => return None,
            Skip::EndingBy(offset) if offset >= oldest.offset => return None,
            Skip::Before(sequence) => sequence.max(self.next.sequence),
            _ => self.next.sequence,
        };
        (first < oldest.sequence).then_some(first)
    }

    /// Every whole record in the buffer has been handed out.
    pub fn jump_to(&mut self, mark: Mark) {
        self.next = mark;
        self.lineage.forget();
        self.drop_unparsed();
    }

    /// Has the bytes from the next frame on read again.
    pub fn drop_unparsed(&mut self) {
        self.window.clear();
        self.ahead = None;
        self.missed = Offset(0);
    }

    /// Where the next frame begins.
    pub fn next_offset(&self) -> Offset {
        self.next.offset
    }

    pub fn next_mark(&self) -> Mark {
        self.next
    }

    pub fn has_ended(&self) -> bool {
        self.end() >= self.stop
    }

    /// Whether its fetcher is known to continue the history that it has read.
    #[inline]
    pub fn is_confirmed(&self) -> bool {
        self.lineage.is_confirmed()
    }

    /// It has a new fetcher, which may have other bytes from any offset on.
    pub fn doubt(&mut self) {
        self.lag = Lag::default();
        if !self.has_ended() {
            self.lineage.doubt();
            self.drop_unparsed();
        }
    }

    /// The end of the bytes that it depends on.
    pub fn lineage_end(&self) -> Offset {
        self.lineage.end(self.next.offset)
    }

    pub fn compare(&self, theirs: &ShardHistory) -> Verdict {
        self.lineage.compare(self.next.offset, theirs)
    }

    /// Without `theirs` there was nothing to compare.
    pub fn confirm(&mut self, theirs: Option<&ShardHistory>) {
        let history = theirs.and_then(ShardHistory::history);
        self.lineage.confirm(self.next.offset, history.as_ref().map(|history| &history.epochs));
        history.iter().for_each(|history| self.stop_at_fork(history));
    }

    /// Notes the history that its stop is of.
    pub fn set_goal(&mut self, theirs: &ShardHistory) {
        if let Some(history) = theirs.history() {
            self.lineage.set_goal(History { end: self.stop, ..history });
        }
    }

    /// A stop that lies among lost records would never be reached.
    fn stop_at_fork(&mut self, actual: &History) {
        self.stop =
            self.lineage.fork_before_goal(actual).map_or(self.stop, |fork| fork.offset.min(self.stop));
    }

    /// The term of the last bytes that it has passed.
    pub fn term(&self) -> Term {
        self.lineage.history(self.next.offset).map(|history| history.term()).unwrap_or_default()
    }

    /// The epoch of the record before `sequence`, which it has just passed.
    pub fn epoch_before(&self, sequence: Sequence) -> Option<EpochId> {
        Some(epoch_before(self.lineage.epochs()?, sequence)?.id)
    }

    /// The stream's generation when the record before `sequence` was written, if it has just passed that.
    pub fn generation_before(&self, sequence: Sequence) -> Option<u32> {
        let is_passed = sequence <= self.next.sequence;
        Some(epoch_before(self.lineage.epochs().filter(|_| is_passed)?, sequence)?.term.generation)
    }

    /// The last record that its user has had, or has claimed to have by choosing a sequence to start from.
    pub fn last_passed(&self) -> Option<Sequence> {
        let next = match self.skip {
            Skip::EndingBy(_) | Skip::OlderThan(_) => return None,
            Skip::Before(inside_batch) if self.lineage_end() > self.next.offset => inside_batch,
            Skip::Before(_) | Skip::Nothing => self.next.sequence,
        };
        next.0.checked_sub(1).map(Sequence)
    }

    /// Goes on from `fork`, unless it stands before that.
    pub fn rewind(&mut self, fork: Mark) {
        self.skip = match self.skip {
            Skip::EndingBy(end) => Skip::EndingBy(end.min(fork.offset)),
            _ if self.last_passed().is_some_and(|last| last >= fork.sequence) => Skip::Nothing,
            unchanged => unchanged,
        };
        self.next = self.next.min(fork);
        self.lineage.rewind(fork.offset);
        self.drop_unparsed();
    }

    /// The first byte that has not been read.
    pub fn end(&self) -> Offset {
        self.next.offset + self.window.unparsed_len()
    }

    /// Whether a shard that begins at `start` has dropped bytes that are yet to be read.
    pub fn is_overtaken(&self, start: Mark) -> bool {
        self.end() < start.offset
    }

    /// Gives its buffers back, keeping only what has not been handed out.
    pub fn release_buffer(&mut self) {
        if let Some(decompressed) = self.decompressed.take_if(|decompressed| decompressed.peek().is_none()) {
            buffers::give_back(decompressed.frames);
        }
        self.window.release();
    }

    /// Passes over up to `most` records that can be lent together with `first`, and returns how many they are. A
    /// damaged record ends them, and is the next call's error.
    #[inline]
    pub fn advance_after(&mut self, first: Found, most: usize) -> usize {
        // The rest of a shared block is often known to be nothing but sound records.
        if let Some(Checked { end, plain_from }) = self.window.block().map(|block| block.checked)
            && !first.is_decompressed
            && (plain_from..end.offset).contains(&self.next.offset)
            && end.offset <= self.end()
            && let Some(records) =
                end.sequence.0.checked_sub(self.next.sequence.0).filter(|it| *it <= most as u64)
        {
            self.window.consume(end.offset.since(self.next.offset));
            self.next = end;
            return records as usize;
        }
        (0..most).take_while(|_| matches!(self.advance(Some(first)), Ok(Some(_)))).count()
    }

    /// The next whole record in the buffer. With `after`, only one that lies behind that in memory, so that the two can
    /// be lent together. After an error the cursor stays where it is.
    #[inline]
    pub fn advance(&mut self, after: Option<Found>) -> Result<Option<Found>, Error> {
        loop {
            let found = self.decompressed.as_mut().and_then(Decompressed::advance);
            if found.is_some() || after.is_some_and(|after| after.is_decompressed) {
                return Ok(found);
            }
            let bytes = self.window.unparsed();
            let Some(header) = bytes.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
            let is_checked =
                self.window.block().is_some_and(|block| self.next.offset < block.checked.end.offset);
            let header = if is_checked {
                Header::parse_again(header)
            } else {
                Header::parse(self.next.offset, header)
            };
            let header = header.map_err(|_| self.damaged())?;
            if bytes.len() < header.frame_bytes() || (header.is_batch() && after.is_some()) {
                return Ok(None);
            }
            let len = match header.has_trailer {
                false => Some(header.frame_bytes()),
                true => self.bytes_with_trailer(&header, is_checked)?,
            };
            let Some(len) = len else { return Ok(None) };
            let end = self.next.offset + len;
            let is_record = header.stamp.kind == Kind::Record;
            if !is_record && !header.stamp.kind.is_skippable() {
                let text =
                    format!("shard {} holds records of a newer format; upgrade this client", self.shard.0);
                return Err(Error::new(ErrorKind::Refused, text));
            }
            let is_wanted = is_record && !self.skips(&header, end);
            if header.stamp.sequence != self.next.sequence
                || (is_wanted && !is_checked && !header.verifies(bytes))
            {
                return Err(self.damaged());
            }
            if is_wanted && header.is_batch() {
                self.decompress(header, len)?;
            }
            if header.stamp.kind == Kind::FileStart {
                self.note_file(header);
            }
            let at = self.window.consume(len);
            self.next = Mark { offset: end, sequence: header.next_sequence() };
            if is_wanted {
                self.skip = Skip::Nothing;
                self.floats_until = None;
                if !header.is_batch() {
                    return Ok(Some(Found { header, at, is_decompressed: false }));
                }
            }
        }
    }

    /// The length of the next frame, which is whole, and of its trailer. `None` until that is whole too.
    #[inline]
    fn bytes_with_trailer(&self, header: &Header, is_checked: bool) -> Result<Option<usize>, Error> {
        let bytes = self.window.unparsed();
        if is_checked && bytes.len() >= header.frame_bytes() + HEADER_BYTES {
            return Ok(header.bytes_with_trailer(bytes));
        }
        match header.find_trailer(self.next.offset, bytes) {
            Trailer::None => Ok(Some(header.frame_bytes())),
            Trailer::Sound { bytes } => Ok(Some(header.frame_bytes() + bytes)),
            Trailer::Incomplete => Ok(None),
            Trailer::Damaged => Err(self.damaged()),
        }
    }

    /// The next frame begins a file, and perhaps an epoch.
    #[cold]
    fn note_file(&mut self, header: Header) {
        let frame = self.window.unparsed();
        if self.lineage.note_file(self.next.offset, header.body(frame).value, || header.verifies(frame))
            && let Some(history) = self.lineage.history(self.next.offset + header.frame_bytes())
        {
            self.stop_at_fork(&history);
        }
    }

    /// Opens the compressed batch that is the next frame.
    fn decompress(&mut self, header: Header, len: usize) -> Result<(), Error> {
        let mut frames = self.decompressed.take().map_or_else(buffers::take, |spent| spent.frames);
        batch::decompress(
            header.stamp,
            header.body_with_attributes(&self.window.unparsed()[..len]),
            &mut frames,
        )
        .map_err(|_| self.damaged())?;
        let decompressed = self.decompressed.insert(Decompressed { mark: self.next, frames, parsed: 0 });
        if let Skip::Before(sequence) = self.skip {
            (header.stamp.sequence.0..sequence.0).for_each(|_| _ = decompressed.advance());
        }
        Ok(())
    }

    #[inline]
    fn skips(&self, header: &Header, end: Offset) -> bool {
        match self.skip {
            Skip::Nothing => false,
            Skip::EndingBy(offset) => end <= offset,
            Skip::Before(sequence) => header.next_sequence() <= sequence,
            Skip::OlderThan(time) => header.stamp.time < time,
        }
    }

    /// The frames from `found` on that have been handed out.
    #[inline]
    pub fn frames(&self, found: Found) -> &[u8] {
        match &self.decompressed {
            Some(decompressed) if found.is_decompressed => {
                &decompressed.frames[found.at..decompressed.parsed]
            }
            _ => self.window.parsed_from(found.at),
        }
    }

    #[cold]
    fn damaged(&self) -> Error {
        let shard = self.shard.0;
        let Mark { offset, sequence } = self.next;
        // Only a sound header says where the next frame begins.
        let header = self.window.unparsed().first_chunk().and_then(|bytes| Header::parse(offset, bytes).ok());
        let next =
            header.filter(|header| header.stamp.sequence == sequence).map(|header| header.next_sequence().0);
        let past =
            next.map(|next| format!(". To pass over it, start this shard from {next} with no checkpoint"));
        let past = past.unwrap_or_default();
        let text = format!(
            "record {} of shard {shard} (at byte {}) is damaged on the node's disk; fix it with `tailcast repair`, or read it from another \
             cluster{past}",
            sequence.0, offset.0
        );
        Error::new(ErrorKind::Damaged, text)
    }
}
