//! Group commit at the source.
//!
//! One commit is in flight per shard, and the next takes everything that arrived meanwhile. So an idle shard
//! writes a record at once, and a busy one batches without a timer.

use crate::{
    Buffer, Done, Job, Log, Producers, WriteFailed, file_start,
    producers::{self, Span},
};
use rustc_hash::FxHashMap;
use std::{collections::VecDeque, time::Duration};
use tailcast_proto::{
    Epoch, EpochId, Epochs, FileName, Mark, Offset, ProducerId, Sequence, ShardKey, Term, Time, batch,
    frame::{self, Body, HEADER_BYTES, Kind, Stamp},
    kafka_producer,
    message::{Append, Run},
};

/// A commit stops taking records at this size, which bounds the time that the loop spends on it.
const COMMIT_BYTES: usize = 4 << 20;
/// Room for a frame that is no record.
const SPARE_BYTES: usize = 256;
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
    /// The append is a Kafka producer's, which has written in a later epoch.
    StaleEpoch,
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
        batch::bodies(&self.append.records)
    }

    /// Its records from number `next` on. `None` if that lies within a compressed batch.
    fn records_from(&self, next: u64) -> Option<impl Iterator<Item = Body<'_>>> {
        let mut records = self.records();
        let mut number = self.append.first;
        while number < next {
            number += records.next()?.records();
        }
        (number == next).then_some(records)
    }

    /// Whether it is a Kafka producer's first in a later epoch than that of record number `next`.
    fn begins_epoch_after(&self, next: u64) -> bool {
        let first = self.append.first;
        kafka_producer::is_id(self.producer) && kafka_producer::begins_epoch(first) && next < first
    }
}

/// Frames for one write and one sync.
struct Commit {
    at: Offset,
    bytes: Buffer,
    next: Sequence,
    time: Time,
    /// The producer and number that the next record has unless a `Producer` frame says otherwise.
    writer: Option<(ProducerId, u64)>,
    spans: Vec<(ProducerId, Span)>,
    /// The list in its first frame, if it begins a file.
    epochs: Option<Epochs>,
}

impl Commit {
    fn frame(&mut self, kind: Kind, body: Body<'_>) {
        let stamp =
            Stamp { kind, first_of_commit: self.bytes.is_empty(), sequence: self.next, time: self.time };
        let at = self.at + self.bytes.len();
        self.bytes.extend_with(body.framed_bytes(), |bytes| frame::put(bytes, at, stamp, body));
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
    /// Of Kafka producers: the number after the last batch that was framed whole. Only a batch that a crash or a
    /// commit's end has cut may be stored in part, and it is a mistake if another one overlaps the stored records.
    batch_ends: FxHashMap<ProducerId, u64>,
    /// The size of the current file's first frame, which does not count toward rollover.
    preamble_bytes: usize,
    in_flight: Option<Commit>,
    /// The next commit begins a file even if no record waits.
    should_seal: bool,
    epoch: (EpochId, Term),
    /// Until it has, the next commit begins the epoch.
    has_epoch_begun: bool,
}

impl<T> Appender<T> {
    /// `epoch` has a fresh random id.
    pub fn new(
        key: ShardKey,
        rollover: Rollover,
        next: Sequence,
        producers: Producers,
        epoch: (EpochId, Term),
    ) -> Self {
        let queue = VecDeque::new();
        Self {
            key,
            rollover,
            queue,
            queued_bytes: 0,
            producers,
            next,
            writer: None,
            batch_ends: FxHashMap::default(),
            preamble_bytes: 0,
            in_flight: None,
            should_seal: false,
            epoch,
            has_epoch_begun: false,
        }
    }

    pub fn set_rollover(&mut self, rollover: Rollover) {
        self.rollover = rollover;
    }

