//! A lane's chunks, in segments that come and go with its traffic.
//!
//! A lane that would have to evict a chunk takes another segment instead, until it has its quota. A segment goes back
//! once its chunks have expired, or when another lane is short of memory. It is never given to another stream, since a
//! consumer may still map it.

use crate::{
    Lender, Segment, index,
    segment_writer::{SegmentWriter, Stamp},
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_hugepages::{Account, Allocation, Key, LARGE_BYTES};
use tailcast_proto::limits::CHUNK_BYTES;

/// Room for 16 chunks.
pub(crate) const LEAST_SEGMENT_BYTES: u64 = 72 << 10;
/// The first segment has room for about this many chunks of each shard.
const FIRST_CHUNKS_PER_SHARD: u64 = 2;
/// A new segment is this many times as large as the others together, so that a reader has few to look in.
const GROWTH: u64 = 3;
const MAX_SEGMENTS: usize = 32;
/// A large segment is no longer written once all of the lane's chunks would fit into it this many times.
const OVERSIZE: u32 = 8;

/// How a lane's chunks are doing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub chunks: u64,
    /// Chunks evicted to make room.
    pub evicted: u64,
    /// Chunks that outlived their lifetime.
    pub expired: u64,
    /// Slots that were passed over because a reader had pinned them.
    pub pinned: u64,
}

impl Usage {
    pub fn plus(self, other: Self) -> Self {
        Self {
            chunks: self.chunks + other.chunks,
            evicted: self.evicted + other.evicted,
            expired: self.expired + other.expired,
            pinned: self.pinned + other.pinned,
        }
    }
}

struct Held {
    writer: SegmentWriter,
    made_at: Instant,
    /// It is left to empty.
    is_oversized: bool,
}

pub(crate) struct ChunkStore {
    lane: u32,
    lender: Arc<Lender>,
    account: Account,
    quota: u64,
    first_bytes: u64,
    lifetime: Duration,
    /// The one that is being filled is first.
    held: Vec<Held>,
    stamp: Stamp,
    has_changed: bool,
    evicted: u64,
    expired: u64,
}

