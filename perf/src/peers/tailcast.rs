//! Tailcast, through its public client library.

use super::{Acks, Connector, Contender, Copier, Each, Producer, Receiver, Sender};
use crate::{
    lab::{self, Lab},
    load::RECORD_BYTES,
    paper::Tuning,
};
use anyhow::{Context, Result};
use async_trait::async_trait;
use std::path::PathBuf;
use tailcast_api::{AdminClient, Definition, NewStream, Settings};
use tailcast_client::{Client, Consumer, Receipt, Via};
use tailcast_proto::frame::HEADER_BYTES;
use tokio::sync::mpsc;

/// The peers' consumers have no limit on their rate either.
const NO_LIMIT: u64 = 1 << 40;

/// Producers write to a lab's first cluster, and consumers read in its last. Over the network they share nothing, like
/// those of the peers.
pub struct Tailcast<'a> {
    pub lab: &'a Lab,
    pub via: Via,
    pub tuning: Tuning,
}

impl Tailcast<'_> {
    fn destinations(&self) -> Settings {
        let (source, leaf) = (self.lab.first(), self.lab.last());
        let to = Some(Vec::from_iter((source.cluster != leaf.cluster).then(|| leaf.cluster.clone())));
        Settings { to, ..self.tuning.settings() }
    }

    async fn create_with(&self, stream: &str, settings: Settings) -> Result<Definition> {
        let stream = NewStream { name: stream.parse()?, shards: 1, cache_bytes: None, settings };
        Ok(AdminClient::new(&self.lab.first().server)?.create(&stream).await?)
    }
}

#[async_trait]
impl Copier for Tailcast<'_> {
    fn source_directory(&self) -> PathBuf {
        self.lab.first().storage.join("streams")
    }

    async fn create_uncopied(&self, stream: &str) -> Result<()> {
        self.create_with(stream, self.tuning.settings()).await.map(drop)
    }

    async fn begin_copy(&self, stream: &str) -> Result<()> {
        let admin = AdminClient::new(&self.lab.first().server)?;
        Ok(admin.update(&stream.parse()?, &self.destinations()).await.map(drop)?)
    }

    /// Only synced ones count. A copy knows their bytes, and not their number.
    async fn copied(&self, stream: &str) -> Result<u64> {
        let status = AdminClient::new(&self.lab.last().server)?.stream(&stream.parse()?).await?;
        let shard = status.shard_status.first().context("the shard has no owner yet")?;
        let about = shard.durable_bytes / (RECORD_BYTES + HEADER_BYTES) as u64;
        Ok(if shard.durable_bytes == shard.bytes {
            shard.records
        } else {
            about.min(shard.records.saturating_sub(1))
        })
    }
}

#[async_trait]
impl Contender for Tailcast<'_> {
    fn name(&self) -> &'static str {
        self.tuning.name()
    }

    fn pid(&self) -> u32 {
        self.lab.last().pid
    }

    async fn create(&self, stream: &str) -> Result<()> {
        let made = self.create_with(stream, self.destinations()).await?;
        lab::await_current(&AdminClient::new(&self.lab.last().server)?, &made).await
    }

    async fn delete(&self, stream: &str) -> Result<()> {
        Ok(AdminClient::new(&self.lab.first().server)?.delete(&stream.parse()?).await.map(drop)?)
    }
}

#[async_trait]
impl Connector for Tailcast<'_> {
    async fn producer(&self, stream: &str, record_bytes: usize) -> Result<Producer> {
        let producer = self.tuning.client(Client::new(&self.lab.first().server)?).producer(stream).await?;
        let (receipts, pending) = mpsc::unbounded_channel();
        Ok((Box::new(Sends { producer, record_bytes, receipts }), Box::new(pending)))
    }

    async fn consumer(&self, stream: &str) -> Result<Box<dyn Receiver>> {
        let mut options = self.tuning.options().via(self.via);
        if self.via == Via::Network {
            options = options.share(false).max_bytes_per_second(NO_LIMIT);
        }
        Ok(Box::new(Client::new(&self.lab.last().server)?.consumer(stream, options).await?))
    }
}

struct Sends {
    producer: tailcast_client::Producer,
    record_bytes: usize,
    /// That of the last record of each send. A shard's records are acknowledged in order.
    receipts: mpsc::UnboundedSender<Receipt>,
}

#[async_trait]
impl Sender for Sends {
    async fn send(&mut self, records: &[u8]) -> Result<()> {
        let mut last = None;
        for record in records.chunks(self.record_bytes) {
            last = Some(self.producer.send(record).await?);
        }
        Ok(self.receipts.send(last.context("a send has records")?)?)
    }
}

#[async_trait]
impl Acks for mpsc::UnboundedReceiver<Receipt> {
    async fn next(&mut self, _: u64) -> Result<()> {
        Ok(self.recv().await.context("the producer has ended")?.durable().await.map(drop)?)
    }
}

#[async_trait]
impl Receiver for Consumer {
    async fn receive(&mut self, mut left: u64, each: Each<'_>) -> Result<()> {
        while left > 0 {
            let mut batch = self.next_batch(left as usize).await?.context("the stream has ended")?;
            left -= batch.len() as u64;
            batch.try_for_each(|record| each(record.value))?;
        }
        Ok(())
    }
}
