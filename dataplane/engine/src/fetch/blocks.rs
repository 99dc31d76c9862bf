//! Reads of the files. Readers that want the same block share one read, and all reads share one rate.

use crate::common::Counters;
use bytes::Bytes;
use rustc_hash::FxHashMap;
use std::{
    collections::{VecDeque, hash_map::Entry},
    time::{Duration, Instant},
};
use tailcast_proto::{Offset, ShardKey, Throttle};
use tailcast_quic::ChannelId;
use tailcast_store::Job;

/// Blocks that are kept for readers who come a moment later, and for how long.
const RECENT_BLOCKS: usize = 64;
const RECENT: Duration = Duration::from_secs(1);
/// Blocks are read ahead only while fewer than this are under way or wait for their first reader. So they are not
/// dropped before it comes.
const MAX_AHEAD: usize = 16;

struct Recent {
    block: BlockKey,
    bytes: Bytes,
    read_at: Instant,
    is_used: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BlockKey {
    pub shard: ShardKey,
    pub start: Offset,
    pub len: usize,
}

impl BlockKey {
    /// Of the block that `job` reads from `start` on.
    pub fn of(shard: ShardKey, start: Offset, job: &Job) -> Self {
        Self { shard, start, len: job.read_len().unwrap_or_default() }
    }
}

pub(super) struct BlockCache {
    /// The readers of each block that is queued or being read.
    waiting: FxHashMap<BlockKey, Vec<ChannelId>>,
    queue: VecDeque<(BlockKey, Job)>,
    recent: VecDeque<Recent>,
    throttle: Throttle,
}

impl BlockCache {
    pub fn new(bytes_per_second: u64, now: Instant) -> Self {
        Self {
            waiting: FxHashMap::default(),
            queue: VecDeque::new(),
            recent: VecDeque::new(),
            throttle: Throttle::new(bytes_per_second, now),
        }
    }

    pub fn set_rate(&mut self, bytes_per_second: u64, now: Instant) {
        self.throttle = Throttle::new(bytes_per_second, now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.queue.is_empty()).then(|| self.throttle.ready_at())
    }

    pub fn expire(&mut self, now: Instant) {
        self.recent.retain(|recent| now - recent.read_at < RECENT);
    }

    /// The block, if it is at hand. Otherwise `channel` waits for it, and `job` is queued unless another reads it
    /// already. An urgent read goes ahead of the others.
    pub fn request(
        &mut self,
        channel: ChannelId,
        block: BlockKey,
        job: Job,
        is_urgent: bool,
        now: Instant,
        counters: &mut Counters,
    ) -> Option<Bytes> {
        if let Some(recent) = self.recent.iter_mut().find(|recent| recent.block == block) {
            counters.disk_reads_shared += u64::from(std::mem::replace(&mut recent.is_used, true));
            return Some(recent.bytes.clone());
        }
        match self.waiting.entry(block) {
            Entry::Occupied(readers) => {
                counters.disk_reads_shared += u64::from(!readers.get().is_empty());
                readers.into_mut().push(channel);
            }
            Entry::Vacant(readers) => {
                counters.disk_reads_throttled += u64::from(now < self.throttle.ready_at());
                readers.insert(vec![channel]);
                self.queue.insert(if is_urgent { 0 } else { self.queue.len() }, (block, job));
            }
        }
        None
    }

    /// Queues the read of a block that a reader will soon ask for, unless the disk has enough to do.
    pub fn read_ahead(&mut self, block: BlockKey, job: Job, now: Instant) {
        let unused = self.recent.iter().filter(|recent| !recent.is_used).count();
        if self.waiting.len() + unused < MAX_AHEAD
            && now >= self.throttle.ready_at()
            && self.recent.iter().all(|recent| recent.block != block)
            && let Entry::Vacant(readers) = self.waiting.entry(block)
        {
            readers.insert(Vec::new());
            self.queue.push_back((block, job));
        }
    }

    /// The next read that the rate allows.
    pub fn poll_read(&mut self, now: Instant) -> Option<(BlockKey, Job)> {
        let (block, job) = self.queue.pop_front_if(|_| now >= self.throttle.ready_at())?;
        self.throttle.spend(block.len, now);
        Some((block, job))
    }

    /// Takes the result of a read, and returns who waited for it.
    pub fn complete(&mut self, block: BlockKey, bytes: Option<&Bytes>, now: Instant) -> Vec<ChannelId> {
        let readers = self.waiting.remove(&block).unwrap_or_default();
        if let Some(bytes) = bytes {
            self.recent.truncate(RECENT_BLOCKS - 1);
            self.recent.push_front(Recent {
                block,
                bytes: bytes.clone(),
                read_at: now,
                is_used: !readers.is_empty(),
            });
        }
        readers
    }
}
