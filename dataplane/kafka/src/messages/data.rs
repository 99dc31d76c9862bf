//! Producing, fetching, and finding offsets.

use crate::{
    code::Code,
    wire::{Segments, requests, responses},
};
use bytes::Bytes;

requests! {
    InitProducerId {
        transactional_id: Option<String>,
        _transaction_timeout_ms: i32,
        _producer: i64 where 3..,
        _epoch: i16 where 3..,
    }
    Produce {
        _transactional_id: Option<String> where 3..,
        acks: i16,
        timeout_ms: i32,
        topics: Vec<ProduceTopic>,
    }
    ProduceTopic {
        name: String,
        partitions: Vec<ProducePartition>,
    }
    ProducePartition {
        index: i32,
        records: Bytes,
    }
    Fetch {
        _replica: i32,
        max_wait_ms: i32,
        min_bytes: i32,
        max_bytes: i32,
        _isolation_level: i8,
        session: i32 where 7..,
        session_epoch: i32 where 7.. => -1,
        topics: Vec<FetchTopic>,
        _forgotten: Vec<ForgottenTopic> where 7..,
        _rack: Option<String> where 11..,
    }
    FetchTopic {
        name: String,
        partitions: Vec<FetchPartition>,
    }
    FetchPartition {
        index: i32,
        leader_epoch: i32 where 9.. => -1,
        offset: i64,
        _last_fetched_epoch: i32 where 12..,
        _log_start: i64 where 5..,
        max_bytes: i32,
    }
    ForgottenTopic {
        _name: String,
        _partitions: Vec<i32>,
    }
    ListOffsets {
        _replica: i32,
        _isolation_level: i8 where 2..,
        topics: Vec<OffsetsTopic>,
    }
    OffsetsTopic {
        name: String,
        partitions: Vec<OffsetsPartition>,
    }
    OffsetsPartition {
        index: i32,
        leader_epoch: i32 where 4.. => -1,
        timestamp: i64,
    }
    OffsetForLeaderEpoch {
        _replica: i32 where 3..,
        topics: Vec<EpochTopic>,
    }
    EpochTopic {
        name: String,
        partitions: Vec<EpochPartition>,
    }
    EpochPartition {
        index: i32,
        leader_epoch: i32,
        wanted_epoch: i32,
    }
}

responses! {
    InitProducerIdResponse {
        throttle_ms: i32,
        code: Code,
        producer: i64 => -1,
        epoch: i16 => -1,
    }
    ProduceResponse {
        topics: Vec<ProducedTopic>,
        throttle_ms: i32 where 1..,
    }
    ProducedTopic {
        name: String,
        partitions: Vec<ProducedPartition>,
    }
    ProducedPartition {
        index: i32,
        code: Code,
        base_offset: i64,
        append_time: i64 where 2.. => -1,
        log_start: i64 where 5.. => -1,
        record_errors: Vec<i32> where 8..,
        message: Option<String> where 8..,
    }
    FetchResponse {
        throttle_ms: i32,
        code: Code where 7..,
        session: i32 where 7..,
        topics: Vec<FetchedTopic>,
    }
    FetchedTopic {
        name: String,
        partitions: Vec<FetchedPartition>,
    }
    FetchedPartition {
        index: i32,
        code: Code,
        high_watermark: i64 => -1,
        last_stable: i64 => -1,
        log_start: i64 where 5.. => -1,
        aborted_transactions: Vec<i64>,
        preferred_replica: i32 where 11.. => -1,
        records: Segments,
    }
    ListOffsetsResponse {
        throttle_ms: i32 where 2..,
        topics: Vec<ListedTopic>,
    }
    ListedTopic {
        name: String,
        partitions: Vec<ListedOffset>,
    }
    ListedOffset {
        index: i32,
        code: Code,
        timestamp: i64 => -1,
        offset: i64 => -1,
        leader_epoch: i32 where 4.. => -1,
    }
    OffsetForLeaderEpochResponse {
        throttle_ms: i32,
        topics: Vec<EpochEnds>,
    }
    EpochEnds {
        name: String,
        partitions: Vec<EpochEnd>,
    }
    EpochEnd {
        code: Code,
        index: i32,
        epoch: i32 => -1,
        end_offset: i64 => -1,
    }
}
