//! Reading records.

mod checkpoint;
mod cursor;
mod lag;
mod open;
mod options;
mod reconnect;

pub use checkpoint::Checkpoint;
pub use options::{ConsumerOptions, Start, Via};

use crate::{Client, Error, ErrorKind, patience::Patience, source::Source};
use cursor::{Cursor, Found};
use std::{
    sync::Arc,
    time::{Instant, SystemTime},
};
use tailcast_cache::Bell;
use tailcast_proto::{Offset, ShardId, Throttle};

/// Bytes read from a shard at once, and so before the next shard has its turn.
const STEP_BYTES: usize = 256 << 10;
/// The step doubles up to this while reads miss the cache, so that a late consumer needs few range reads.
const CATCH_UP_STEP_BYTES: usize = 4 << 20;
/// Buffers that a consumer keeps between reads, over all its shards.
const KEPT_BYTES: usize = 1 << 20;
const DEFAULT_MAX_RATE: u64 = 512 << 20;

/// A record, borrowed from its consumer until the next call.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Record<'a> {
    /// The record's shard.
    pub shard: u32,
    /// The record's number in its shard, from 0.
    pub sequence: u64,
    /// When the source took it, by the source's clock.
    pub time: SystemTime,
    /// The record's key, if it has one.
    pub key: Option<&'a [u8]>,
    /// The bytes that were produced.
    pub value: &'a [u8],
}

/// What each path has served to a consumer. Bytes include framing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadStats {
    /// From the mapped cache.
    pub shared_memory_bytes: u64,
    /// From the cache, by software RMA.
    pub network_bytes: u64,
    /// By range reads, after a miss.
    pub durable_bytes: u64,
    /// The number of those range reads.
    pub durable_reads: u64,
    /// Reads that went to a second replica because the first was slow.
    pub hedged_reads: u64,
    /// Reads that went to the other replicas because the first lacked bytes.
    pub consistent_reads: u64,
    /// Times that the files were ahead of the cache, and the consumer waited for it.
    pub cache_lag_waits: u64,
}

/// Reads each of its shards in order, taking them in turn.
pub struct Consumer {
    /// Of the cluster that it reads from.
    client: Client,

    options: ConsumerOptions,
    source: Arc<Source>,
    cursors: Vec<Cursor>,
    /// The cursor whose buffer is being handed out.
    current: usize,
    step: usize,
    /// The caller's thread may be put to sleep, which saves a hand-over from the watching thread.
    may_block: bool,
    patience: Patience,
    throttle: Throttle,
    stats: ReadStats,
}

