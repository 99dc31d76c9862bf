//! What Tailcast's parts agree on: ids, limits, record framing, placement and wire messages.
//!
//! This crate does no I/O and reads no clock. Its parsers take bytes from peers and disks, and never panic.
//! docs/formats.md describes each layout.

pub mod agent;
pub mod checksum;
pub mod datagram;
pub mod files;
pub mod frame;
mod head;
mod ids;
pub mod lease;
pub mod limits;
pub mod message;
mod name;
pub mod pack;
pub mod placement;
mod pulse;
mod throttle;

pub use head::{Head, Mark};
pub use ids::{Offset, ProducerId, Sequence, ShardId, ShardKey, StreamId, Time};
pub use name::{BadName, FileName, Name};
pub use pulse::Pulse;
pub use throttle::Throttle;

/// Bytes that are truncated, damaged or of an unknown kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed bytes")]
pub struct Malformed;

impl From<bytes::TryGetError> for Malformed {
    fn from(_: bytes::TryGetError) -> Self {
        Self
    }
}
