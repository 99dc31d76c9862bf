//! The receiving end of a hop.
//!
//! The **cache operation** follows the upstream shard and publishes bytes as they arrive. The **durable operation**
//! appends in order. It takes the same bytes as they pass, else from this cluster's cache, and fetches from upstream
//! only what is in neither. So a byte normally crosses the link once.
//!
//! A working disk paces the cache operation, which keeps a backlog from being sent twice. A stalled or failing
//! disk does not, so consumers keep getting new records.
//!
//! A writer that starts far behind has its cache operation jump to the live tail, and fetches the history between.

use crate::{Shard, sparse_index::SparseIndex};
use std::{
    ops::Range,
    time::{Duration, Instant},
};
use tailcast_cache::{CacheReader, Chunker, LaneWriter};
use tailcast_proto::{
    FileName, Malformed, Mark, Offset, Sequence, limits::MAX_COPY_APPEND_BYTES, message::Message,
};
use tailcast_store::{Buffer, Done, Job, WriteFailed};

/// How long the cache operation waits for one append, and how long a failed append waits to be retried.
const DISK_WAIT: Duration = Duration::from_secs(1);
const MIN_PENDING_BYTES: usize = 64 << 10;
/// As a rule nobody waits for a copy's sync, since the source has the bytes. So after an append the next waits this
/// long, unless it would be large or would end a file.
const GATHER: Duration = Duration::from_millis(500);

/// Bounds the search for the end of a missing range.
const MAX_FETCH_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Cache,
    Durable,
}

/// What the durable operation needs.
#[derive(Debug)]
pub enum Action {
    /// Run the job and pass its result to [`Writer::appended`].
    Append(Job),
    /// Open a channel with [`Writer::fetch`], unless one is open, and pass its messages to [`Writer::receive`].
    Fetch,
}

#[derive(Debug)]
pub struct Writer {
    /// The newest mark that upstream has told of, and an older one that is reached sooner.
    upstream: Mark,
    awaited: Mark,
    sparse_index: SparseIndex,
    /// Whether it runs the durable operation too.
    is_durable: bool,
    /// Bytes for the next appends. They begin at `pending_at`.
    pending: Buffer,
    pending_at: Offset,
    pending_limit: usize,
    /// The length of the last append. The next is likely to be about as long.
    last_len: usize,
    /// When the running append began, or the last one failed.
    since: Instant,
    has_failed: bool,
    gathers_until: Instant,
    /// Someone waits for its syncs.
    is_awaited: bool,
}

impl Writer {
    pub fn new(shard: &Shard, cache: &CacheReader, is_durable: bool, now: Instant) -> Self {
        Self {
            upstream: Mark::default(),
            awaited: Mark::default(),
            sparse_index: SparseIndex::default(),
            is_durable,
            pending: Buffer::default(),
            pending_at: shard.log.end(),
            pending_limit: (cache.shard_bytes() / 2).clamp(MIN_PENDING_BYTES, MAX_COPY_APPEND_BYTES),
            last_len: 0,
            since: now,
            has_failed: false,
            gathers_until: now,
            is_awaited: false,
        }
    }

    /// While someone waits for its syncs, it does not gather bytes for them.
    pub fn set_awaited(&mut self, is_awaited: bool) {
        self.is_awaited = is_awaited;
    }

    /// The range that the durable operation lacks next, or `after` one that it has asked for, up to `most` bytes.
    pub fn fetch(
        &self,
        shard: &Shard,
        cache: &CacheReader,
        after: Option<Offset>,
        most: usize,
    ) -> Range<Offset> {
        let from = after.unwrap_or(self.pending_end());
        let limit = shard.end().min(from + most.min(MAX_FETCH_BYTES));
        let mut starts =
            after.into_iter().chain((from.chunk() + 1..limit.chunks_below()).map(Offset::of_chunk));
        from..starts.find(|at| is_cached(shard, cache, *at)).unwrap_or(limit)
    }

    /// A new feed begins, so what the last one has said of bytes that never came may be of another history.
    pub fn forget_promises(&mut self, shard: &mut Shard) {
        self.upstream = Mark::default();
        self.awaited = Mark::default();
        shard.log.retract_from(shard.end());
    }

    /// Whether the durable operation has, or is writing, all that the cache operation has.
    pub fn is_in_step(&self, shard: &Shard) -> bool {
        self.pending_end() >= shard.end()
    }

    /// How far the files can come with no more bytes from upstream.
    pub fn whole_end(&self, shard: &Shard, cache: &CacheReader) -> Offset {
        let from = self.pending_end();
        let mut starts =
            [from].into_iter().chain((from.chunk() + 1..shard.end().chunks_below()).map(Offset::of_chunk));
        starts.find(|at| !is_cached(shard, cache, *at)).unwrap_or(Offset::MAX).min(shard.end())
    }

    /// The first byte that the durable operation does not have in hand.
    pub fn pending_end(&self) -> Offset {
        self.pending_at + self.pending.len()
    }

    /// Bytes that upstream is known to have and this cluster lacks.
    pub fn lag_bytes(&self, shard: &Shard) -> usize {
        self.upstream.offset.since(shard.end())
    }

    /// A mark at or before `wanted` that lies beyond the files, if history is missing.
    pub fn live_mark(&self, wanted: Sequence, shard: &Shard) -> Option<Mark> {
        self.sparse_index.before(wanted, shard)
    }

