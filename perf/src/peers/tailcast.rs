//! Tailcast, through its public client library.

use super::{Acks, Contender, Each, Receiver, Sender};
use crate::{
    lab::{self, Lab},
    load::RECORD_BYTES,
    paper::Tuning,
};
use anyhow::{Context, Result};
use async_trait::async_trait;
use tailcast_api::{AdminClient, NewStream, Settings};
use tailcast_client::{Client, Consumer, Producer, Receipt, Via};
use tokio::sync::mpsc;

/// Producers write to a lab's first cluster, and consumers read in its last. Over the network they share nothing, like
/// those of the peers.
pub struct Tailcast<'a> {
    pub lab: &'a Lab,
    pub via: Via,
    pub tuning: Tuning,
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
        let (source, leaf) = (self.lab.first(), self.lab.last());
        let to = Some(Vec::from_iter((source.cluster != leaf.cluster).then(|| leaf.cluster.clone())));
        let stream = NewStream {
            name: stream.parse()?,
            shards: 1,
            cache_bytes: None,
            settings: Settings { to, ..self.tuning.settings() },
        };
        let made = AdminClient::new(&source.server)?.create(&stream).await?;
        lab::await_current(&AdminClient::new(&leaf.server)?, &made).await
    }

    async fn delete(&self, stream: &str) -> Result<()> {
        Ok(AdminClient::new(&self.lab.first().server)?.delete(&stream.parse()?).await.map(drop)?)
    }

    async fn producer(&self, stream: &str) -> Result<(Box<dyn Sender>, Box<dyn Acks>)> {
        let producer = self.tuning.client(Client::new(&self.lab.first().server)?).producer(stream).await?;
        let (receipts, pending) = mpsc::unbounded_channel();
        Ok((Box::new((producer, receipts)), Box::new(pending)))
    }

    async fn consumer(&self, stream: &str) -> Result<Box<dyn Receiver>> {
        Ok(Box::new(
            Client::new(&self.lab.last().server)?
                .consumer(stream, self.tuning.options().via(self.via).share(self.via != Via::Network))
                .await?,
        ))
    }
}

#[async_trait]
impl Sender for (Producer, mpsc::UnboundedSender<Receipt>) {
    async fn send(&mut self, records: &[u8]) -> Result<()> {
        for record in records.chunks(RECORD_BYTES) {
            self.1.send(self.0.send(record).await?)?;
        }
        Ok(())
    }
}

#[async_trait]
impl Acks for mpsc::UnboundedReceiver<Receipt> {
    async fn next(&mut self) -> Result<()> {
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
