//! Reading one shard into batches. A read is a task of its own, so it outlasts a fetch that gives up on it, and all
//! fetches from its offset share it.

use super::cache::{BatchCache, Owner};
use crate::{
    code::{Code, Failure},
    records::{Batch, BatchBuilder},
};
use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant, UNIX_EPOCH},
};
use tailcast_client::{
    Record,
    internal::{ShardReader, StreamReader},
};
use tokio::{sync::SetOnce, time::timeout};

/// A batch takes no further record beyond this.
const BATCH_BYTES: usize = 128 << 10;
/// The same for a read.
const READ_BYTES: usize = 1 << 20;
/// A read that gets no record for this long fails, as when the cluster has yet to copy that part of the history.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// Readers that wait for a fetch from where they stand.
const MAX_IDLE_READERS: usize = 64;
const IDLE_FOR: Duration = Duration::from_secs(10);

/// The batches of one read.
pub type Read = Arc<SetOnce<Result<Vec<Batch>, Failure>>>;

#[derive(Default)]
struct State {
    /// Both are by offset.
    reads: BTreeMap<u64, Read>,
    idle: BTreeMap<u64, (ShardReader, Instant)>,
}

pub struct Partition {
    reader: Arc<StreamReader>,
    shard: u32,
    cache: Arc<BatchCache>,
    owner: Owner,
    state: Mutex<State>,
}

impl Partition {
    pub fn new(reader: Arc<StreamReader>, shard: u32, cache: Arc<BatchCache>) -> Arc<Self> {
        Arc::new(Self { reader, shard, owner: cache.new_owner(), cache, state: Mutex::default() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The cached batch that has `offset`, or else a read from there. The shard has the records up to `end`.
    pub fn get(self: &Arc<Self>, offset: u64, end: u64) -> Result<Batch, Read> {
        let mut state = self.state();
        let until = match self.cache.get(self.owner, offset) {
            Ok(batch) => return Ok(batch),
            Err(next_cached) => next_cached.min(end),
        };
        if let Some(read) = state.reads.get(&offset) {
            return Err(read.clone());
        }
        let read = state.reads.entry(offset).or_default().clone();
        let idle = state.idle.remove(&offset).map(|(reader, _)| reader);
        tokio::spawn(self.clone().run(offset..until, idle, read.clone()));
        Err(read)
    }

    async fn run(self: Arc<Self>, offsets: Range<u64>, mut reader: Option<ShardReader>, read: Read) {
        let mut batches = Vec::new();
        let late = |_| Code::NOT_LEADER_OR_FOLLOWER.because("the records do not come; see `tailcast status`");
        let result = timeout(READ_TIMEOUT, self.read(offsets.clone(), &mut reader, &mut batches))
            .await
            .map_err(late)
            .flatten();
        let mut state = self.state();
        self.cache.insert(self.owner, &batches);
        state.reads.remove(&offsets.start);
        if let (Ok(()), Some(mut reader), Some(last)) = (&result, reader, batches.last()) {
            reader.release();
            state.idle.insert(last.offsets.end, (reader, Instant::now()));
            if state.idle.len() > MAX_IDLE_READERS {
                let oldest =
                    state.idle.iter().min_by_key(|(_, (_, since))| *since).map(|(offset, _)| *offset);
                oldest.and_then(|offset| state.idle.remove(&offset));
            }
        }
        // The records before a failure are sound, and the next read meets it again.
        let _ = read.set(if batches.is_empty() { result.map(|()| batches) } else { Ok(batches) });
    }

    async fn read(
        &self,
        offsets: Range<u64>,
        reader: &mut Option<ShardReader>,
        batches: &mut Vec<Batch>,
    ) -> Result<(), Failure> {
        let reader = match reader {
            Some(reader) => reader,
            None => reader.insert(Box::pin(self.reader.read_from(self.shard, offsets.start)).await?),
        };
        let mut next = offsets.start;
        let mut bytes = 0;
        while next < offsets.end && bytes < READ_BYTES {
            let records = reader.next_batch((offsets.end - next) as usize).await?;
            let builders = encode(records, &mut next)?;
            bytes += builders.iter().map(BatchBuilder::bytes).sum::<usize>();
            batches.extend(builders.into_iter().map(|builder| builder.finish(reader.generation())));
        }
        Ok(())
    }

    pub fn sweep(&self) {
        self.state().idle.retain(|_, (_, since)| since.elapsed() < IDLE_FOR);
    }
}

/// The first record must have the offset `next`, which is moved past the last.
fn encode<'a>(
    mut records: impl ExactSizeIterator<Item = Record<'a>>,
    next: &mut u64,
) -> Result<Vec<BatchBuilder>, Failure> {
    let mut builders: Vec<BatchBuilder> = Vec::new();
    while let Some(record) = records.next() {
        if record.sequence != *next {
            return Err(Code::OFFSET_OUT_OF_RANGE.because(format!("record {next} is no longer kept")));
        }
        if builders.last().is_none_or(|last| last.bytes() >= BATCH_BYTES) {
            let likely = record.key.unwrap_or_default().len() + record.value.len() + 16;
            builders.push(BatchBuilder::new(*next, (likely * (records.len() + 1)).min(BATCH_BYTES + likely)));
        }
        let since = record.timestamp().unwrap_or(record.time).duration_since(UNIX_EPOCH).unwrap_or_default();
        let value = record.has_value().then_some(record.value);
        builders
            .last_mut()
            .into_iter()
            .for_each(|last| last.push(since.as_millis() as i64, record.key, value, record.headers()));
        *next += 1;
    }
    Ok(builders)
}
