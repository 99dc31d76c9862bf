//! What a client asks first: versions, credentials, brokers, topics and coordinators.

use crate::{
    code::Code,
    wire::{requests, responses},
};
use bytes::Bytes;
use tailcast_proto::StreamId;

/// In place of the authorized operations, for a client that has not asked for them.
pub const NOT_ASKED: i32 = i32::MIN;

requests! {
    ApiVersions {
        _software: Option<String> where 3..,
        _software_version: Option<String> where 3..,
    }
    SaslHandshake {
        mechanism: String,
    }
    SaslAuthenticate {
        token: Bytes,
    }
    Metadata {
        topics: Option<Vec<WantedTopic>>,
        may_create: bool where 4.. => true,
        wants_cluster_operations: bool where 8..=10,
        wants_topic_operations: bool where 8..,
    }
    WantedTopic {
        id: Option<StreamId> where 10..,
        name: Option<String>,
    }
    DescribeCluster {
        wants_operations: bool,
        endpoint_type: i8 where 1.. => 1,
        _wants_fenced_brokers: bool where 2..,
    }
    FindCoordinator {
        key: String where 0..=3,
        key_type: i8 where 1..,
        keys: Vec<String> where 4..,
    }
}

responses! {
    ApiVersionsResponse {
        code: Code,
        apis: Vec<ApiVersion>,
        throttle_ms: i32 where 1..,
    }
    ApiVersion {
        key: i16,
        lowest: i16,
        highest: i16,
    }
    SaslHandshakeResponse {
        code: Code,
        mechanisms: Vec<String>,
    }
    SaslAuthenticateResponse {
        code: Code,
        message: Option<String>,
        token: Bytes,
        session_lifetime_ms: i64 where 1..,
    }
    MetadataResponse {
        throttle_ms: i32 where 3..,
        brokers: Vec<BrokerMetadata>,
        cluster: Option<String> where 2..,
        controller: i32 where 1..,
        topics: Vec<TopicMetadata>,
        operations: i32 where 8..=10,
    }
    BrokerMetadata {
        id: i32,
        host: String,
        port: i32,
        rack: Option<String> where 1..,
    }
    TopicMetadata {
        code: Code,
        name: Option<String>,
        id: Option<StreamId> where 10..,
        is_internal: bool where 1..,
        partitions: Vec<PartitionMetadata>,
        operations: i32 where 8.. => NOT_ASKED,
    }
    PartitionMetadata {
        code: Code,
        index: i32,
        leader: i32,
        leader_epoch: i32 where 7..,
        replicas: Vec<i32>,
        in_sync: Vec<i32>,
        offline: Vec<i32> where 5..,
    }
    DescribeClusterResponse {
        throttle_ms: i32,
        code: Code,
        message: Option<String>,
        endpoint_type: i8 where 1..,
        cluster: String,
        controller: i32,
        brokers: Vec<DescribedBroker>,
        operations: i32,
    }
    DescribedBroker {
        id: i32,
        host: String,
        port: i32,
        rack: Option<String>,
        is_fenced: bool where 2..,
    }
    FindCoordinatorResponse {
        throttle_ms: i32 where 1..,
        code: Code where 0..=3,
        message: Option<String> where 1..=3,
        id: i32 where 0..=3,
        host: String where 0..=3,
        port: i32 where 0..=3,
        coordinators: Vec<Coordinator> where 4..,
    }
    Coordinator {
        key: String,
        id: i32 => -1,
        host: String,
        port: i32 => -1,
        code: Code,
        message: Option<String>,
    }
}
