//! Creating, changing and deleting topics.

use crate::{
    code::Code,
    wire::{requests, responses},
};
use tailcast_proto::StreamId;

requests! {
    CreateTopics {
        topics: Vec<NewTopic>,
        _timeout_ms: i32,
        validates_only: bool where 1..,
    }
    NewTopic {
        name: String,
        partitions: i32,
        replication_factor: i16,
        assignments: Vec<ReplicaAssignment>,
        configs: Vec<Config>,
    }
    ReplicaAssignment {
        _index: i32,
        _brokers: Vec<i32>,
    }
    Config {
        name: String,
        value: Option<String>,
    }
    DeleteTopics {
        topics: Vec<TopicToDelete> where 6..,
        names: Vec<String> where 0..=5,
        _timeout_ms: i32,
    }
    TopicToDelete {
        name: Option<String>,
        id: Option<StreamId>,
    }
    CreatePartitions {
        topics: Vec<TopicToGrow>,
        _timeout_ms: i32,
        _validates_only: bool,
    }
    TopicToGrow {
        name: String,
        _count: i32,
        _assignments: Vec<Brokers>,
    }
    Brokers {
        _ids: Vec<i32>,
    }
    DescribeConfigs {
        resources: Vec<WantedConfigs>,
        wants_synonyms: bool where 1..,
        _wants_documentation: bool where 3..,
    }
    WantedConfigs {
        kind: i8,
        name: String,
        keys: Vec<String>,
    }
    AlterConfigs {
        resources: Vec<NewConfigs>,
        validates_only: bool,
    }
    NewConfigs {
        kind: i8,
        name: String,
        configs: Vec<Config>,
    }
    IncrementalAlterConfigs {
        resources: Vec<ConfigChanges>,
        validates_only: bool,
    }
    ConfigChanges {
        kind: i8,
        name: String,
        changes: Vec<ConfigChange>,
    }
    ConfigChange {
        name: String,
        operation: i8,
        value: Option<String>,
    }
}

responses! {
    CreateTopicsResponse {
        throttle_ms: i32 where 2..,
        topics: Vec<CreatedTopic>,
    }
    CreatedTopic {
        name: String,
        id: Option<StreamId> where 7..,
        code: Code,
        message: Option<String> where 1..,
        partitions: i32 where 5.. => -1,
        replication_factor: i16 where 5.. => -1,
        configs: Vec<CreatedConfig> where 5..,
    }
    CreatedConfig {
        name: String,
        value: String,
        is_read_only: bool,
        source: i8,
        is_sensitive: bool,
    }
    DeleteTopicsResponse {
        throttle_ms: i32 where 1..,
        topics: Vec<DeletedTopic>,
    }
    DeletedTopic {
        name: Option<String>,
        id: Option<StreamId> where 6..,
        code: Code,
        message: Option<String> where 5..,
    }
    CreatePartitionsResponse {
        throttle_ms: i32,
        topics: Vec<RefusedTopic>,
    }
    RefusedTopic {
        name: String,
        code: Code,
        message: Option<String>,
    }
    DescribeConfigsResponse {
        throttle_ms: i32,
        resources: Vec<DescribedConfigs>,
    }
    DescribedConfigs {
        code: Code,
        message: Option<String>,
        kind: i8,
        name: String,
        configs: Vec<DescribedConfig>,
    }
    DescribedConfig {
        name: String,
        value: String,
        is_read_only: bool,
        is_default: bool where 0..=0,
        source: i8 where 1..,
        is_sensitive: bool,
        synonyms: Vec<Synonym> where 1..,
        value_type: i8 where 3..,
        documentation: Option<String> where 3..,
    }
    Synonym {
        name: String,
        value: String,
        source: i8,
    }
    AlterConfigsResponse {
        throttle_ms: i32,
        resources: Vec<AlteredConfigs>,
    }
    AlteredConfigs {
        code: Code,
        message: Option<String>,
        kind: i8,
        name: String,
    }
}
