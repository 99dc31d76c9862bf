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

use crate::{
    Ack, Batch, Checkpoint, ConsumerOptions, Error, GroupOptions, NewRecord, OwnedRecord, ReadStats, Record,
    Snapshot, Start, StreamInfo, StreamSettings, Via,
};
use futures_util::FutureExt;
use std::{io, iter, ops::Deref, sync::LazyLock, time::Duration};
use tokio::{
    io::AsyncReadExt,
    runtime::{Builder, Runtime},
};

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).thread_name("tailcast-client").enable_all().build()
});

pub(crate) fn run<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    RUNTIME
        .as_ref()
        .map_err(|error| Error::unavailable(format!("cannot start the client's thread: {error}")))?
        .block_on(work)
}

fn until_error<T>(
    mut next: impl FnMut() -> Result<Option<T>, Error>,
) -> impl Iterator<Item = Result<T, Error>> {
    let mut has_failed = false;
    iter::from_fn(move || {
        let item = if has_failed { None } else { next().transpose() };
        has_failed |= matches!(item, Some(Err(_)));
        item
    })
}

/// See [`crate::Client`].
#[derive(Clone, Debug)]
pub struct Client(pub(crate) crate::Client);

impl Client {
    /// See [`crate::Client::new`].
    pub fn new(servers: &str) -> Result<Self, Error> {
        crate::Client::new(servers).map(Self)
    }

    /// See [`crate::Client::credential`].
    pub fn credential(self, path: impl AsRef<std::path::Path>) -> Result<Self, Error> {
        self.0.credential(path).map(Self)
    }

    /// See [`crate::Client::retry_for`].
    pub fn retry_for(self, limit: Duration) -> Self {
        Self(self.0.retry_for(limit))
    }

    /// See [`crate::Client::linger`].
    pub fn linger(self, time: Duration) -> Self {
        Self(self.0.linger(time))
    }

    /// See [`crate::Client::create_stream`].
    pub fn create_stream(&self, stream: &str, shards: u32, settings: StreamSettings) -> Result<(), Error> {
        run(self.0.create_stream(stream, shards, settings))
    }

    /// See [`crate::Client::update_stream`].
    pub fn update_stream(&self, stream: &str, settings: StreamSettings) -> Result<(), Error> {
        run(self.0.update_stream(stream, settings))
    }

    /// See [`crate::Client::delete_stream`].
    pub fn delete_stream(&self, stream: &str) -> Result<(), Error> {
        run(self.0.delete_stream(stream))
    }

    /// See [`crate::Client::stream_info`].
    pub fn stream_info(&self, stream: &str) -> Result<StreamInfo, Error> {
        run(self.0.stream_info(stream))
    }

    /// See [`crate::Client::streams`].
    pub fn streams(&self) -> Result<Vec<String>, Error> {
        run(self.0.streams())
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
        run(crate::Consumer::open(&self.0.context, streams, options, true)).map(Consumer)
    }

    /// See [`crate::Client::group_consumer`].
    pub fn group_consumer(
        &self,
        group: &str,
        streams: &[&str],
        options: GroupOptions,
    ) -> Result<GroupConsumer, Error> {
        run(self.0.group_consumer(group, streams, options)).map(GroupConsumer)
    }

    /// See [`crate::Client::table`].
    pub fn table(&self, stream: &str, options: ConsumerOptions) -> Result<Table, Error> {
        run(self.0.table(stream, options)).map(Table)
    }

    /// See [`crate::Client::publish_snapshot`].
    pub fn publish_snapshot<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        stream: &str,
        shard: u32,
        position: u64,
        entries: impl IntoIterator<Item = (K, V)>,
        keep: usize,
    ) -> Result<Snapshot, Error> {
        run(self.0.publish_snapshot(stream, shard, position, entries, keep))
    }

    /// See [`crate::Client::snapshots`].
    pub fn snapshots(&self, stream: &str) -> Result<Vec<Snapshot>, Error> {
        run(self.0.snapshots(stream))
    }

    /// See [`crate::Client::file`].
    pub fn file(&self, stream: &str, name: &str, options: ConsumerOptions) -> Result<FileReader, Error> {
        run(self.0.file(stream, name, options)).map(FileReader)
    }
}

/// See [`crate::Producer`].
#[derive(Clone, Debug)]
pub struct Producer(pub(crate) crate::Producer);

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

    /// See [`crate::Producer::send_keyed`].
    pub fn send_keyed(&self, key: &[u8], value: &[u8]) -> Result<Receipt, Error> {
        run(self.0.send_keyed(key, value)).map(Receipt)
    }

    /// See [`crate::Producer::send_record`].
    pub fn send_record(&self, record: &NewRecord<'_>) -> Result<Receipt, Error> {
        run(self.0.send_record(record)).map(Receipt)
    }

    /// See [`crate::Producer::delete`].
    pub fn delete(&self, key: &[u8]) -> Result<Receipt, Error> {
        run(self.0.delete(key)).map(Receipt)
    }

    /// See [`crate::Producer::flush`].
    pub fn flush(&self) -> Result<(), Error> {
        run(self.0.flush())
    }

    /// See [`crate::Producer::flush_timeout`].
    pub fn flush_timeout(&self, timeout: Duration) -> Result<(), Error> {
        run(self.0.flush_timeout(timeout))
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

    /// See [`crate::Receipt::durable_timeout`].
    pub fn durable_timeout(&self, timeout: Duration) -> Result<Ack, Error> {
        run(self.0.durable_timeout(timeout))
    }

    /// See [`crate::Receipt::is_settled`].
    pub fn is_settled(&self) -> bool {
        self.0.is_settled()
    }
}

