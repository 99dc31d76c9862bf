//! Groups and their offsets.

use super::cluster::NOT_ASKED;
use crate::{
    code::Code,
    wire::{requests, responses},
};
use bytes::Bytes;
use tailcast_proto::StreamId;

requests! {
    JoinGroup {
        group: String,
        session_timeout_ms: i32,
        rebalance_timeout_ms: i32 where 1.. => -1,
        member: String,
        instance: Option<String> where 5..,
        protocol_type: String,
        protocols: Vec<NamedBytes>,
        _reason: Option<String> where 8..,
    }
    NamedBytes {
        name: String,
        bytes: Bytes,
    }
    SyncGroup {
        group: String,
        generation: i32,
        member: String,
        instance: Option<String> where 3..,
        protocol_type: Option<String> where 5..,
        protocol: Option<String> where 5..,
        assignments: Vec<NamedBytes>,
    }
    Heartbeat {
        group: String,
        generation: i32,
        member: String,
        instance: Option<String> where 3..,
    }
    LeaveGroup {
        group: String,
        member: String where 0..=2,
        members: Vec<Leaver> where 3..,
    }
    Leaver {
        member: String,
        instance: Option<String>,
        _reason: Option<String> where 5..,
    }
    OffsetCommit {
        group: String,
        generation: i32,
        member: String,
        instance: Option<String> where 7..,
        _retention_ms: i64 where 2..=4,
        topics: Vec<CommitTopic>,
    }
    CommitTopic {
        name: String,
        partitions: Vec<CommitPartition>,
    }
    CommitPartition {
        index: i32,
        offset: i64,
        leader_epoch: i32 where 6.. => -1,
        _timestamp: i64 where 1..=1,
        metadata: Option<String>,
    }
    OffsetFetch {
        group: String where 0..=7,
        topics: Option<Vec<TopicPartitions>> where 0..=7,
        groups: Vec<OffsetFetchGroup> where 8..,
        _requires_stable: bool where 7..,
    }
    OffsetFetchGroup {
        group: String,
        _member: Option<String> where 9..,
        _member_epoch: i32 where 9..,
        topics: Option<Vec<TopicPartitions>>,
    }
    TopicPartitions {
        name: String,
        partitions: Vec<i32>,
    }
    OffsetDelete {
        group: String,
        topics: Vec<TopicPartitions>,
    }
    DescribeGroups {
        groups: Vec<String>,
        wants_operations: bool where 3..,
    }
    ListGroups {
        states: Vec<String> where 4..,
        types: Vec<String> where 5..,
    }
    DeleteGroups {
        groups: Vec<String>,
    }
    ConsumerGroupHeartbeat {
        group: String,
        _member: String,
        _member_epoch: i32,
        _instance: Option<String>,
        _rack: Option<String>,
        _rebalance_timeout_ms: i32,
        _topics: Vec<String>,
        _pattern: Option<String> where 1..,
        _assignor: Option<String>,
        _owned: Vec<OwnedPartitions>,
    }
    OwnedPartitions {
        _topic: Option<StreamId>,
        _partitions: Vec<i32>,
    }
}

responses! {
    JoinGroupResponse {
        throttle_ms: i32 where 2..,
        code: Code,
        generation: i32 => -1,
        protocol_type: Option<String> where 7..,
        protocol: String where 0..=6,
        nullable_protocol: Option<String> where 7..,
        leader: String,
        skips_assignment: bool where 9..,
        member: String,
        members: Vec<JoinedMember>,
    }
    JoinedMember {
        member: String,
        instance: Option<String> where 5..,
        subscription: Bytes,
    }
    SyncGroupResponse {
        throttle_ms: i32 where 1..,
        code: Code,
        protocol_type: Option<String> where 5..,
        protocol: Option<String> where 5..,
        assignment: Bytes,
    }
    HeartbeatResponse {
        throttle_ms: i32 where 1..,
        code: Code,
    }
    LeaveGroupResponse {
        throttle_ms: i32 where 1..,
        code: Code,
        members: Vec<LeftMember> where 3..,
    }
    LeftMember {
        member: String,
        instance: Option<String>,
        code: Code,
    }
    OffsetCommitResponse {
        throttle_ms: i32 where 3..,
        topics: Vec<TopicCodes>,
    }
    TopicCodes {
        name: String,
        partitions: Vec<PartitionCode>,
    }
    PartitionCode {
        index: i32,
        code: Code,
    }
    OffsetFetchResponse {
        throttle_ms: i32 where 3..,
        topics: Vec<CommittedTopic> where 0..=7,
        code: Code where 2..=7,
        groups: Vec<CommittedGroup> where 8..,
    }
    CommittedGroup {
        group: String,
        topics: Vec<CommittedTopic>,
        code: Code,
    }
    CommittedTopic {
        name: String,
        partitions: Vec<CommittedPartition>,
    }
    CommittedPartition {
        index: i32,
        offset: i64 => -1,
        leader_epoch: i32 where 5.. => -1,
        metadata: String,
        code: Code,
    }
    OffsetDeleteResponse {
        code: Code,
        throttle_ms: i32,
        topics: Vec<TopicCodes>,
    }
    DescribeGroupsResponse {
        throttle_ms: i32 where 1..,
        groups: Vec<DescribedGroup>,
    }
    DescribedGroup {
        code: Code,
        message: Option<String> where 6..,
        group: String,
        state: String,
        protocol_type: String,
        protocol: String,
        members: Vec<DescribedMember>,
        operations: i32 where 3.. => NOT_ASKED,
    }
    DescribedMember {
        member: String,
        instance: Option<String> where 4..,
        client: String,
        host: String,
        subscription: Bytes,
        assignment: Bytes,
    }
    ListGroupsResponse {
        throttle_ms: i32 where 1..,
        code: Code,
        groups: Vec<ListedGroup>,
    }
    ListedGroup {
        group: String,
        protocol_type: String,
        state: String where 4..,
        group_type: String where 5..,
    }
    DeleteGroupsResponse {
        throttle_ms: i32,
        groups: Vec<DeletedGroup>,
    }
    ConsumerGroupHeartbeatResponse {
        throttle_ms: i32,
        code: Code,
        message: Option<String>,
        member: Option<String>,
        member_epoch: i32,
        heartbeat_interval_ms: i32,
        no_assignment: i8 => -1,
    }
    DeletedGroup {
        group: String,
        code: Code,
    }
}
