//! How a shard's owner passes its bytes on, as state machines that do no I/O.
//!
//! A [`Reader`] pushes a shard's bytes down a channel. A [`Writer`] runs the cache and durable operations in the
//! next cluster. A [`Replicator`] fills its own cluster's cache. All move bytes and file boundaries, and know nothing
//! of records.

mod agreement;
mod freshness;
mod lease_state;
mod reader;
mod replicator;
mod shard;
mod sparse_index;
#[cfg(test)]
mod tests;
mod writer;

pub use agreement::Agreement;
pub use freshness::Freshness;
pub use lease_state::{LeaseState, LeaseStatus};
pub use reader::{Reader, Step};
pub use replicator::Replicator;
pub use shard::Shard;
pub use writer::{Action, Operation, Writer};