    /// Whether to take the operation's next message now.
    pub fn wants(&self, operation: Operation, shard: &Shard, now: Instant) -> bool {
        let disk_is_working = !self.has_failed && (!shard.log.is_writing() || now < self.since + DISK_WAIT);
        let is_paced = disk_is_working && self.pending_end() >= shard.floor;
        self.pending.len() < self.pending_limit || (operation == Operation::Cache && !is_paced)
    }

    /// Takes a message of either operation. Returns the number of the shard's bytes in it.
    pub fn receive(
        &mut self,
        message: Message,
        shard: &mut Shard,
        lane: &mut LaneWriter,
        now: Instant,
    ) -> Result<usize, Malformed> {
        self.sparse_index.note(shard, now);
        let mut received = 0;
        match message {
            Message::Mark(mark) => self.upstream = self.upstream.max(mark),
            Message::File(file) if file.start.offset < shard.end() => {}
            Message::File(file) => {
                shard.log.announce(file);
                if file.start.offset == shard.end() {
                    shard.latest = file.start;
                }
            }
            Message::Jump(to) if to <= shard.end() => {}
            Message::Jump(to) if to.within_chunk() == 0 && shard.log.file_at(shard.end()).is_some() => {
                shard.chunker = Chunker::new(shard.key.shard, to);
                shard.floor = to;
            }
            Message::Data { offset, bytes }
                if offset <= shard.end() && shard.log.file_at(offset).is_some() =>
            {
                shard.chunker.write(lane, offset, &bytes, now);
                let pending_end = self.pending_end();
                if self.is_durable && offset <= pending_end && self.pending.len() < self.pending_limit {
                    let new = bytes.get(pending_end.since(offset)..).unwrap_or_default();
                    self.pending_with_room(shard, new.len()).extend_from_slice(new);
                }
                received = bytes.len();
            }
            _ => return Err(Malformed),
        }
        for mark in [self.awaited, self.upstream] {
            if mark.offset <= shard.end() {
                shard.latest = shard.latest.max(mark);
                self.awaited = self.upstream;
            }
        }
        Ok(received)
    }

    fn pending_with_room(&mut self, shard: &Shard, len: usize) -> &mut Buffer {
        if self.pending.is_empty() && len > 0 {
            self.pending = shard.log.buffer_at(self.pending_at, len + self.last_len + self.last_len / 4);
        }
        &mut self.pending
    }

    /// Gives up all that the shard holds before `file`, the oldest upstream, which begins after the durable end.
    pub fn restart_at(&mut self, file: FileName, shard: &mut Shard, lane: &mut LaneWriter, now: Instant) {
        let start = file.start.offset;
        shard.log.restart_at(file);
        if shard.end() < start {
            // A chunk is cached from its first byte. Nobody reads before a shard's start, so zeros will do.
            let chunk = Offset::of_chunk(start.chunk());
            shard.chunker = Chunker::new(shard.key.shard, chunk);
            shard.floor = start;
            shard.chunker.write(lane, chunk, &vec![0; start.within_chunk()], now);
        }
        shard.latest = shard.latest.max(file.start);
        self.pending = Buffer::default();
        self.pending_at = start;
    }

    /// The durable operation's next step.
    pub fn poll(&mut self, shard: &mut Shard, cache: &CacheReader, now: Instant) -> Option<Action> {
        let is_backing_off = self.has_failed && now < self.since + DISK_WAIT;
        let at = shard.log.end();
        let behind = shard.end().since(shard.log.end());
        if !self.is_durable
            || behind == 0
            || is_backing_off
            || shard.log.is_writing()
            || shard.log.broken().is_some()
        {
            return None;
        }
        if self.pending.is_empty() && is_cached(shard, cache, at) {
            let len = behind.min(self.pending_limit);
            self.pending_with_room(shard, len)
                .extend_with(len, |pending| cache.read_prefix(shard.key.shard, at, len, pending));
        }
        if self.pending.is_empty() {
            return Some(Action::Fetch);
        }
        let (_, file_end) = shard.log.file_at(at)?;
        if now < self.gathers_until
            && !self.is_awaited
            && self.is_in_step(shard)
            && self.pending.len() < self.pending_limit / 2
            && self.pending_end() < file_end
        {
            return None;
        }
        self.gathers_until = now + GATHER;
        assert_eq!(self.pending_at, at, "violated: a copy stores each byte at its offset in the source");
        let mut bytes = std::mem::take(&mut self.pending);
        let len = file_end.since(at).min(bytes.len()).min(MAX_COPY_APPEND_BYTES);
        assert!(at + len <= shard.end(), "violated: a copy stores only bytes that have arrived");
        self.pending_at = at + len;
        self.last_len = len;
        self.pending_with_room(shard, bytes.len() - len).extend_from_slice(&bytes[len..]);
        bytes.truncate(len);
        self.since = now;
        Some(Action::Append(shard.log.append(bytes)))
    }

    /// After a failure the caller closes the fetch channel, whose bytes no longer come next.
    pub fn appended(&mut self, shard: &mut Shard, done: Done, now: Instant) -> Result<usize, WriteFailed> {
        let result = shard.log.appended(done);
        self.has_failed = result.is_err();
        if self.has_failed {
            self.pending = Buffer::default();
            self.pending_at = shard.log.end();
            self.since = now;
        }
        result.map(|bytes| bytes.len())
    }
}

fn is_cached(shard: &Shard, cache: &CacheReader, at: Offset) -> bool {
    cache.read_chunk(shard.key.shard, at, &mut [0]).is_some()
}
