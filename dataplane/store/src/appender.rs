//! Group commit at the source.
//!
//! One commit is in flight per shard, and the next takes everything that arrived meanwhile. So an idle shard
//! writes a record at once, and a busy one batches without a timer.

use crate::{
    Done, Job, Log, Producers, WriteFailed, file_start,
    producers::{self, Span},
};
use rustc_hash::FxHashMap;
use std::{collections::VecDeque, time::Duration};
use tailcast_proto::{
    FileName, Mark, Offset, ProducerId, Sequence, ShardKey, Time,
    frame::{self, Body, Kind, Stamp},
    message::{Append, Run},
};

/// A commit stops taking records at this size, which bounds the time that the loop spends on it.
const COMMIT_BYTES: usize = 2 << 20;
/// Appends that wait on one shard. Beyond this, producers are told to retry.
const QUEUE_BYTES: usize = 256 << 20;

/// When a new file begins. A file takes at least one record.
#[derive(Clone, Copy, Debug)]
pub struct Rollover {
    pub bytes: u64,
    pub age: Duration,
}

/// Why an append was not acknowledged.
#[derive(Clone, Debug)]
pub enum Rejected {
    /// The shard's queue is full.
    Busy,
    /// The append does not follow the producer's stored records.
    OutOfOrder,
    Disk(WriteFailed),
}

struct Queued<T> {
    tag: T,
    producer: ProducerId,
    append: Append,
    count: u64,
    rejected: Option<Rejected>,
}

impl<T> Queued<T> {
    fn records(&self) -> impl Iterator<Item = Body<'_>> {
        records(&self.append)
    }
}

fn records(append: &Append) -> impl Iterator<Item = Body<'_>> {
    let mut rest = &append.records[..];
    std::iter::from_fn(move || Body::get(&mut rest).ok())
}

/// Frames for one write and one sync.
struct Commit {
    at: Offset,
    bytes: Vec<u8>,
    next: Sequence,
    time: Time,
    /// The producer and number that the next record has unless a `Producer` frame says otherwise.
    writer: Option<(ProducerId, u64)>,
    spans: Vec<(ProducerId, Span)>,
}

impl Commit {
    fn frame(&mut self, kind: Kind, body: Body<'_>) {
        let stamp =
            Stamp { kind, first_of_commit: self.bytes.is_empty(), sequence: self.next, time: self.time };
        let at = self.at + self.bytes.len();
        frame::put(&mut self.bytes, at, stamp, body);
    }

    /// Frames records, the first of which is number `first`, until the commit reaches `limit` bytes.
    fn add<'a>(
        &mut self,
        producer: ProducerId,
        first: u64,
        records: impl Iterator<Item = Body<'a>>,
        limit: usize,
    ) -> Span {
        if self.writer != Some((producer, first)) {
            self.frame(Kind::Producer, Body::value(&producers::put_writer(producer, first)));
        }
        let mut span = Span { first, run: Run { sequence: self.next, count: 0 } };
        for record in records {
            self.frame(Kind::Record, record);
            self.next = self.next + record.records();
            span.run.count += record.records();
            if self.bytes.len() >= limit {
                break;
            }
        }
        self.writer = Some((producer, span.end()));
        self.spans.push((producer, span));
        span
    }
}

/// Takes appends, each tagged with a `T`, and acknowledges them in order once they are durable.
pub struct Appender<T> {
    key: ShardKey,
    rollover: Rollover,
    queue: VecDeque<Queued<T>>,
    queued_bytes: usize,
    // These three describe durable bytes only, so a failed commit leaves nothing to undo.
    producers: Producers,
    next: Sequence,
    writer: Option<(ProducerId, u64)>,
    /// The size of the current file's first frame, which does not count toward rollover.
    preamble_bytes: usize,
    in_flight: Option<Commit>,
    /// The next commit begins a file even if no record waits.
    should_seal: bool,
}

impl<T> Appender<T> {
    pub fn new(key: ShardKey, rollover: Rollover, next: Sequence, producers: Producers) -> Self {
        let queue = VecDeque::new();
        Self {
            key,
            rollover,
            queue,
            queued_bytes: 0,
            producers,
            next,
            writer: None,
            preamble_bytes: 0,
            in_flight: None,
            should_seal: false,
        }
    }

    pub fn set_rollover(&mut self, rollover: Rollover) {
        self.rollover = rollover;
    }

    /// After an error, the caller passes on no later append from the same channel.
    pub fn push(&mut self, log: &Log, tag: T, producer: ProducerId, append: Append) -> Result<(), Rejected> {
        if let Some(failed) = log.broken() {
            return Err(Rejected::Disk(failed.clone()));
        }
        if self.queued_bytes > QUEUE_BYTES {
            return Err(Rejected::Busy);
        }
        self.queued_bytes += append.records.len();
        self.queue.push_back(Queued {
            tag,
            producer,
            count: records(&append).map(|body| body.records()).sum(),
            append,
            rejected: None,
        });
        Ok(())
    }

