//! Produce to and consume from Tailcast streams.
//!
//! The API here is async and needs a tokio runtime; [`blocking`] has the same without one. Both ride out restarts of
//! the node: a producer's records are stored once and in order, and a consumer gets every record of a shard in
//! order or an error that names what is missing. Both follow the stream when another cluster is promoted to be its
//! source.
//!
//! This crate owns the connections, mappings and sockets by which a program reaches a cluster. It knows nothing of how
//! a node stores or copies a stream.
//!
//! ```no_run
//! use tailcast_client::{Client, ConsumerOptions};
//!
//! # async fn run() -> Result<(), tailcast_client::Error> {
//! let client = Client::new("127.0.0.1:7400")?;
//! let producer = client.producer("orders").await?;
//! let ack = producer.send(b"hello").await?.await?;
//! println!("stored as record {} of shard {}", ack.sequence, ack.shard);
//!
//! let mut consumer = client.consumer("orders", ConsumerOptions::new()).await?;
//! while let Some(record) = consumer.next().await? {
//!     println!("{}: {:?}", record.sequence, record.value);
//! }
//! # Ok(())
//! # }
//! ```

#![warn(missing_docs)]

mod admin;
pub mod blocking;
mod buffers;
mod channel;
mod client;
mod cluster;
mod consumer;
mod context;
mod epochs;
mod error;

mod file;
#[cfg(test)]
mod fixtures;
mod group;
#[doc(hidden)]
pub mod internal;

mod owner_reader;
mod producer;
mod quic_socket;
mod read;
mod remedy;
mod retry;
mod sharing;
mod stream_reader;
mod table;
#[cfg(test)]
mod tests;
mod timeout;
mod warnings;

pub use admin::{Compression, StreamInfo, StreamSettings};
pub use client::Client;
pub use consumer::{
    Batch, Checkpoint, Consumer, ConsumerOptions, OwnedRecord, Position, Record, Records, Start,
};
pub use error::{Error, ErrorKind, LostRecords};
pub use file::FileReader;
pub use group::{GroupConsumer, GroupOptions};
pub use producer::{Ack, NewRecord, Producer, Receipt};
pub use read::{ReadStats, Via};
pub use table::{Snapshot, Table};
pub use tailcast_proto::attributes::Headers;

/// The size of the largest record, with its key and headers.
pub const MAX_RECORD_BYTES: usize = tailcast_proto::limits::MAX_RECORD_BYTES;

/// The size of the largest key. It counts toward the size of its record.
pub const MAX_KEY_BYTES: usize = tailcast_proto::limits::MAX_KEY_BYTES;

/// The shard of the records with a key: its CRC-32C, modulo the number of shards. That will never change.
pub fn shard_of(key: &[u8], shards: u32) -> u32 {
    tailcast_proto::placement::shard_of(key, shards)
}
