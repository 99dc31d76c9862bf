//! Tailcast and its peers behind one interface.
//!
//! Kafka has its own client. The other peers' clients are ours, and borrow each record from the socket's buffer. With
//! two cores a general client's allocations would be charged to the peer.

pub mod aeron;
mod connector;
mod kafka;
mod memcached;
mod nats;
mod redis;
mod tailcast;
mod wire;
mod workloads;

pub use connector::{Acks, Connector, Each, Producer, Receiver, Sender};
pub use kafka::Kafka;
pub use memcached::Memcached;
pub use nats::JetStream;
pub use redis::Redis;
pub use tailcast::Tailcast;
pub use workloads::{Flood, Flooded, Workloads};

use anyhow::Result;
use async_trait::async_trait;
use std::path::PathBuf;

#[async_trait]
pub trait Contender: Workloads {
    fn name(&self) -> &'static str;
    /// Of the server that consumers read from.
    fn pid(&self) -> u32;
    /// Makes a stream with one order, and returns once that can be read.
    async fn create(&self, stream: &str) -> Result<()>;
    async fn delete(&self, stream: &str) -> Result<()>;
}

/// A contender whose copy from one cluster to the next can be held back and watched.
#[async_trait]
pub trait Copier: Contender {
    /// It holds the source's files.
    fn source_directory(&self) -> PathBuf;
    /// Makes a stream that is not copied until `begin_copy`.
    async fn create_uncopied(&self, stream: &str) -> Result<()>;
    async fn begin_copy(&self, stream: &str) -> Result<()>;
    /// How many records of the usual size the destination has stored.
    async fn copied(&self, stream: &str) -> Result<u64>;
}