impl Consumer {
    /// The next record, or `None` once a consumer that does not follow has reached its heads.
    /// Cancelling the call loses nothing.
    pub async fn next(&mut self) -> Result<Option<Record<'_>>, Error> {
        loop {
            if let Some(found) = self.cursors[self.current].advance()? {
                return Ok(Some(self.record(found)));
            }
            match self.fill().await {
                Ok(true) => self.patience.progress(),
                Ok(false) => return Ok(None),
                Err(error) => self.reconnect(error).await?,
            }
        }
    }

    /// The next record if it has been read already. `None` is a good moment to flush one's own output.
    #[inline]
    pub fn next_buffered(&mut self) -> Result<Option<Record<'_>>, Error> {
        Ok(self.cursors[self.current].advance()?.map(|found| self.record(found)))
    }

    /// The path in use: never [`Via::Auto`].
    pub fn via(&self) -> Via {
        self.source.via()
    }

    /// The cluster that it reads from, which is not the client's own after a failover.
    pub fn cluster(&self) -> &str {
        self.source.access().cluster.as_str()
    }

    /// The place after the last record that was handed out. Save it once those records have been dealt with.
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint::new(
            &self.source.access().stream,
            self.options.resume.as_deref(),
            self.cursors.iter().map(Cursor::place),
        )
    }

    /// What each path has served so far.
    pub fn stats(&self) -> ReadStats {
        self.stats
    }

    #[inline]
    fn record(&self, found: Found) -> Record<'_> {
        let (cursor, stamp) = (&self.cursors[self.current], found.header.stamp);
        let body = found.header.body(cursor.frame(found));
        Record {
            shard: cursor.shard.0,
            sequence: stamp.sequence.0,
            time: stamp.time.into(),
            key: body.key,
            value: body.value,
        }
    }

    /// The next cursor in turn that has bytes to read, and how far they reach.
    fn readable(&mut self) -> Option<(usize, Offset)> {
        let count = self.cursors.len();
        (1..=count).map(|step| (self.current + step) % count).find_map(|index| {
            let cursor = &mut self.cursors[index];
            let head = self.source.head(cursor.shard)?;
            self.stats.cache_lag_waits +=
                u64::from(cursor.lag.observe(&head, self.options.max_cache_lag, Instant::now));
            let end = cursor.lag.limit(&head).min(cursor.stop);
            (cursor.end() < end).then_some((index, end))
        })
    }

    /// Returns when a head may have moved, or when a cursor stops waiting for the cache.
    async fn wait(&self) {
        let bell = if let [only] = &self.cursors[..] { Bell::Shard(only.shard) } else { Bell::Stream };
        let has_news = |cursor: &Cursor| {
            self.source.head(cursor.shard).is_some_and(|head| {
                cursor.end() < cursor.lag.limit(&head).min(cursor.stop) || cursor.lag.is_new(&head)
            })
        };
        let moved = self.source.wait(bell, self.may_block, || self.cursors.iter().any(has_news));
        match self.cursors.iter().filter_map(|cursor| cursor.lag.deadline()).min() {
            Some(deadline) => drop(tokio::time::timeout_at(deadline.into(), moved).await),
            None => moved.await,
        }
    }

    /// Reads one step of a shard, or waits a while for one to grow. False when there will be no more.
    async fn fill(&mut self) -> Result<bool, Error> {
        if self.cursors.iter().all(|cursor| cursor.end() >= cursor.stop) {
            return Ok(false);
        }
        self.source.check()?;
        let Some((index, end)) = self.readable() else {
            self.shrink();
            self.wait().await;
            return Ok(true);
        };
        if index != self.current {
            self.shrink();
        }
        self.check_kept(index)?;
        if self.throttle.ready_at() > Instant::now() {
            tokio::time::sleep_until(self.throttle.ready_at().into()).await;
        }
        let len = self.read(index, end).await?;
        if !self.may_block && len >= STEP_BYTES {
            // Mapped reads never wait, and would otherwise keep the runtime's thread to themselves.
            tokio::task::yield_now().await;
        }
        Ok(true)
    }

    async fn read(&mut self, index: usize, end: Offset) -> Result<usize, Error> {
        // A step is a tenth of a second at most under a low cap, so that records keep coming evenly.
        let step =
            self.options.max_rate.map_or(self.step, |rate| self.step.min((rate / 10).max(4096) as usize));
        let (cursor, mapped_before) = (&mut self.cursors[index], self.stats.shared_memory_bytes);
        let (shard, from, len) = (cursor.shard, cursor.end(), end.since(cursor.end()).min(step));
        let missed = self
            .source
            .read(shard, from, cursor.room(len), self.options.hedge_after, &mut self.stats)
            .await?;
        cursor.filled(len);
        self.current = index;
        self.step = if missed == len { (2 * self.step).min(CATCH_UP_STEP_BYTES) } else { STEP_BYTES };
        let free =
            if self.options.max_rate.is_none() { self.stats.shared_memory_bytes - mapped_before } else { 0 };
        self.throttle.spend(len - free as usize, Instant::now());
        Ok(len)
    }

    fn shrink(&mut self) {
        let keep = KEPT_BYTES / self.cursors.len();
        self.cursors[self.current].shrink(keep);
    }

    fn check_kept(&self, index: usize) -> Result<(), Error> {
        let cursor = &self.cursors[index];
        match self.source.head(cursor.shard).filter(|head| cursor.end() < head.start.offset) {
            Some(head) => Err(gap(cursor.shard, cursor.next_sequence().0, head.start.sequence.0)),
            None => Ok(()),
        }
    }
}

fn gap(shard: ShardId, wanted: u64, oldest: u64) -> Error {
    let (shard, last) = (shard.0, oldest.saturating_sub(1));
    let text = format!(
        "records {wanted} to {last} of shard {shard} are no longer kept; start from {oldest} to go on without them"
    );
    Error::new(ErrorKind::Gap, text)
}