impl ChunkStore {
    pub fn new(lane: u32, lender: Arc<Lender>, quota: u64, lifetime: Duration) -> Self {
        let shards = u64::from(lender.reader().layout().shards_per_lane());
        let first_bytes = (shards * FIRST_CHUNKS_PER_SHARD * CHUNK_BYTES as u64).min(quota);
        Self {
            lane,
            account: Account::new(lender.pool().clone()),
            lender,
            quota,
            first_bytes: first_bytes.max(LEAST_SEGMENT_BYTES),
            lifetime,
            held: Vec::new(),
            stamp: 0,
            has_changed: false,
            evicted: 0,
            expired: 0,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.account.held()
    }

    pub fn usage(&self) -> Usage {
        Usage {
            chunks: self.sum(SegmentWriter::chunks),
            evicted: self.evicted,
            expired: self.expired,
            pinned: self.sum(SegmentWriter::pinned),
        }
    }

    pub fn take_dropped(&mut self) -> Usage {
        Usage {
            evicted: std::mem::take(&mut self.evicted),
            expired: std::mem::take(&mut self.expired),
            ..Usage::default()
        }
    }

    fn sum(&self, count: impl Fn(&SegmentWriter) -> u32) -> u64 {
        self.held.iter().map(|held| u64::from(count(&held.writer))).sum()
    }

    /// Whether it has gained or lost a segment since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Begins to fetch what a `put` of the key will read. A new key is looked for in every segment.
    pub fn approach(&self, key: &Key) {
        let hash = index::hash(key);
        self.held.iter().for_each(|held| held.writer.approach(hash));
    }

    /// Sets a value that only ever grows: the longer of the stored one and `value` stays. If the kernel has no memory,
    /// nothing is stored.
    pub fn put(&mut self, key: &Key, value: &[u8], now: Instant) {
        for held in &mut self.held {
            if let Some(found) = held.writer.find(key) {
                return held.writer.lengthen(found, value, self.stamp, now);
            }
        }
        self.stamp += 1;
        if self.has_free_slot() || self.free_slots(now) {
            self.evicted += self.held[0].writer.insert(key, value, self.stamp, now);
        }
    }

    fn has_free_slot(&self) -> bool {
        self.held.first().is_some_and(|held| !held.is_oversized && held.writer.has_free_slot())
    }

    fn free_slots(&mut self, now: Instant) -> bool {
        let batches: usize = self.held.iter().map(|held| held.writer.batches()).sum();
        for attempt in 0..2 * batches + MAX_SEGMENTS {
            let Some(next) = self.unused().or_else(|| self.grow(now)).or_else(|| self.oldest()) else {
                break;
            };
            self.held.swap(0, next);
            // A chunk that has lately grown is the tail of its shard. It is spared, unless all are.
            let recent = self.stamp.saturating_sub(self.sum(SegmentWriter::slots) / 4);
            let keep_from = if attempt < batches { recent } else { Stamp::MAX };
            self.evicted += self.held[0].writer.reclaim(&self.lender, self.stamp, keep_from);
            if self.has_free_slot() {
                return true;
            }
        }
        false
    }

    fn unused(&self) -> Option<usize> {
        self.held.iter().position(|held| !held.is_oversized && held.writer.is_next_batch_unused())
    }

    /// Memory is short, so every segment is wanted again.
    fn oldest(&mut self) -> Option<usize> {
        self.held.iter_mut().for_each(|held| held.is_oversized = false);
        (0..self.held.len()).min_by_key(|index| self.held[*index].writer.oldest_stamp())
    }

    /// Whether readers keep so much that the others would have too little.
    fn is_mostly_pinned(&self) -> bool {
        2 * self.sum(SegmentWriter::pinned) > self.sum(SegmentWriter::slots)
    }

    fn grow(&mut self, now: Instant) -> Option<usize> {
        let allocation = (self.held.len() < MAX_SEGMENTS).then(|| self.allocate(now))??;
        let view = (**allocation.memory()).clone();
        let segment =
            Segment::new(self.lender.next_segment_id(), self.lane, view, allocation.region().cloned());
        let writer = SegmentWriter::new(segment.expect("the least segment holds chunks"), allocation, now);
        self.held.push(Held { writer, made_at: now, is_oversized: false });
        self.publish();
        Some(self.held.len() - 1)
    }

    fn allocate(&mut self, now: Instant) -> Option<Allocation> {
        let in_use = self.held.iter().filter(|held| !held.is_oversized).map(|held| held.writer.bytes());
        let in_use: u64 = in_use.sum();
        if in_use == 0 {
            return self.account.overdraw(self.first_bytes);
        }
        let wanted = match GROWTH * in_use {
            large @ LARGE_BYTES.. => large.next_multiple_of(self.account.page_bytes()),
            small => small,
        };
        let room = Some(self.quota.saturating_sub(self.bytes())).filter(|room| *room >= LEAST_SEGMENT_BYTES);
        let taken = room.and_then(|room| self.account.take(LEAST_SEGMENT_BYTES, wanted.min(room), now));
        let instead_of_pinned = (in_use / 2).max(LEAST_SEGMENT_BYTES);
        taken.or_else(|| self.is_mostly_pinned().then(|| self.account.overdraw(instead_of_pinned))?)
    }

    fn publish(&mut self) {
        self.lender
            .set_segments(self.lane, self.held.iter().map(|held| held.writer.segment().clone()).collect());
        self.has_changed = true;
    }

    /// Drops the chunks that have outlived their lifetime, and gives back the memory that it can or must.
    pub fn expire(&mut self, now: Instant) {
        for held in &mut self.held {
            self.expired += held.writer.expire(self.lifetime, now);
            held.writer.recount_pins(&self.lender);
        }
        let chunks = self.sum(SegmentWriter::chunks);
        for held in &mut self.held {
            held.is_oversized = held.writer.bytes() >= LARGE_BYTES
                && now.saturating_duration_since(held.made_at) >= self.lifetime
                && chunks < (held.writer.slots() / OVERSIZE).into();
        }
        // Giving back a segment that readers keep would free nothing.
        let is_empty =
            |held: &Held| held.writer.chunks() == 0 && 2 * held.writer.pinned() <= held.writer.slots();
        while let Some(empty) = self.held.iter().position(is_empty) {
            self.release(empty);
        }
        let is_over_quota =
            self.bytes() > self.quota + self.first_bytes && self.sum(SegmentWriter::pinned) == 0;
        if is_over_quota || (self.account.is_over_share(now) && !self.is_mostly_pinned()) {
            let large =
                (0..self.held.len()).filter(|index| self.held[*index].writer.bytes() > self.first_bytes);
            let oldest = large.min_by_key(|index| self.held[*index].writer.newest_stamp());
            oldest.into_iter().for_each(|index| self.release(index));
        }
    }

    pub fn release_all(&mut self) {
        while !self.held.is_empty() {
            self.release(0);
        }
    }

    fn release(&mut self, index: usize) {
        let writer = self.held.remove(index).writer;
        self.evicted += u64::from(writer.chunks());
        self.account.release(writer.into_allocation());
        self.publish();
    }
}

impl Drop for ChunkStore {
    fn drop(&mut self) {
        self.held.drain(..).for_each(|held| self.account.release(held.writer.into_allocation()));
        self.publish();
    }
}