/// See [`crate::Consumer`].
#[derive(Debug)]
pub struct Consumer(pub(crate) crate::Consumer);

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

    /// See [`crate::Consumer::next_timeout`].
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<Record<'_>>, Error> {
        run(self.0.next_timeout(timeout))
    }

    /// See [`crate::Consumer::next_batch_timeout`].
    pub fn next_batch_timeout(&mut self, most: usize, timeout: Duration) -> Result<Option<Batch<'_>>, Error> {
        run(self.0.next_batch_timeout(most, timeout))
    }

    /// See [`crate::Consumer::records`].
    pub fn records(&mut self) -> impl Iterator<Item = Result<OwnedRecord, Error>> {
        until_error(|| Ok(self.next()?.map(OwnedRecord::from)))
    }

    /// See [`crate::Consumer::seek`].
    pub fn seek(&mut self, start: Start) -> Result<(), Error> {
        run(self.0.seek(start))
    }

    /// See [`crate::Consumer::seek_shard`].
    pub fn seek_shard(&mut self, stream: &str, shard: u32, start: Start) -> Result<(), Error> {
        run(self.0.seek_shard(stream, shard, start))
    }

    /// See [`crate::Consumer::seek_checkpoint`].
    pub fn seek_checkpoint(&mut self, checkpoint: &Checkpoint) -> Result<(), Error> {
        run(self.0.seek_checkpoint(checkpoint))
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

/// See [`crate::GroupConsumer`].
#[derive(Debug)]
pub struct GroupConsumer(pub(crate) crate::GroupConsumer);

impl GroupConsumer {
    /// See [`crate::GroupConsumer::next`].
    #[expect(clippy::should_implement_trait, reason = "an Iterator cannot lend its items")]
    pub fn next(&mut self) -> Result<Option<Record<'_>>, Error> {
        run(self.0.next())
    }

    /// See [`crate::GroupConsumer::next_batch`].
    pub fn next_batch(&mut self, most: usize) -> Result<Option<Batch<'_>>, Error> {
        run(self.0.next_batch(most))
    }

    /// See [`crate::GroupConsumer::next_timeout`].
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<Record<'_>>, Error> {
        run(self.0.next_timeout(timeout))
    }

    /// See [`crate::GroupConsumer::next_batch_timeout`].
    pub fn next_batch_timeout(&mut self, most: usize, timeout: Duration) -> Result<Option<Batch<'_>>, Error> {
        run(self.0.next_batch_timeout(most, timeout))
    }

    /// See [`crate::GroupConsumer::records`].
    pub fn records(&mut self) -> impl Iterator<Item = Result<OwnedRecord, Error>> {
        until_error(|| Ok(self.next()?.map(OwnedRecord::from)))
    }

    /// See [`crate::GroupConsumer::commit`].
    pub fn commit(&mut self) -> Result<(), Error> {
        run(self.0.commit())
    }

    /// See [`crate::GroupConsumer::shards`].
    pub fn shards(&self) -> Vec<(&str, u32)> {
        self.0.shards()
    }

    /// See [`crate::GroupConsumer::leave`].
    pub fn leave(self) {
        let _ = run(self.0.leave().map(Ok));
    }

    /// See [`crate::GroupConsumer::close`].
    pub fn close(self) -> Result<(), Error> {
        run(self.0.close())
    }
}

/// See [`crate::Table`], whose methods that do not wait it has too.
#[derive(Clone, Debug)]
pub struct Table(crate::Table);

impl Table {
    /// See [`crate::Table::reach`].
    pub fn reach(&self, shard: u32, sequence: u64) -> Result<(), Error> {
        run(self.0.reach(shard, sequence))
    }

    /// See [`crate::Table::reach_timeout`].
    pub fn reach_timeout(&self, shard: u32, sequence: u64, timeout: Duration) -> Result<(), Error> {
        run(self.0.reach_timeout(shard, sequence, timeout))
    }

    /// See [`crate::Table::publish`].
    pub fn publish(&self, shard: u32, keep: usize) -> Result<Snapshot, Error> {
        run(self.0.publish(shard, keep))
    }
}

impl Deref for Table {
    type Target = crate::Table;

    fn deref(&self) -> &crate::Table {
        &self.0
    }
}

/// See [`crate::FileReader`].
#[derive(Debug)]
pub struct FileReader(crate::FileReader);

impl io::Read for FileReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        run(async { Ok(self.0.read(out).await) }).map_err(io::Error::other)?
    }
}
