//! A whole stream, for one who reads it at many places: the extent of each shard, and finding and reading records.

use crate::{
    Batch, Consumer, ConsumerOptions, Error, Start,
    context::Context,
    read::{Fetcher, Interest},
};
use std::{
    ops::Range,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};
use tailcast_api::{Access, ShardHistory};
use tailcast_proto::{Head, Offset, ShardId, message::Target};

const MAX_STEP_BYTES: usize = 1 << 20;

/// It stays in its cluster, and is of use until [`StreamReader::check`] fails.
pub struct StreamReader {
    context: Context,
    access: Arc<Access>,
    options: ConsumerOptions,
    fetcher: Arc<Fetcher>,
}

/// Some shards of a [`StreamReader`].
pub struct Watched(Arc<Interest>);

fn extent(head: Head) -> Range<u64> {
    head.start.sequence.0..head.latest.sequence.0.max(head.start.sequence.0)
}

impl StreamReader {
    pub(crate) async fn open(context: &Context, access: Arc<Access>) -> Result<Self, Error> {
        let options = ConsumerOptions {
            may_use_agent: false,
            max_step: MAX_STEP_BYTES,
            ..ConsumerOptions::new().failover_after(None).max_bytes_per_second(u64::MAX)
        };
        let shards: Vec<ShardId> = (0..access.stream.shards).map(ShardId).collect();
        let fetcher = context.attach(access.clone(), &options.read_options(), &shards, None).await?;
        Ok(Self { context: context.clone(), access, options, fetcher })
    }

    /// The look-up that it was opened with.
    pub fn access(&self) -> &Access {
        &self.access
    }

    /// Fails once the cluster or the stream has changed.
    pub fn check(&self) -> Result<(), Error> {
        self.fetcher.check()
    }

    /// The sequences that the cluster has. Among several nodes the end may trail by a moment.
    pub fn extent(&self, shard: u32) -> Option<Range<u64>> {
        self.fetcher.head(ShardId(shard)).map(extent)
    }

    /// The same, with all that has been acknowledged.
    pub async fn fresh_extent(&self, shard: u32) -> Result<Range<u64>, Error> {
        self.fetcher.first_head(ShardId(shard)).await.map(extent)
    }

    /// For [`StreamReader::wait`].
    pub fn watch(&self, shards: impl Iterator<Item = u32>) -> Watched {
        let mut shards: Vec<ShardId> = shards.map(ShardId).collect();
        shards.sort_unstable();
        shards.dedup();
        Watched(self.fetcher.interest(&shards))
    }

    /// Returns when an extent may have changed. `has_changes` is asked once the wait is armed.
    pub async fn wait(&self, watched: &Watched, has_changes: impl FnOnce() -> bool) {
        self.fetcher.wait(&watched.0, false, has_changes).await;
    }

    /// `None` if the cluster does not tell.
    pub async fn history(&self, shard: u32) -> Result<Option<ShardHistory>, Error> {
        self.fetcher.histories.of(ShardId(shard), Offset::MAX).await
    }

    async fn consumer(&self, shard: u32, start: Start, follows: bool) -> Result<Consumer, Error> {
        let options = self.options.clone().shards([shard]).start(start).follow(follows).skip_gaps(!follows);
        Consumer::of(&self.context, &self.access, options).await
    }

    /// A sequence that does not exist yet is waited for.
    pub async fn read_from(&self, shard: u32, sequence: u64) -> Result<ShardReader, Error> {
        self.consumer(shard, Start::Sequence(sequence), true).await.map(ShardReader)
    }

    /// The sequence at which a consumer with this start begins. One for a time to come is the end.
    pub async fn sequence_of(&self, shard: u32, start: Start) -> Result<u64, Error> {
        let Range { start: oldest, end } = self.fresh_extent(shard).await?;
        Ok(match start {
            Start::Oldest => oldest,
            Start::End => end,
            Start::Sequence(sequence) => sequence,
            Start::Last(count) => end.saturating_sub(count).max(oldest),
            Start::Time(_) => {
                self.consumer(shard, start, false).await?.next().await?.map_or(end, |record| record.sequence)
            }
        })
    }

    /// The sequence and the timestamp of the first record whose timestamp is `wanted` or later. One that has none
    /// counts with the source's time.
    pub async fn find_timestamp(
        &self,
        shard: u32,
        wanted: SystemTime,
    ) -> Result<Option<(u64, SystemTime)>, Error> {
        let target = Target::Timestamp(wanted.max(UNIX_EPOCH).into());
        let near = self.fetcher.locate(ShardId(shard), target).await?;
        let mut consumer = self.consumer(shard, Start::Sequence(near.sequence.0), false).await?;
        while let Some(batch) = consumer.next_batch(usize::MAX).await? {
            let mut stamped =
                batch.map(|record| (record.sequence, record.timestamp().unwrap_or(record.time)));
            if let Some(found) = stamped.find(|(_, timestamp)| *timestamp >= wanted) {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}

/// Reads one shard from a sequence on, without end.
pub struct ShardReader(Consumer);

impl ShardReader {
    /// As [`Consumer::next_batch`].
    pub async fn next_batch(&mut self, most: usize) -> Result<Batch<'_>, Error> {
        self.0.next_batch(most).await?.ok_or_else(|| Error::unavailable("the stream has ended"))
    }

    /// The stream's generation when the last record that was handed out was written, if that is known.
    pub fn generation(&self) -> Option<u32> {
        self.0.positions().next()?.1.generation
    }

    /// Before a long pause: gives back the memory of the records that it has handed out.
    pub fn release(&mut self) {
        self.0.release();
    }
}
