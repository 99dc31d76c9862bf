//! The two ends of a hop, as state machines that do no I/O.
//!
//! A [`Reader`] pushes a shard's bytes down a channel. A [`Writer`] runs the cache and durable operations in the
//! next cluster. Both move bytes and file boundaries, and know nothing of records.

mod reader;
mod shard;
#[cfg(test)]
mod tests;
mod writer;

pub use reader::{Reader, Step};
pub use shard::Shard;
pub use writer::{Action, Operation, Writer};
