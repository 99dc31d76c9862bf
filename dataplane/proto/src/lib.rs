//! What Tailcast's parts agree on: ids, limits, record framing, placement and wire messages.
//!
//! This crate does no I/O and reads no clock. Its parsers take bytes from peers and disks, and never panic.
//! docs/formats.md describes each layout.

pub mod agent;
pub mod attributes;
pub mod batch;
pub mod checksum;
pub mod datagram;
mod epoch;
pub mod files;
pub mod frame;
mod head;
mod heartbeat;
mod ids;
pub mod kafka_producer;
pub mod lease;
pub mod limits;
pub mod message;
mod name;
mod owner_epoch;
pub mod placement;
mod throttle;

pub use epoch::{Epoch, EpochId, Epochs, History, MAX_EPOCHS, Term};
pub use head::{Head, Mark};
pub use heartbeat::Heartbeat;
pub use ids::{Offset, ProducerId, Sequence, ShardId, ShardKey, StreamId, Time};
pub use name::{BadName, FileName, Name};
pub use owner_epoch::{OwnerEpoch, WeakOwnerEpoch};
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