    /// Forgets a producer that is done.
    pub fn forget(&mut self, producer: ProducerId) {
        if self.queue.iter().all(|queued| queued.producer != producer) {
            self.producers.forget(producer);
        }
    }

    /// Has an idle file that is past its age closed, so that retention can take it. Returns whether there is one.
    pub fn seal_if_old(&mut self, log: &Log, now: Time) -> bool {
        let is_old = |(file, _): (FileName, _)| file.start.sequence < self.next && !self.is_young(file, now);
        self.should_seal = self.in_flight.is_none() && log.file_at(log.end()).is_some_and(is_old);
        self.should_seal
    }

    fn is_young(&self, file: FileName, now: Time) -> bool {
        Duration::from_nanos(now.0.abs_diff(file.created.0)) < self.rollover.age
    }

    /// Starts the next commit, unless one is in flight or nothing new waits.
    pub fn commit(&mut self, log: &mut Log, now: Time) -> Option<Job> {
        let should_seal = std::mem::take(&mut self.should_seal);
        if self.in_flight.is_some() || (self.queue.is_empty() && !should_seal) || log.broken().is_some() {
            return None;
        }
        let (at, bytes) = (log.end(), Vec::with_capacity(self.queued_bytes.min(COMMIT_BYTES) + 4096));
        let mut commit =
            Commit { at, bytes, next: self.next, time: now, writer: self.writer, spans: Vec::new() };
        let room = self.room_in_file(log, now);
        if room.is_none() {
            commit.frame(Kind::FileStart, Body::value(&file_start::put(self.key, &self.producers)));
            commit.writer = None;
        }
        let preamble_bytes = commit.bytes.len();
        self.fill(
            &mut commit,
            preamble_bytes + room.unwrap_or(self.rollover.bytes as usize).min(COMMIT_BYTES),
        );
        if commit.spans.is_empty() && !(should_seal && room.is_none()) {
            return None;
        }
        if room.is_none() {
            log.announce(FileName { start: Mark { offset: at, sequence: self.next }, created: now });
            self.preamble_bytes = preamble_bytes;
        }
        Some(log.append(std::mem::take(&mut self.in_flight.insert(commit).bytes)))
    }

    /// `None` if it is time for a new file.
    fn room_in_file(&self, log: &Log, now: Time) -> Option<usize> {
        let (file, _) = log.file_at(log.end()).filter(|_| !log.needs_new_file())?;
        let used = log.end().since(file.start.offset).saturating_sub(self.preamble_bytes);

        (self.rollover.bytes as usize).checked_sub(used).filter(|room| *room > 0 && self.is_young(file, now))
    }

    fn fill(&mut self, commit: &mut Commit, limit: usize) {
        let mut framed: FxHashMap<ProducerId, u64> = FxHashMap::default();
        for queued in self.queue.iter_mut().filter(|queued| queued.rejected.is_none()) {
            let (producer, first) = (queued.producer, queued.append.first);
            let next = framed.get(&producer).copied().or(self.producers.next(producer)).unwrap_or(first);
            if next < first {
                queued.rejected = Some(Rejected::OutOfOrder);
            } else if next < first + queued.count {
                let mut number = first;
                let new = queued.records().skip_while(|body| {
                    number += body.records();
                    number <= next
                });
                framed.insert(producer, commit.add(producer, next, new, limit).end());
                if commit.bytes.len() >= limit {
                    return;
                }
            }
        }
    }

    /// Takes the result of `commit`, and returns the bytes that are now durable and the mark at their end.
    /// A failure rejects every waiting append, so that none overtakes an earlier one of its producer.
    pub fn committed(&mut self, log: &mut Log, done: Done) -> Result<(Vec<u8>, Mark), WriteFailed> {
        let commit = self.in_flight.take().expect("a result follows a commit");
        let bytes = log.appended(done).inspect_err(|failed| {
            log.retract();
            self.queue.iter_mut().for_each(|queued| queued.rejected = Some(Rejected::Disk(failed.clone())));
        })?;
        commit.spans.into_iter().for_each(|(producer, span)| self.producers.record(producer, span));
        (self.next, self.writer) = (commit.next, commit.writer);
        Ok((bytes, Mark { offset: log.end(), sequence: self.next }))
    }

    /// The oldest append, once it is durable or rejected.
    pub fn next_answer(&mut self) -> Option<(T, Result<Vec<Run>, Rejected>)> {
        let is_stored = |queued: &Queued<T>| {
            self.producers.next(queued.producer) >= Some(queued.append.first + queued.count)
        };
        self.queue.front().filter(|queued| queued.rejected.is_some() || is_stored(queued))?;
        let Queued { tag, producer, append, count, rejected } = self.queue.pop_front()?;
        self.queued_bytes -= append.records.len();
        let runs = self.producers.runs(producer, append.first, count).ok_or(Rejected::OutOfOrder);
        self.producers.settle(producer, append.settled);
        Some((tag, rejected.map_or(runs, Err)))
    }
}
