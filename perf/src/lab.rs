//! A running lab, and streams made for a measurement.

use anyhow::{Context, Result, ensure};
use std::{
    ops::Range,
    process::Child,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Access, AdminClient, Definition, NewStream, Settings};
use tailcast_client::{Client, Consumer, Producer};
use tailcast_proto::Name;

pub use crate::load::RECORD_BYTES;
pub use tailcast_demo::{Lab, Node};

/// A child that ends when it is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Creates a stream of one shard. With `cached`, its cache holds that many bytes.
pub async fn create(server: &str, name: &str, to: Option<&Name>, cached: Option<usize>) -> Result<Access> {
    create_by(&AdminClient::new(server)?, name, to, cached).await
}

/// The same through a client that may have a credential.
pub async fn create_by(
    caller: &AdminClient,
    name: &str,
    to: Option<&Name>,
    cached: Option<usize>,
) -> Result<Access> {
    let settings = Settings { to: to.map(|to| vec![to.clone()]), ..Settings::default() };
    // Eviction starts at 80%, and slots have headers.
    let cache_bytes = cached.map(|bytes| bytes as u64 * 13 / 10 + (8 << 20));
    let stream = NewStream { name: name.parse()?, shards: 1, cache_bytes, settings };
    caller.create(&stream).await?;
    Ok(caller.access(&stream.name, None).await?)
}

/// Produces records until the stream holds at least `bytes`, framing included.
pub async fn fill(server: &str, name: &str, bytes: usize) -> Result<()> {
    let (producer, mut record) = (Client::new(server)?.producer(name).await?, [0; RECORD_BYTES]);
    for _ in 0..bytes.div_ceil(RECORD_BYTES + tailcast_proto::frame::HEADER_BYTES) {
        fastrand::fill(&mut record);
        producer.send(&record).await?;
    }
    Ok(producer.close().await?)
}

/// A counter's sum over the nodes.
pub async fn total(lab: &Lab, counter: &str) -> Result<u64> {
    let mut total = 0;
    for node in &lab.nodes {
        total += AdminClient::new(&node.server)?.status().await?.counters[counter];
    }
    Ok(total)
}

/// Records that consumers can compare with what they get.
pub fn records(count: usize, len: usize) -> Arc<[Vec<u8>]> {
    (0..count).map(|_| std::iter::repeat_with(|| fastrand::u8(..)).take(len).collect()).collect()
}

/// Compares the consumer's next records with `records[range]`.
pub async fn verify(consumer: &mut Consumer, records: &[Vec<u8>], mut range: Range<usize>) -> Result<()> {
    while !range.is_empty() {
        let batch = consumer.next_batch(range.len()).await?.context("the stream has ended")?;
        for (record, number) in batch.zip(&mut range) {
            ensure!(
                record.sequence == number as u64 && record.value == records[number],
                "record {number} is wrong"
            );
        }
    }
    Ok(())
}

/// Returns once they are durable.
pub async fn send(producer: &Producer, records: &[Vec<u8>]) -> Result<()> {
    for record in records {
        producer.send(record).await?;
    }
    Ok(producer.flush().await?)
}

/// Sends one record.
pub async fn acknowledgement_delay(producer: &Producer) -> Result<Duration> {
    let sent = Instant::now();
    producer.send(&[1; RECORD_BYTES]).await?;
    producer.flush().await?;
    Ok(sent.elapsed())
}

/// Waits until the cluster has synced at least `bytes` of the stream, and returns how many it has.
pub async fn await_durable(server: &str, name: &Name, bytes: u64) -> Result<u64> {
    let (caller, began) = (AdminClient::new(server)?, Instant::now());
    loop {
        let shards = caller.stream(name).await.map(|stream| stream.shard_status).unwrap_or_default();
        let durable = shards.iter().map(|shard| shard.durable_bytes).sum();
        if !shards.is_empty() && durable >= bytes {
            return Ok(durable);
        }
        ensure!(began.elapsed() < Duration::from_secs(180), "{server} has only {durable} of {bytes} bytes");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Waits until the cluster has all that the source has, and hears its heartbeats.
pub async fn await_current(cluster: &AdminClient, stream: &Definition) -> Result<()> {
    let began = Instant::now();
    while !cluster.health(stream).await.is_ok_and(|health| health.is_current()) {
        ensure!(
            began.elapsed() < Duration::from_secs(60),
            "stream {} does not reach {}",
            stream.name,
            cluster.given()
        );
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}
