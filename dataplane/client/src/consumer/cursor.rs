//! A consumer's place in one shard: turns the shard's bytes into checked records.

use super::{buffers, lag::Lag};
use crate::{Error, ErrorKind};
use std::time::Instant;
use tailcast_proto::{
    Mark, Offset, Sequence, ShardId, Time,
    frame::{HEADER_BYTES, Header, Kind},
    pack,
};

/// The start of a frame that is longer than this stays in its buffer, rather than be copied at every step.
const MAX_SET_ASIDE_BYTES: usize = 64 << 10;

/// Records to pass over before the first one is handed out.
#[derive(Clone, Copy, Debug)]
pub(super) enum Skip {
    Nothing,
    EndingBy(Offset),
    Before(Sequence),
    OlderThan(Time),
}

/// A record in the buffer.
#[derive(Clone, Copy)]
pub(super) struct Found {
    pub header: Header,
    at: usize,
    is_unpacked: bool,
}

/// The records of a pack that is being handed out.
struct Unpacked {
    /// Where the pack begins.
    mark: Mark,
    frames: Vec<u8>,
    parsed: usize,
}

impl Unpacked {
    fn peek(&self) -> Option<Header> {
        Header::parse_again(self.frames[self.parsed..].first_chunk()?).ok()
    }

    fn advance(&mut self) -> Option<Found> {
        let (header, at) = (self.peek()?, self.parsed);
        self.parsed += header.frame_bytes();
        Some(Found { header, at, is_unpacked: true })
    }
}

pub(super) struct Cursor {
    pub shard: ShardId,
    /// No byte from here on is read.
    pub stop: Offset,
    pub lag: Lag,
    /// The cache is known to lack the bytes from `end` up to here.
    pub missed: Offset,
    /// Until then, and until it has a record, it begins at whatever is the oldest.
    pub floats_until: Option<Instant>,
    /// The next frame, which begins at `buffer[parsed]`.
    next: Mark,
    skip: Skip,
    buffer: Vec<u8>,
    parsed: usize,
    filled: usize,
    /// The buffer is one of the spare ones.
    is_borrowed: bool,
    /// The last frame, if that was a pack.
    unpacked: Option<Unpacked>,
}

impl Cursor {
    pub fn new(shard: ShardId, next: Mark, skip: Skip, stop: Offset) -> Self {
        Self {
            shard,
            stop,
            lag: Lag::default(),
            missed: Offset(0),
            next,
            skip,
            buffer: Vec::new(),
            parsed: 0,
            filled: 0,
            is_borrowed: false,
            floats_until: None,
            unpacked: None,
        }
    }

