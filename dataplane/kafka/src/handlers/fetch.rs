//! Fetching. Every request names all its partitions: a client that asks for a fetch session is given none.

use super::caller::{Caller, shard_of};
use crate::{
    code::{Code, Failure},
    limits,
    messages::data::*,
    records::Batch,
    topics::OpenTopic,
    wire::Segments,
};
use futures_util::{StreamExt, future::select_all, stream::FuturesOrdered};
use std::{
    collections::HashMap,
    ops::Range,
    sync::{Arc, Mutex, PoisonError, atomic::Ordering::Relaxed},
    time::Duration,
};
use tailcast_api::Definition;
use tailcast_proto::StreamId;
use tailcast_trust::Right;
use tokio::time::{Instant, timeout_at};

/// Records that the cluster has are waited for this long, however short the request's wait.
const READ_WAIT: Duration = Duration::from_secs(1);
/// A stream is looked up again after this at the latest.
const LOOK_EVERY: Duration = Duration::from_secs(1);
const PARALLEL_READS: usize = 8;
/// Of one request. More would push each other out of the cache.
const PARTITIONS_READ_AHEAD: usize = 16;
/// For what a staleness leaves out.
const STALENESS_SLACK: Duration = Duration::from_secs(1);

/// Since when one connection has asked for an offset beyond the end of a copy.
#[derive(Default)]
pub struct Overruns(Mutex<HashMap<(StreamId, u32), (u64, Instant)>>);

impl Overruns {
    fn age(&self, stream: StreamId, shard: u32, offset: u64) -> Duration {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let known = all.entry((stream, shard)).or_insert((offset, Instant::now()));
        if known.0 != offset {
            *known = (offset, Instant::now());
        }
        known.1.elapsed()
    }
}

/// A topic of the request, as one pass over it has found it.
struct Found {
    stream: Result<Definition, Failure>,
    open: Result<Arc<OpenTopic>, Failure>,
}

/// What has been read of a partition, before it is cut to the limits.
struct Read<'a> {
    topic: &'a Arc<OpenTopic>,
    shard: u32,
    extent: Range<u64>,
    batches: Vec<Batch>,
}

fn size(bytes: i32) -> usize {
    bytes.clamp(0, limits::FETCH_BYTES as i32) as usize
}

pub async fn fetch(caller: &Caller, overruns: &Overruns, request: Fetch) -> FetchResponse {
    if request.session != 0 && request.session_epoch > 0 {
        return FetchResponse { code: Code::FETCH_SESSION_ID_NOT_FOUND, ..Default::default() };
    }
    let deadline =
        Instant::now() + Duration::from_millis(request.max_wait_ms.max(0) as u64).min(limits::IDLE_TIMEOUT);
    loop {
        let mut found = Vec::new();
        for topic in &request.topics {
            let stream = caller.topic(&topic.name, Some(Right::Consume)).await;
            let open = match &stream {
                Ok(stream) => caller.broker.topics.reading(stream).await,
                Err(failure) => Err(failure.clone()),
            };
            found.push(Found { stream, open });
        }
        let pass = Pass {
            caller,
            overruns,
            request: &request,
            found: &found,
            deadline: deadline.max(Instant::now() + READ_WAIT),
        };
        let (topics, is_full) = pass.run().await;
        let partitions = || topics.iter().flat_map(|topic| &topic.partitions);
        let bytes: usize = partitions().map(|partition| partition.records.bytes()).sum();
        let is_enough = is_full || bytes >= size(request.min_bytes) || partitions().next().is_none();
        if is_enough
            || partitions().any(|partition| partition.code != Code::NONE)
            || Instant::now() >= deadline
        {
            caller.broker.counters.fetched_bytes.fetch_add(bytes as u64, Relaxed);
            return FetchResponse { topics, ..Default::default() };
        }
        let _ = timeout_at(deadline.min(Instant::now() + LOOK_EVERY), await_records(&found, &topics)).await;
    }
}

/// Returns when a partition may have more than the pass has seen.
async fn await_records(found: &[Found], seen: &[FetchedTopic]) {
    let waits = found.iter().zip(seen).filter_map(|(found, seen)| {
        let reader = found.open.as_ref().ok().filter(|_| !seen.partitions.is_empty())?.reader();
        Some(Box::pin(async move {
            let watched = reader.watch(seen.partitions.iter().map(|partition| partition.index as u32));
            let has_grown = |it: &FetchedPartition| {
                reader.extent(it.index as u32).is_some_and(|now| now.end as i64 > it.high_watermark)
            };
            reader.wait(&watched, || seen.partitions.iter().any(has_grown)).await;
        }))
    });
    select_all(waits.collect::<Vec<_>>()).await;
}

struct Pass<'a> {
    caller: &'a Caller,
    overruns: &'a Overruns,
    request: &'a Fetch,
    found: &'a [Found],
    deadline: Instant,
}

