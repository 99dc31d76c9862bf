//! Finding offsets: a partition's ends, a timestamp's record, and where a leader epoch ended.

use super::caller::{Caller, shard_of};
use crate::{
    code::{Code, Failure},
    messages::data::*,
};
use std::time::{Duration, UNIX_EPOCH};
use tailcast_api::Definition;
use tailcast_client::internal::StreamReader;

/// In place of a timestamp.
const LATEST: i64 = -1;
const EARLIEST: i64 = -2;
const LATEST_TIMESTAMP: i64 = -3;
/// No record's timestamp is as late as this.
const END_OF_TIME_MS: i64 = (u64::MAX / 1_000_000 + 1) as i64;

pub async fn list(caller: &Caller, request: ListOffsets) -> ListOffsetsResponse {
    let mut response = ListOffsetsResponse::default();
    for topic in request.topics {
        let stream = caller.topic(&topic.name, None).await;
        let mut partitions = Vec::new();
        for partition in topic.partitions {
            let found = find(caller, &stream, &partition).await;
            let listed =
                ListedOffset { index: partition.index, code: Code::of(&found), ..Default::default() };
            partitions.push(match (found, &stream) {
                (Ok(Some((offset, timestamp))), Ok(stream)) => ListedOffset {
                    offset: offset as i64,
                    timestamp,
                    leader_epoch: stream.generation as i32,
                    ..listed
                },
                _ => listed,
            });
        }
        response.topics.push(ListedTopic { name: topic.name, partitions });
    }
    response
}

/// An offset, and the timestamp of its record if that was looked for.
async fn find(
    caller: &Caller,
    stream: &Result<Definition, Failure>,
    wanted: &OffsetsPartition,
) -> Result<Option<(u64, i64)>, Failure> {
    let (stream, shard) = shard_of(stream, wanted.index, wanted.leader_epoch)?;
    let topic = caller.broker.topics.reading(stream).await?;
    let reader = topic.reader();
    match wanted.timestamp {
        LATEST => Ok(Some((reader.fresh_extent(shard).await?.end, -1))),
        EARLIEST => Ok(Some((reader.fresh_extent(shard).await?.start, -1))),
        LATEST_TIMESTAMP => with_latest_timestamp(reader, shard).await,
        millis @ 0.. => first_from(reader, shard, millis).await,
        _ => Err(Code::UNSUPPORTED_VERSION.because("Tailcast has no tiered storage")),
    }
}

async fn first_from(reader: &StreamReader, shard: u32, millis: i64) -> Result<Option<(u64, i64)>, Failure> {
    if millis >= END_OF_TIME_MS {
        return Ok(None);
    }
    let found =
        Box::pin(reader.find_timestamp(shard, UNIX_EPOCH + Duration::from_millis(millis as u64))).await?;
    Ok(found.map(|(offset, time)| {
        (offset, time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64)
    }))
}

/// It bisects the time, since the index says only which records are early enough to be passed over.
async fn with_latest_timestamp(reader: &StreamReader, shard: u32) -> Result<Option<(u64, i64)>, Failure> {
    let mut best = None;
    let mut possible = 0..END_OF_TIME_MS;
    while !possible.is_empty() {
        let middle = possible.start.midpoint(possible.end);
        match first_from(reader, shard, middle).await? {
            Some(found) => possible.start = best.insert(found).1 + 1,
            None => possible.end = middle,
        }
    }
    Ok(best)
}

/// By this a consumer finds out that a forced promotion has replaced records which it has read.
pub async fn for_leader_epoch(
    caller: &Caller,
    request: OffsetForLeaderEpoch,
) -> OffsetForLeaderEpochResponse {
    let mut response = OffsetForLeaderEpochResponse::default();
    for topic in request.topics {
        let stream = caller.topic(&topic.name, None).await;
        let mut partitions = Vec::new();
        for partition in topic.partitions {
            let end = end_of_epoch(caller, &stream, &partition).await;
            let code = Code::of(&end);
            let (epoch, end_offset) = end.unwrap_or((-1, -1));
            partitions.push(EpochEnd { code, index: partition.index, epoch, end_offset });
        }
        response.topics.push(EpochEnds { name: topic.name, partitions });
    }
    response
}

async fn end_of_epoch(
    caller: &Caller,
    stream: &Result<Definition, Failure>,
    wanted: &EpochPartition,
) -> Result<(i32, i64), Failure> {
    let (stream, shard) = shard_of(stream, wanted.index, wanted.leader_epoch)?;
    let Some(generation) = u32::try_from(wanted.wanted_epoch).ok().filter(|it| *it <= stream.generation)
    else {
        return Ok((-1, -1));
    };
    let topic = caller.broker.topics.reading(stream).await?;
    let history = if generation < stream.generation { topic.reader().history(shard).await? } else { None };
    let mut epochs = history.iter().flat_map(|history| &history.epochs).flat_map(|epochs| epochs.as_slice());
    let later = epochs.find(|epoch| epoch.term.generation > generation).map(|epoch| epoch.start.sequence.0);
    let end = match later {
        Some(sequence) => sequence as i64,
        None if stream.is_written_by(&caller.broker.settings.cluster) => {
            topic.reader().fresh_extent(shard).await?.end as i64
        }
        // The source may have any number of records more than this copy.
        None if generation == stream.generation => i64::MAX,
        None => return Err(Code::NOT_LEADER_OR_FOLLOWER.because("the copy has yet to reach the promotion")),
    };
    Ok((wanted.wanted_epoch, end))
}
