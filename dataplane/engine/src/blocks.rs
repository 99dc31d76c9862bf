//! Reads of the files. Readers that want the same block share one read, and all reads share one rate.

use crate::turn::{Loop, Tag};
use bytes::Bytes;
use rustc_hash::FxHashMap;
use std::{
    collections::{VecDeque, hash_map::Entry},
    time::{Duration, Instant},
};
use tailcast_proto::{Offset, ShardKey, Throttle};
use tailcast_quic::ChannelId;
use tailcast_store::{Done, Job};

/// Blocks that are kept for readers who come a moment later, and for how long.
const RECENT_BLOCKS: usize = 64;
const RECENT: Duration = Duration::from_secs(1);

/// A shard, and a block's first byte and length.
pub(crate) type BlockKey = (ShardKey, Offset, usize);

pub(crate) struct Blocks {
    /// The readers of each block that is queued or being read.
    waiting: FxHashMap<BlockKey, Vec<ChannelId>>,
    queue: VecDeque<(BlockKey, Job)>,
    recent: VecDeque<(BlockKey, Bytes, Instant)>,
    pub throttle: Throttle,
}

impl Blocks {
    pub fn new(bytes_per_second: u64, now: Instant) -> Self {
        let (waiting, queue, recent) = Default::default();
        Self { waiting, queue, recent, throttle: Throttle::new(bytes_per_second, now) }
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.queue.is_empty()).then(|| self.throttle.ready_at())
    }

    pub fn expire(&mut self, now: Instant) {
        self.recent.retain(|(_, _, read_at)| now - *read_at < RECENT);
    }
}

impl Loop {
    /// Gets `channel` the block that `job` reads. A child cluster's read goes ahead of consumers'.
    pub fn read_block(
        &mut self,
        channel: ChannelId,
        key: ShardKey,
        start: Offset,
        job: Job,
        is_urgent: bool,
    ) {
        let (blocks, block) = (&mut self.blocks, (key, start, job.read_len().unwrap_or_default()));
        if let Some((_, bytes, _)) = blocks.recent.iter().find(|(other, ..)| *other == block) {
            let bytes = bytes.clone();
            self.counters.disk_reads_shared += 1;
            return self.send_block(channel, start, Ok(&bytes));
        }
        match blocks.waiting.entry(block) {
            Entry::Occupied(readers) => {
                self.counters.disk_reads_shared += 1;
                readers.into_mut().push(channel);
            }
            Entry::Vacant(readers) => {
                self.counters.disk_reads_throttled += u64::from(self.now < blocks.throttle.ready_at());
                readers.insert(vec![channel]);
                blocks.queue.insert(if is_urgent { 0 } else { blocks.queue.len() }, (block, job));
            }
        }
    }

    pub fn start_block_reads(&mut self) {
        while self.now >= self.blocks.throttle.ready_at()
            && let Some((block, job)) = self.blocks.queue.pop_front()
        {
            self.counters.disk_reads += 1;
            self.blocks.throttle.spend(block.2, self.now);
            self.disk.push(Tag::Read(block), job);
        }
    }

    pub fn block_read(&mut self, block: BlockKey, done: Done) {
        let result = done.into_read().map(Bytes::from);
        self.counters.disk_errors += u64::from(result.is_err());
        for channel in self.blocks.waiting.remove(&block).unwrap_or_default() {
            self.send_block(channel, block.1, result.as_ref());
        }
        if let Ok(bytes) = result {
            self.blocks.recent.truncate(RECENT_BLOCKS - 1);
            self.blocks.recent.push_front((block, bytes, self.now));
        }
    }
}
