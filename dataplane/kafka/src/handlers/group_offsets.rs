//! A group's committed offsets.

use super::{
    caller::{Caller, shard_of},
    group_members::member,
};
use crate::{
    code::{Code, Failure},
    messages::groups::*,
};
use std::collections::{BTreeMap, BTreeSet};
use tailcast_api::group::{Commit, DeletePositions, FetchPositions, GroupPosition, MAX_NOTE_BYTES};
use tailcast_trust::Right;

/// The first versions that have a code for the whole group, and that name several groups.
const GROUP_CODE_FROM: i16 = 2;
const MANY_GROUPS_FROM: i16 = 8;

/// Gives `code` to the partitions that have none yet.
fn fill_in(topics: &mut [TopicCodes], code: impl Fn(&str) -> Code) {
    for TopicCodes { name, partitions } in topics {
        partitions.iter_mut().filter(|it| it.code == Code::NONE).for_each(|it| it.code = code(name));
    }
}

pub async fn commit(caller: &Caller, request: OffsetCommit) -> OffsetCommitResponse {
    let is_member = request.generation >= 0 || !request.member.is_empty();
    let mut commit = Commit {
        caller: is_member.then(|| member(request.member, request.instance, request.generation)),
        positions: Vec::new(),
        cleared: Vec::new(),
    };
    let mut topics = Vec::new();
    for topic in request.topics {
        let stream = caller.topic(&topic.name, Some(Right::Consume)).await;
        let mut take = |partition: CommitPartition| {
            let (stream, shard) = shard_of(&stream, partition.index, -1)?;
            let note = partition.metadata.unwrap_or_default();
            let stream = stream.name.clone();
            let leader_epoch = partition.leader_epoch.try_into().ok();
            match partition.offset.try_into() {
                _ if note.len() > MAX_NOTE_BYTES => return Err(Code::OFFSET_METADATA_TOO_LARGE.because("")),
                Ok(sequence) => commit.positions.push(GroupPosition {
                    leader_epoch,
                    note,
                    ..GroupPosition::new(stream, shard, sequence)
                }),
                Err(_) => commit.cleared.push((stream, shard)),
            }
            Ok(())
        };
        let partitions = topic
            .partitions
            .into_iter()
            .map(|it| PartitionCode { index: it.index, code: Code::of(&take(it)) });
        topics.push(TopicCodes { partitions: partitions.collect(), name: topic.name });
    }
    let code = match Code::of(&caller.group(&request.group, commit).await) {
        Code::NON_EMPTY_GROUP => Code::UNKNOWN_MEMBER_ID,
        Code::GROUP_MAX_SIZE_REACHED => Code::INVALID_COMMIT_OFFSET_SIZE,
        code => code,
    };
    fill_in(&mut topics, |_| code);
    OffsetCommitResponse { topics, ..Default::default() }
}

pub async fn fetch(caller: &Caller, request: OffsetFetch, version: i16) -> OffsetFetchResponse {
    if version < MANY_GROUPS_FROM {
        let CommittedGroup { topics, code, .. } =
            fetch_group(caller, request.group, request.topics, version).await;
        return OffsetFetchResponse { topics, code, ..Default::default() };
    }
    let mut response = OffsetFetchResponse::default();
    let mut seen = BTreeSet::new();
    for wanted in request.groups {
        if seen.insert(wanted.group.clone()) {
            response.groups.push(fetch_group(caller, wanted.group, wanted.topics, version).await);
        }
    }
    response
}

/// Without `wanted`, all that the group has.
async fn fetch_group(
    caller: &Caller,
    group: String,
    wanted: Option<Vec<TopicPartitions>>,
    version: i16,
) -> CommittedGroup {
    let positions = caller.group(&group, FetchPositions).await;
    let code = Code::of(&positions);
    if code != Code::NONE && version >= GROUP_CODE_FROM {
        return CommittedGroup { group, code, topics: Vec::new() };
    }
    let mut known = BTreeMap::<String, BTreeMap<i32, GroupPosition>>::new();
    for position in positions.unwrap_or_default() {
        known.entry(position.stream.to_string()).or_default().insert(position.shard as i32, position);
    }
    let all = || {
        known.iter().map(|(name, it)| TopicPartitions {
            name: name.clone(),
            partitions: it.keys().copied().collect(),
        })
    };
    let topics = wanted.unwrap_or_else(|| all().collect()).into_iter().map(
        |TopicPartitions { name, mut partitions }| {
            let code = match Code::of(&caller.name(&name, None)) {
                denied @ Code::TOPIC_AUTHORIZATION_FAILED => denied,
                _ => code,
            };
            let mut seen = BTreeSet::new();
            partitions.retain(|index| seen.insert(*index));
            let committed = |index| match known.get(&name).and_then(|known| known.get(&index)) {
                None => CommittedPartition { index, code, ..Default::default() },
                Some(position) => CommittedPartition {
                    index,
                    offset: position.sequence as i64,
                    leader_epoch: position
                        .leader_epoch
                        .or(position.generation)
                        .map_or(-1, |epoch| epoch as i32),
                    metadata: position.note.clone(),
                    code,
                },
            };
            CommittedTopic { partitions: partitions.into_iter().map(committed).collect(), name }
        },
    );
    CommittedGroup { topics: topics.collect(), group, code }
}

pub async fn delete(caller: &Caller, request: OffsetDelete) -> OffsetDeleteResponse {
    let mut shards = Vec::new();
    let mut topics = Vec::new();
    for topic in request.topics {
        let stream = caller.topic(&topic.name, Some(Right::Consume)).await;
        let mut take = |index| -> Result<(), Failure> {
            shard_of(&stream, index, -1).map(|(stream, shard)| shards.push((stream.name.clone(), shard)))
        };
        let partitions =
            topic.partitions.into_iter().map(|index| PartitionCode { index, code: Code::of(&take(index)) });
        topics.push(TopicCodes { partitions: partitions.collect(), name: topic.name });
    }
    match caller.group(&request.group, DeletePositions(shards)).await {
        Err(failure) => OffsetDeleteResponse { code: failure.code, ..Default::default() },
        Ok(still_read) => {
            let is_read = |topic: &str| still_read.iter().any(|name| name.as_str() == topic);
            fill_in(
                &mut topics,
                |topic| if is_read(topic) { Code::GROUP_SUBSCRIBED_TO_TOPIC } else { Code::NONE },
            );
            OffsetDeleteResponse { topics, ..Default::default() }
        }
    }
}
