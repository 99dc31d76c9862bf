//! How a shard's owner passes its bytes on, as state machines that do no I/O.
//!
//! A [`Reader`] pushes a shard's bytes down a channel. A [`Writer`] runs the cache and durable operations in the
//! next cluster. A [`Replicator`] fills its own cluster's cache. All move bytes and file boundaries, and know nothing of records.

mod freshness;
mod reader;
mod replicator;
mod shard;
mod signposts;
mod tenancy;
#[cfg(test)]
mod tests;
mod writer;

pub use freshness::Freshness;
pub use reader::{Reader, Step};
pub use replicator::Replicator;
pub use shard::Shard;
pub use tenancy::{Standing, Tenancy};
pub use writer::{Action, Operation, Writer};
