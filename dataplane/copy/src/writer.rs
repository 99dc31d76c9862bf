//! The receiving end of a hop.
//!
//! The **cache operation** follows the upstream shard and publishes bytes as they arrive. The **durable operation**
//! appends in order. It takes the same bytes as they pass, else from this cluster's cache, and fetches from upstream
//! only what is in neither. So a byte normally crosses the link once.
//!
//! A working disk paces the cache operation, which keeps a backlog from being sent twice. A stalled or failing
//! disk does not, so consumers keep getting new records.

use crate::Shard;
use std::time::{Duration, Instant};
use tailcast_cache::{CacheReader, LaneWriter};
use tailcast_proto::{Malformed, Mark, Offset, message::Message};
use tailcast_store::{Done, Job, WriteFailed};

/// How long the cache operation waits for one append, and how long a failed append waits to be retried.
const DISK_PATIENCE: Duration = Duration::from_secs(1);
const MIN_PENDING_BYTES: usize = 64 << 10;
const MAX_PENDING_BYTES: usize = 8 << 20;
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
    /// Open a channel with this request, unless one is open, and pass its messages to [`Writer::receive`].
    Fetch(Message),
}

#[derive(Debug)]
pub struct Writer {
    /// The newest mark that upstream has told of.
    upstream: Mark,
    /// Bytes for the next appends. They begin at `pending_at`.
    pending: Vec<u8>,
    pending_at: Offset,
    pending_limit: usize,
    /// When the running append began, or the last one failed.
    since: Instant,
    has_failed: bool,
}

impl Writer {
    pub fn new(shard: &Shard, cache: &CacheReader, now: Instant) -> Self {
        Self {
            upstream: Mark::default(),
            pending: Vec::new(),
            pending_at: shard.log.end(),
            pending_limit: (cache.layout().shard_bytes() / 2).clamp(MIN_PENDING_BYTES, MAX_PENDING_BYTES),
            since: now,
            has_failed: false,
        }
    }

    /// The request that starts or resumes the cache operation.
    pub fn follow(&self, shard: &Shard) -> Message {
        Message::Read { key: shard.key, from: shard.end(), to: Offset::MAX }
    }

    /// Bytes that upstream is known to have and this cluster lacks.
    pub fn lag_bytes(&self, shard: &Shard) -> usize {
        self.upstream.offset.since(shard.end())
    }

    /// Whether to take the operation's next message now.
    pub fn wants(&self, operation: Operation, shard: &Shard, now: Instant) -> bool {
        let disk_is_working =
            !self.has_failed && (!shard.log.is_writing() || now < self.since + DISK_PATIENCE);
        self.pending.len() < self.pending_limit || (operation == Operation::Cache && !disk_is_working)
    }

    /// Takes a message of either operation. Returns the number of the shard's bytes in it.
    pub fn receive(
        &mut self,
        message: Message,
        shard: &mut Shard,
        lane: &mut LaneWriter,
        now: Instant,
    ) -> Result<usize, Malformed> {
        let mut received = 0;
        match message {
            Message::Mark(mark) => self.upstream = mark,
            Message::File(file) if file.start.offset < shard.end() => {}
            Message::File(file) if file.start.offset == shard.end() => {
                shard.log.announce(file);
                shard.latest = file.start;
            }
            Message::Data { offset, bytes }
                if offset <= shard.end() && shard.log.file_at(offset).is_some() =>
            {
                shard.shadow.write(lane, offset, &bytes, now);
                let pending_end = self.pending_at + self.pending.len();
                if offset <= pending_end && self.pending.len() < self.pending_limit {
                    self.pending
                        .extend_from_slice(bytes.get(pending_end.since(offset)..).unwrap_or_default());
                }
                received = bytes.len();
            }
            _ => return Err(Malformed),
        }
        if self.upstream.offset <= shard.end() {
            shard.latest = shard.latest.max(self.upstream);
        }
        Ok(received)
    }

    /// The durable operation's next step.
    pub fn poll(&mut self, shard: &mut Shard, cache: &CacheReader, now: Instant) -> Option<Action> {
        let is_resting = self.has_failed && now < self.since + DISK_PATIENCE;
        let (at, behind) = (shard.log.end(), shard.end().since(shard.log.end()));
        if behind == 0 || is_resting || shard.log.is_writing() || shard.log.broken().is_some() {
            return None;
        }
        if self.pending.is_empty() {
            cache.read_prefix(shard.key.shard, at, behind.min(self.pending_limit), &mut self.pending);
        }
        if self.pending.is_empty() {
            let to = end_of_miss(shard, cache, at + behind.min(MAX_FETCH_BYTES));
            return Some(Action::Fetch(Message::Read { key: shard.key, from: at, to }));
        }
        let (_, file_end) = shard.log.file_at(at)?;
        let rest = self.pending.split_off(file_end.since(at).min(self.pending.len()));
        let bytes = std::mem::replace(&mut self.pending, rest);
        (self.pending_at, self.since) = (at + bytes.len(), now);
        Some(Action::Append(shard.log.append(bytes)))
    }

    /// After a failure the caller closes the fetch channel, whose bytes no longer come next.
    pub fn appended(&mut self, shard: &mut Shard, done: Done, now: Instant) -> Result<usize, WriteFailed> {
        let result = shard.log.appended(done);
        self.has_failed = result.is_err();
        if self.has_failed {
            (self.pending, self.pending_at, self.since) = (Vec::new(), shard.log.end(), now);
        }
        result.map(|bytes| bytes.len())
    }
}

/// The first cached chunk after the durable end, or `limit`.
fn end_of_miss(shard: &Shard, cache: &CacheReader, limit: Offset) -> Offset {
    let chunks = shard.log.end().chunk() + 1..limit.chunks_below();
    let is_cached = |at: &Offset| cache.read_chunk(shard.key.shard, *at, &mut [0]).is_some();
    chunks.map(Offset::of_chunk).find(is_cached).unwrap_or(limit)
}