    /// After an error, the caller passes on no later append from the same channel.
    pub fn push(
        &mut self,
        log: &Log,
        tag: T,
        producer: ProducerId,
        mut append: Append,
    ) -> Result<(), Rejected> {
        if let Some(failed) = log.broken() {
            return Err(Rejected::Disk(failed.clone()));
        }
        if self.queued_bytes > QUEUE_BYTES {
            return Err(Rejected::Busy);
        }
        if kafka_producer::is_id(producer) {
            let queued = || self.queue.iter().find(|queued| queued.producer == producer);
            let near = self.producers.next(producer).or_else(|| Some(queued()?.append.first));
            append.first = near.map_or(append.first, |near| kafka_producer::unwrap(append.first, near));
        }
        self.queued_bytes += append.records.len();
        self.queue.push_back(Queued {
            tag,
            producer,
            count: batch::bodies(&append.records).map(|body| body.records()).sum(),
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

    /// Has the epoch begun without waiting for a record, if the log is of an earlier term: the other clusters learn
    /// from it where the new source's history goes on. Returns whether it is.
    pub fn seal_if_promoted(&mut self, log: &Log) -> bool {
        let is_promoted =
            self.in_flight.is_none() && self.epoch.1 > log.epochs().map(Epochs::term).unwrap_or_default();
        self.should_seal |= is_promoted;
        is_promoted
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
        let at = log.end();
        let room = self.room_in_file(log, now);
        let capacity = self.framed_bytes();
        let bytes = if room.is_some() { log.buffer_at(at, capacity) } else { Buffer::new(0, capacity) };
        let mut commit = Commit {
            at,
            bytes,
            next: self.next,
            time: now,
            writer: self.writer,
            spans: Vec::new(),
            epochs: None,
        };
        if room.is_none() {
            let mut epochs = log.epochs().cloned().unwrap_or_default();
            if !self.has_epoch_begun {
                let (id, term) = self.epoch;
                epochs = epochs.and(Epoch { id, start: Mark { offset: at, sequence: self.next }, term });
            }
            commit.frame(Kind::FileStart, Body::value(&file_start::put(self.key, &self.producers, &epochs)));
            commit.epochs = Some(epochs);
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

    /// About how long the next commit can be.
    fn framed_bytes(&self) -> usize {
        let mut bytes = SPARE_BYTES;
        for queued in &self.queue {
            let len = queued.append.records.len();
            // A compressed batch counts for many records, and is one frame. Its first record stands for the rest.
            let framing =
                queued.records().next().map_or(HEADER_BYTES, |body| body.framed_bytes() - body.bytes());
            bytes += len + (queued.count as usize * framing).min(4 * len) + SPARE_BYTES;
            if bytes >= 2 * COMMIT_BYTES {
                break;
            }
        }
        bytes.min(COMMIT_BYTES + COMMIT_BYTES / 16)
    }

    /// `None` if it is time for a new file.
    fn room_in_file(&self, log: &Log, now: Time) -> Option<usize> {
        let (file, _) = log.file_at(log.end()).filter(|_| self.has_epoch_begun)?;
        let used = log.end().since(file.start.offset).saturating_sub(self.preamble_bytes);

        (self.rollover.bytes as usize).checked_sub(used).filter(|room| *room > 0 && self.is_young(file, now))
    }

    fn fill(&mut self, commit: &mut Commit, limit: usize) {
        let mut framed: FxHashMap<ProducerId, u64> = FxHashMap::default();
        for queued in self.queue.iter_mut().filter(|queued| queued.rejected.is_none()) {
            let producer = queued.producer;
            let first = queued.append.first;
            let next = framed.get(&producer).copied().or(self.producers.next(producer));
            let next = next.filter(|next| !queued.begins_epoch_after(*next)).unwrap_or(first);
            if next >= first + queued.count {
                continue;
            }
            let is_overlap = first < next && self.batch_ends.get(&producer) == Some(&next);
            let new = queued.records_from(next).filter(|_| !is_overlap);
            let Some(end) = new.map(|new| commit.add(producer, next, new, limit).end()) else {
                queued.rejected = Some(Rejected::OutOfOrder);
                continue;
            };
            framed.insert(producer, end);
            if kafka_producer::is_id(producer) && end == first + queued.count {
                if self.batch_ends.len() >= producers::MAX_PRODUCERS {
                    self.batch_ends.clear();
                }
                self.batch_ends.insert(producer, end);
            }
            if commit.bytes.len() >= limit {
                return;
            }
        }
    }

    /// Takes the result of `commit`, and returns the bytes that are now durable and the mark at their end.
    /// A failure rejects every waiting append, so that none overtakes an earlier one of its producer.
    pub fn committed(&mut self, log: &mut Log, done: Done) -> Result<(Buffer, Mark), WriteFailed> {
        let commit = self.in_flight.take().expect("a result follows a commit");
        assert_eq!(log.end(), commit.at, "violated: a commit is stored at the offset that it was framed for");
        let bytes = log.appended(done).inspect_err(|failed| {
            log.retract();
            // A backup may have caught the bytes that failed, so those that replace them are of another epoch.
            self.epoch.0 = EpochId(self.epoch.0.0.wrapping_add(1).max(1));
            self.has_epoch_begun = false;
            self.queue.iter_mut().for_each(|queued| queued.rejected = Some(Rejected::Disk(failed.clone())));
        })?;
        let records = commit.spans.iter().map(|(_, span)| span.run.count).sum();
        assert_eq!(self.next + records, commit.next, "violated: sequences run on with no gap and no repeat");
        commit.spans.into_iter().for_each(|(producer, span)| self.producers.record(producer, span));
        if commit.epochs.is_some() {
            log.set_epochs(commit.epochs);
            self.has_epoch_begun = true;
        }
        assert!(self.has_epoch_begun, "violated: a source writes only in an epoch of its own");
        self.next = commit.next;
        self.writer = commit.writer;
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
        let is_stale = |next| {
            kafka_producer::is_id(producer)
                && kafka_producer::epoch_of(append.first) < kafka_producer::epoch_of(next)
        };
        let runs = self.producers.runs(producer, append.first, count).ok_or_else(|| {
            if self.producers.next(producer).is_some_and(is_stale) {
                Rejected::StaleEpoch
            } else {
                Rejected::OutOfOrder
            }
        });
        let is_in_flight = |commit: &Commit| {
            commit
                .spans
                .first()
                .is_some_and(|(writer, span)| *writer == producer && span.first < append.first + count)
        };
        assert!(
            rejected.is_some() || !self.in_flight.as_ref().is_some_and(is_in_flight),
            "violated: a record is acknowledged only after its commit, and is stored once"
        );
        self.producers.trim_spans(producer, append.acked);
        Some((tag, rejected.map_or(runs, Err)))
    }
}
