//! What operators watch: a node's recent past, its paths, and how far named consumers have come.

use serde::{Deserialize, Serialize};
use std::net::SocketAddr;
use tailcast_proto::{Name, StreamId};

/// One second of a node. Amounts are per second, and a delay is `None` if nothing was timed.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Sample {
    pub time_ms: u64,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub written_bytes: u64,
    /// By software RMA, for chunks and heads.
    pub requests: u64,
    pub range_reads: u64,
    /// The share of the chunks asked for that were found.
    pub hit_rate: Option<f64>,
    /// The share of its time in which the busiest loop had work.
    pub utilization: f64,
    pub commit_p50_seconds: Option<f64>,
    pub commit_p99_seconds: Option<f64>,
    /// From the source to this node.
    pub copy_p50_seconds: Option<f64>,
    pub copy_p99_seconds: Option<f64>,
}

/// The way from a node's port to another's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PathStatus {
    pub cluster: Name,
    pub address: SocketAddr,
    pub is_reached: bool,
    /// Whether a frame of the node's whole MTU arrives.
    pub carries_mtu: bool,
}

/// A consumer has been handed every record before this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub shard: u32,
    pub sequence: u64,
    pub offset: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub id: StreamId,
    pub positions: Vec<Position>,
}

/// What lies between a named consumer's last report and the heads of its shards.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConsumerStatus {
    pub stream: Name,
    pub name: Name,
    pub lag_records: u64,
    pub lag_bytes: u64,
    /// The sum of its offsets.
    pub position_bytes: u64,
    /// The age of its last report.
    pub silence_ms: u64,
}
