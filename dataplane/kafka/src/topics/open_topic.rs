//! A stream that is open for reading.

use super::{cache::BatchCache, partition::Partition};
use crate::{code::Failure, records::Batch};
use std::{
    ops::Range,
    sync::{Arc, OnceLock},
    time::Duration,
};
use tailcast_client::internal::StreamReader;
use tokio::time::{Instant, timeout_at};

const READ_AHEAD_FOR: Duration = Duration::from_secs(1);

pub struct OpenTopic {
    reader: Arc<StreamReader>,
    cache: Arc<BatchCache>,
    partitions: Box<[OnceLock<Arc<Partition>>]>,
}

impl OpenTopic {
    pub(super) fn new(reader: StreamReader, cache: Arc<BatchCache>) -> Self {
        let partitions = (0..reader.access().stream.shards).map(|_| OnceLock::new()).collect();
        Self { reader: reader.into(), cache, partitions }
    }

    pub fn reader(&self) -> &StreamReader {
        &self.reader
    }

    pub fn is_usable(&self) -> bool {
        self.reader.check().is_ok()
    }

    fn partition(&self, shard: u32) -> &Arc<Partition> {
        self.partitions[shard as usize]
            .get_or_init(|| Partition::new(self.reader.clone(), shard, self.cache.clone()))
    }

    /// Consecutive batches, the first of which has the first of `offsets`, until they reach the last or make up `bytes`.
    /// They are fewer if a read takes beyond `deadline`.
    pub async fn read(
        &self,
        shard: u32,
        offsets: Range<u64>,
        bytes: usize,
        deadline: Instant,
    ) -> Result<Vec<Batch>, Failure> {
        let partition = self.partition(shard);
        let mut batches: Vec<Batch> = Vec::new();
        let mut next = offsets.start;
        let mut total = 0;
        while next < offsets.end && total < bytes.max(1) {
            let known = batches.len();
            match partition.get(next, offsets.end) {
                Ok(batch) => batches.push(batch),
                Err(read) => match timeout_at(deadline, read.wait()).await {
                    Ok(Ok(read)) => batches.extend_from_slice(read),
                    Ok(Err(failure)) if batches.is_empty() => return Err(failure.clone()),
                    _ => break,
                },
            }
            total += batches[known..].iter().map(|batch| batch.bytes.len()).sum::<usize>();
            next = batches.last().map_or(offsets.end, |last| last.offsets.end);
        }
        Ok(batches)
    }

    /// Reads what the next fetch is likely to want, while its client is busy with this one.
    pub fn read_ahead(self: &Arc<Self>, shard: u32, offsets: Range<u64>, bytes: usize) {
        let topic = self.clone();
        tokio::spawn(async move {
            drop(topic.read(shard, offsets, bytes, Instant::now() + READ_AHEAD_FOR).await)
        });
    }

    pub(super) fn sweep(&self) {
        self.partitions.iter().filter_map(OnceLock::get).for_each(|partition| partition.sweep());
    }
}