impl<'a> Pass<'a> {
    /// Also returns whether a limit has kept records out.
    async fn run(&self) -> (Vec<FetchedTopic>, bool) {
        let wanted = &self.request.topics;
        let mut topics: Vec<_> =
            wanted.iter().map(|it| FetchedTopic { name: it.name.clone(), partitions: Vec::new() }).collect();
        let all: Vec<(usize, &FetchPartition)> = wanted
            .iter()
            .enumerate()
            .flat_map(|(topic, it)| it.partitions.iter().map(move |it| (topic, it)))
            .collect();
        let mut unread = all.iter();
        let mut reads = FuturesOrdered::new();
        let mut room = size(self.request.max_bytes);
        let mut is_first = true;
        let mut held_back = 0;
        let mut read_ahead = 0;
        for &(topic, partition) in &all {
            for &(topic, partition) in unread.by_ref().take(PARALLEL_READS - reads.len()) {
                let limit = size(partition.max_bytes).min(room);
                reads.push_back(self.read(
                    &self.found[topic],
                    partition,
                    (limit > 0 || is_first).then_some(limit),
                ));
            }
            let mut fetched = FetchedPartition { index: partition.index, ..Default::default() };
            match reads.next().await {
                Some(Ok(Read { topic, shard, extent, batches })) => {
                    let limit = size(partition.max_bytes).min(room);
                    let (records, next) = cut(&batches, partition.offset as u64, limit, is_first);
                    is_first &= records.0.is_empty();
                    room = room.saturating_sub(records.bytes());
                    if next < extent.end && !records.0.is_empty() {
                        held_back += 1;
                        if held_back <= PARTITIONS_READ_AHEAD && read_ahead < limits::FETCH_BYTES {
                            read_ahead += limit;
                            topic.read_ahead(shard, next..extent.end, limit);
                        }
                    }
                    let end = if records.0.is_empty() { extent.end } else { extent.end.max(next) } as i64;
                    fetched = FetchedPartition {
                        high_watermark: end,
                        last_stable: end,
                        log_start: extent.start as i64,
                        records,
                        ..fetched
                    };
                }
                Some(Err(failure)) => fetched.code = self.report(&wanted[topic].name, &failure),
                None => {}
            }
            topics[topic].partitions.push(fetched);
        }
        (topics, held_back > 0)
    }

    fn report(&self, topic: &str, failure: &Failure) -> Code {
        match failure.code {
            Code::CORRUPT_MESSAGE | Code::NOT_LEADER_OR_FOLLOWER | Code::KAFKA_STORAGE_ERROR => {
                self.caller.report(&format!("fetch from {topic}"), failure)
            }
            code => code,
        }
    }

    /// Without a limit, no records are wanted.
    async fn read(
        &self,
        found: &'a Found,
        partition: &FetchPartition,
        limit: Option<usize>,
    ) -> Result<Read<'a>, Failure> {
        let (stream, shard) = shard_of(&found.stream, partition.index, partition.leader_epoch)?;
        let topic = found.open.as_ref().map_err(Failure::clone)?;
        let out_of_range = || Code::OFFSET_OUT_OF_RANGE.because("the shard has no such record");
        let offset = u64::try_from(partition.offset).map_err(|_| out_of_range())?;
        let extent = match topic.reader().extent(shard).filter(|extent| offset <= extent.end) {
            Some(extent) => extent,
            None => topic.reader().fresh_extent(shard).await?,
        };
        if offset < extent.start
            || (offset > extent.end && Box::pin(self.is_beyond_source(stream, shard, offset)).await)
        {
            return Err(out_of_range());
        }
        let batches = match limit {
            Some(limit) => topic.read(shard, offset..extent.end, limit, self.deadline).await?,
            None => Vec::new(),
        };
        Ok(Read { topic, shard, extent, batches })
    }

    /// A consumer that comes from another cluster may be ahead of this one's copy, and must wait rather than start over.
    async fn is_beyond_source(&self, stream: &Definition, shard: u32, offset: u64) -> bool {
        let broker = &self.caller.broker;
        if stream.is_written_by(&broker.settings.cluster) {
            return true;
        }
        let age = self.overruns.age(stream.id, shard, offset);
        age > STALENESS_SLACK
            && broker.host.staleness(stream.id).await.is_some_and(|it| it + STALENESS_SLACK < age)
    }
}

/// The records from `offset` on that fit in `limit`, and the offset after them. The first record of a response is sent
/// whatever its size.
fn cut(batches: &[Batch], mut offset: u64, limit: usize, is_first: bool) -> (Segments, u64) {
    let mut records = Segments::default();
    let mut bytes = 0;
    for batch in batches {
        // Cutting a later batch would only leave the next fetch to begin in its middle.
        let fitting = match bytes {
            0 => batch.cut(offset, limit, is_first),
            _ if batch.offsets.start == offset => {
                Some(batch.clone()).filter(|_| bytes + batch.bytes.len() <= limit)
            }
            _ => batch.cut(offset, limit.saturating_sub(bytes), false),
        };
        let Some(fitting) = fitting else { break };
        offset = fitting.offsets.end;
        bytes += fitting.bytes.len();
        records.0.push(fitting.bytes);
        if offset < batch.offsets.end {
            break;
        }
    }
    (records, offset)
}