    pub fn place(&self) -> (ShardId, Mark, Skip) {
        match self.unpacked.as_ref().and_then(|unpacked| Some((unpacked.mark, unpacked.peek()?))) {
            Some((mark, header)) => (self.shard, mark, Skip::Before(header.stamp.sequence)),
            None => (self.shard, self.next, self.skip),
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
        (self.next, self.parsed) = (mark, self.filled);
    }

    /// The first byte that has not been read.
    pub fn end(&self) -> Offset {
        self.next.offset + (self.filled - self.parsed)
    }

    /// Whether a shard that begins at `start` has dropped bytes that are yet to be read.
    pub fn is_overtaken(&self, start: Mark) -> bool {
        self.end() < start.offset
    }

    /// Lends room for the `len` bytes from `end` on. They count once `filled` is called.
    pub fn room(&mut self, len: usize) -> &mut [u8] {
        self.compact();
        if !std::mem::replace(&mut self.is_borrowed, true) {
            let set_aside = std::mem::replace(&mut self.buffer, buffers::take());
            self.buffer.splice(..self.filled.min(self.buffer.len()), set_aside);
        }
        if self.buffer.len() < self.filled + len {
            self.buffer.resize(self.filled + len, 0);
        }
        &mut self.buffer[self.filled..][..len]
    }

    pub fn filled(&mut self, len: usize) {
        self.filled += len;
    }

    fn compact(&mut self) {
        if self.parsed > 0 {
            self.buffer.copy_within(self.parsed..self.filled, 0);
            (self.parsed, self.filled) = (0, self.filled - self.parsed);
        }
    }

    /// Gives the buffer back, keeping only what has not been handed out.
    pub fn rest(&mut self) {
        if let Some(unpacked) = self.unpacked.take_if(|unpacked| unpacked.peek().is_none()) {
            buffers::give_back(unpacked.frames);
        }
        let kept = self.parsed..self.filled;
        if self.is_borrowed && kept.len() <= MAX_SET_ASIDE_BYTES {
            (self.parsed, self.filled, self.is_borrowed) = (0, kept.len(), false);
            let set_aside = self.buffer[kept].to_vec();
            buffers::give_back(std::mem::replace(&mut self.buffer, set_aside));
        }
    }

    /// The next whole record in the buffer. With `after`, only one that lies behind that in memory, so that the two can be
    /// lent together. After an error the cursor stays where it is.
    #[inline]
    pub fn advance(&mut self, after: Option<Found>) -> Result<Option<Found>, Error> {
        loop {
            let found = self.unpacked.as_mut().and_then(Unpacked::advance);
            if found.is_some() || after.is_some_and(|after| after.is_unpacked) {
                return Ok(found);
            }
            let bytes = &self.buffer[self.parsed..self.filled];
            let Some(header) = bytes.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
            let header = Header::parse(self.next.offset, header).map_err(|_| self.damaged())?;
            if bytes.len() < header.frame_bytes() || (header.is_pack() && after.is_some()) {
                return Ok(None);
            }
            let (end, is_record) =
                (self.next.offset + header.frame_bytes(), header.stamp.kind == Kind::Record);
            if !is_record && !header.stamp.kind.is_skippable() {
                let text =
                    format!("shard {} holds records of a newer format; upgrade this client", self.shard.0);
                return Err(Error::new(ErrorKind::Refused, text));
            }
            let is_wanted = is_record && !self.skips(&header, end);
            if header.stamp.sequence != self.next.sequence || (is_wanted && !header.verifies(bytes)) {
                return Err(self.damaged());
            }
            if is_wanted && header.is_pack() {
                self.unpack(header)?;
            }
            let at = self.parsed;
            self.parsed += header.frame_bytes();
            self.next = Mark { offset: end, sequence: header.next_sequence() };
            if is_wanted {
                (self.skip, self.floats_until) = (Skip::Nothing, None);
                if !header.is_pack() {
                    return Ok(Some(Found { header, at, is_unpacked: false }));
                }
            }
        }
    }

    /// Opens the pack that is the next frame.
    fn unpack(&mut self, header: Header) -> Result<(), Error> {
        let mut frames = self.unpacked.take().map_or_else(buffers::take, |spent| spent.frames);
        pack::unpack(header.stamp, header.body(&self.buffer[self.parsed..]), &mut frames)
            .map_err(|_| self.damaged())?;
        let unpacked = self.unpacked.insert(Unpacked { mark: self.next, frames, parsed: 0 });
        if let Skip::Before(sequence) = self.skip {
            (header.stamp.sequence.0..sequence.0).for_each(|_| _ = unpacked.advance());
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
        match &self.unpacked {
            Some(unpacked) if found.is_unpacked => &unpacked.frames[found.at..unpacked.parsed],
            _ => &self.buffer[found.at..self.parsed],
        }
    }

    #[cold]
    fn damaged(&self) -> Error {
        let (shard, Mark { offset, sequence }) = (self.shard.0, self.next);
        let text = format!(
            "record {} of shard {shard} (at byte {}) is damaged on the node's disk; mend it with `tailcast repair`, read it from another cluster, or \
             start after it",
            sequence.0, offset.0
        );
        Error::new(ErrorKind::Damaged, text)
    }
}
