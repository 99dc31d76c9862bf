//! The producers and consumers of a contender whose client is in this program.

use anyhow::Result;
use async_trait::async_trait;

pub type Producer = (Box<dyn Sender>, Box<dyn Acks>);

#[async_trait]
pub trait Connector: Send + Sync {
    async fn producer(&self, stream: &str, record_bytes: usize) -> Result<Producer>;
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
    /// Waits for the records of the next send to be acknowledged, which are `count`.
    async fn next(&mut self, count: u64) -> Result<()>;
}

pub type Each<'a> = &'a mut (dyn for<'r> FnMut(&'r [u8]) -> Result<()> + Send);

#[async_trait]
pub trait Receiver: Send {
    /// Passes the next `count` records to `each` as they come.
    async fn receive(&mut self, count: u64, each: Each<'_>) -> Result<()>;
}
