//! The client for programs without an async runtime. Do not call it from async code.
//!
//! One background thread, shared by the whole process, runs the connections.
//!
//! ```no_run
//! use tailcast_client::{ConsumerOptions, blocking::Client};
//!
//! let client = Client::new("127.0.0.1:7400")?;
//! client.producer("orders")?.send(b"hello")?.durable()?;
//! let mut consumer = client.consumer("orders", ConsumerOptions::new().follow(false))?;
//! while let Some(record) = consumer.next()? {
//!     println!("{:?}", record.value);
//! }
//! # Ok::<(), tailcast_client::Error>(())
//! ```

use crate::{Ack, Batch, Checkpoint, ConsumerOptions, Error, ReadStats, Record, Via};
use std::{sync::LazyLock, time::Duration};
use tokio::runtime::{Builder, Runtime};

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).thread_name("tailcast-client").enable_all().build()
});

fn run<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    RUNTIME
        .as_ref()
        .map_err(|error| Error::unavailable(format!("cannot start the client's thread: {error}")))?
        .block_on(work)
}

/// See [`crate::Client`].
#[derive(Clone)]
pub struct Client(crate::Client);

impl Client {
    /// See [`crate::Client::new`].
    pub fn new(servers: &str) -> Result<Self, Error> {
        crate::Client::new(servers).map(Self)
    }

    /// See [`crate::Client::retry_for`].
    pub fn retry_for(self, limit: Duration) -> Self {
        Self(self.0.retry_for(limit))
    }

    /// See [`crate::Client::producer`].
    pub fn producer(&self, stream: &str) -> Result<Producer, Error> {
        run(self.0.producer(stream)).map(Producer)
    }

    /// See [`crate::Client::consumer`].
    pub fn consumer(&self, stream: &str, options: ConsumerOptions) -> Result<Consumer, Error> {
        self.consumer_of(&[stream], options)
    }

    /// See [`crate::Client::consumer_of`].
    pub fn consumer_of(&self, streams: &[&str], options: ConsumerOptions) -> Result<Consumer, Error> {
        run(crate::Consumer::open(&self.0, streams, options, true)).map(Consumer)
    }
}

/// See [`crate::Producer`].
pub struct Producer(crate::Producer);

impl Producer {
    /// See [`crate::Producer::shards`].
    pub fn shards(&self) -> u32 {
        self.0.shards()
    }

    /// See [`crate::Producer::send`].
    pub fn send(&self, value: &[u8]) -> Result<Receipt, Error> {
        run(self.0.send(value)).map(Receipt)
    }

    /// See [`crate::Producer::send_to`].
    pub fn send_to(&self, shard: u32, value: &[u8]) -> Result<Receipt, Error> {
        run(self.0.send_to(shard, value)).map(Receipt)
    }

    /// See [`crate::Producer::flush`].
    pub fn flush(&self) -> Result<(), Error> {
        run(self.0.flush())
    }

    /// See [`crate::Producer::close`].
    pub fn close(self) -> Result<(), Error> {
        run(self.0.close())
    }
}

/// See [`crate::Receipt`].
#[derive(Clone, Debug)]
pub struct Receipt(crate::Receipt);

impl Receipt {
    /// See [`crate::Receipt::durable`].
    pub fn durable(&self) -> Result<Ack, Error> {
        run(self.0.durable())
    }

    /// See [`crate::Receipt::is_settled`].
    pub fn is_settled(&self) -> bool {
        self.0.is_settled()
    }
}

/// See [`crate::Consumer`].
pub struct Consumer(crate::Consumer);

impl Consumer {
    /// See [`crate::Consumer::next`].
    #[expect(clippy::should_implement_trait, reason = "an Iterator cannot lend its items")]
    pub fn next(&mut self) -> Result<Option<Record<'_>>, Error> {
        run(self.0.next())
    }

    /// See [`crate::Consumer::next_batch`].
    pub fn next_batch(&mut self, most: usize) -> Result<Option<Batch<'_>>, Error> {
        run(self.0.next_batch(most))
    }

    /// See [`crate::Consumer::via`].
    pub fn via(&self) -> Via {
        self.0.via()
    }

    /// See [`crate::Consumer::why`].
    pub fn why(&self) -> String {
        self.0.why()
    }

    /// See [`crate::Consumer::cluster`].
    pub fn cluster(&self) -> &str {
        self.0.cluster()
    }

    /// See [`crate::Consumer::checkpoint`].
    pub fn checkpoint(&self) -> Checkpoint {
        self.0.checkpoint()
    }

    /// See [`crate::Consumer::stats`].
    pub fn stats(&self) -> ReadStats {
        self.0.stats()
    }
}
