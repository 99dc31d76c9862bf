//! The requests that are served, in which versions, and their layouts.

pub mod admin;
pub mod cluster;
pub mod data;
pub mod groups;

use crate::wire::{Get, Put, Reader, Segments, Writer};
use bytes::Bytes;
use std::ops::RangeInclusive;
use tailcast_proto::Malformed;

const API_VERSIONS: i16 = 18;
const NEVER: i16 = i16::MAX;

pub struct Api {
    pub key: i16,
    pub versions: RangeInclusive<i16>,
    flexible_from: i16,
}

macro_rules! apis {
    ($($name:ident($request:ty) = $key:expr, $versions:expr, $flexible_from:expr;)*) => {
        pub const APIS: &[Api] = &[$(Api { key: $key, versions: $versions, flexible_from: $flexible_from },)*];

        #[derive(Debug)]
        pub enum Request {
            $($name($request),)*
            /// ApiVersions in a version that is too new. It is answered in version 0, which any client can read.
            NewerApiVersions,
        }

        fn get_body(key: i16, reader: &mut Reader) -> Result<Request, Malformed> {
            $(if key == $key {
                return Get::get(reader).map(Request::$name);
            })*
            Err(Malformed)
        }
    };
}

// The key, the versions, and the first that is flexible.
apis! {
    // Versions below 3 are refused one by one. Older librdkafka compresses only if they are listed.
    Produce(data::Produce) = 0, 0..=11, 9;
    Fetch(data::Fetch) = 1, 4..=12, 12;
    ListOffsets(data::ListOffsets) = 2, 1..=7, 6;
    Metadata(cluster::Metadata) = 3, 0..=12, 9;
    OffsetCommit(groups::OffsetCommit) = 8, 1..=9, 8;
    OffsetFetch(groups::OffsetFetch) = 9, 1..=9, 6;
    FindCoordinator(cluster::FindCoordinator) = 10, 0..=4, 3;
    JoinGroup(groups::JoinGroup) = 11, 0..=9, 6;
    Heartbeat(groups::Heartbeat) = 12, 0..=4, 4;
    LeaveGroup(groups::LeaveGroup) = 13, 0..=5, 4;
    SyncGroup(groups::SyncGroup) = 14, 0..=5, 4;
    DescribeGroups(groups::DescribeGroups) = 15, 0..=6, 5;
    ListGroups(groups::ListGroups) = 16, 0..=5, 3;
    SaslHandshake(cluster::SaslHandshake) = 17, 0..=1, NEVER;
    ApiVersions(cluster::ApiVersions) = API_VERSIONS, 0..=4, 3;
    CreateTopics(admin::CreateTopics) = 19, 0..=7, 5;
    DeleteTopics(admin::DeleteTopics) = 20, 0..=6, 4;
    InitProducerId(data::InitProducerId) = 22, 0..=5, 2;
    OffsetForLeaderEpoch(data::OffsetForLeaderEpoch) = 23, 2..=4, 4;
    DescribeConfigs(admin::DescribeConfigs) = 32, 0..=4, 4;
    AlterConfigs(admin::AlterConfigs) = 33, 0..=2, 2;
    SaslAuthenticate(cluster::SaslAuthenticate) = 36, 0..=2, 2;
    CreatePartitions(admin::CreatePartitions) = 37, 0..=3, 2;
    DeleteGroups(groups::DeleteGroups) = 42, 0..=2, 2;
    IncrementalAlterConfigs(admin::IncrementalAlterConfigs) = 44, 0..=1, 1;
    OffsetDelete(groups::OffsetDelete) = 47, 0..=0, NEVER;
    DescribeCluster(cluster::DescribeCluster) = 60, 0..=2, 0;
    // It is always refused. If it were not listed, librdkafka would wait for it without a word.
    ConsumerGroupHeartbeat(groups::ConsumerGroupHeartbeat) = 68, 0..=1, 0;
}

#[derive(Clone, Debug)]
pub struct Header {
    key: i16,
    pub version: i16,
    is_flexible: bool,
    correlation: i32,
    pub client: String,
}

impl Header {
    pub fn respond(&self, response: &impl Put) -> Segments {
        let mut writer = Writer::new(self.version, self.is_flexible);
        self.correlation.put(&mut writer);
        // A client must be able to read this header before it knows what the broker speaks.
        if self.key != API_VERSIONS {
            writer.put_no_tagged_fields();
        }
        response.put(&mut writer);
        writer.finish()
    }
}

/// An error says what is wrong. The protocol has no response for such a request, so its connection is closed.
pub fn parse(frame: Bytes) -> Result<(Header, Request), String> {
    let reader = &mut Reader::new(frame);
    let start = (|| Ok((i16::get(reader)?, i16::get(reader)?, i32::get(reader)?)))();
    let (key, version, correlation) = start.map_err(|Malformed| "its request is cut short")?;
    let mut header = Header { key, version: 0, is_flexible: false, correlation, client: String::new() };
    let api = match APIS.iter().find(|api| api.key == key && api.versions.contains(&version)) {
        Some(api) => api,
        None if key == API_VERSIONS => return Ok((header, Request::NewerApiVersions)),
        None => return Err(format!("version {version} of the request with key {key} is not supported")),
    };
    header.version = version;
    header.is_flexible = version >= api.flexible_from;
    let mut rest = || {
        header.client = Option::<String>::get(reader)?.unwrap_or_default();
        reader.set_version(version, header.is_flexible);
        reader.skip_tagged_fields()?;
        get_body(key, reader)
    };
    let request = rest().map_err(|Malformed| {
        format!("its request with key {key} and version {version} is malformed, or has too many elements")
    })?;
    Ok((header, request))
}
