//! Tailcast and its peers behind one interface.
//!
//! The peers' clients are our own, and borrow each record from the socket's buffer. With two cores a general client's
//! allocations would be charged to the peer.

pub mod aeron;
mod memcached;
mod nats;
mod redis;
mod tailcast;
mod wire;

pub use memcached::Memcached;
pub use nats::JetStream;
pub use redis::Redis;
pub use tailcast::Tailcast;

use anyhow::Result;
use async_trait::async_trait;

#[async_trait]
pub trait Contender: Send + Sync {
    fn name(&self) -> &'static str;
    /// Of the server that consumers read from.
    fn pid(&self) -> u32;
    /// Makes a stream with one order, and returns once that can be read.
    async fn create(&self, stream: &str) -> Result<()>;
    async fn delete(&self, stream: &str) -> Result<()>;
    async fn producer(&self, stream: &str) -> Result<(Box<dyn Sender>, Box<dyn Acks>)>;
    /// It begins at the first record.
    async fn consumer(&self, stream: &str) -> Result<Box<dyn Receiver>>;
}

#[async_trait]
pub trait Sender: Send {
    /// Sends whole records, and does not wait for their acknowledgements.
    async fn send(&mut self, records: &[u8]) -> Result<()>;
}

#[async_trait]
pub trait Acks: Send {
    /// Waits for the next record to be acknowledged.
    async fn next(&mut self) -> Result<()>;
}

pub type Each<'a> = &'a mut (dyn for<'r> FnMut(&'r [u8]) -> Result<()> + Send);

#[async_trait]
pub trait Receiver: Send {
    /// Passes the next `count` records to `each` as they come.
    async fn receive(&mut self, count: u64, each: Each<'_>) -> Result<()>;
}
