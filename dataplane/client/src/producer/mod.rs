//! Appending records.

mod acknowledged;
mod common;
mod forwarder;
mod new_record;
mod outbox;
mod promises;
mod receipt;
mod sender;
mod source;

pub use forwarder::{Forwarder, ShardForwarder};
pub use new_record::NewRecord;
pub use receipt::{Ack, Receipt};

use crate::{
    Error, ErrorKind, MAX_KEY_BYTES, MAX_RECORD_BYTES,
    cluster::{Cluster, check_shard},
    retry::RetryPolicy,
    shard_of,
    timeout::within,
};
use common::Common;
use outbox::Outbox;
use promises::Promises;
use std::{
    fmt,
    pin::pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU32, Ordering},
    },
    time::Duration,
};
use tailcast_api::Access;
use tailcast_proto::{ShardId, frame::Body};

/// Appends records to a stream. Each shard stores them once and in the order sent, through retries and restarts.
///
/// A record leaves at once, and records that come faster than the node answers travel together. After any error other
/// than [`ErrorKind::InvalidInput`] the producer is spent: open a new one. Records whose receipts failed may or may
/// not be stored.
///
/// It follows the stream when another cluster is promoted to be the source. If a forced promotion or a restored backup
/// has lost records that were acknowledged, it logs a warning that names them, and goes on with the later ones.
///
/// Clones are the same producer, and tasks and threads may send through it at once.
#[derive(Clone)]
pub struct Producer {
    common: Arc<Common>,
    shards: Arc<Shards>,
}

/// Its outboxes close when the last clone of a producer has gone.
struct Shards {
    outboxes: Box<[OnceLock<Arc<Outbox>>]>,
    turn: AtomicU32,
    may_send_attributes: AtomicBool,
}

impl Shards {
    fn outboxes(&self) -> impl Iterator<Item = &Arc<Outbox>> {
        self.outboxes.iter().filter_map(OnceLock::get)
    }

    fn last_receipts(&self) -> Vec<Receipt> {
        self.outboxes().filter_map(|outbox| outbox.last_receipt()).collect()
    }

    fn close(&self) {
        self.outboxes().for_each(|outbox| outbox.close());
    }
}

async fn all_durable(receipts: Vec<Receipt>) -> Result<(), Error> {
    for receipt in receipts {
        receipt.durable().await?;
    }
    Ok(())
}

impl Producer {
    pub(crate) fn open(cluster: Cluster, access: Arc<Access>) -> Result<Self, Error> {
        let stream = &access.stream;
        if stream.source != access.cluster {
            let name = &stream.name;
            let here = &access.cluster;
            let source = &stream.source;
            let text = format!(
                "cluster {here} holds a copy of stream {name}; produce to its source, cluster {source}"
            );
            return Err(Error::new(ErrorKind::Refused, text));
        }
        let outboxes = (0..stream.shards).map(|_| OnceLock::new()).collect();
        // Short-lived producers would otherwise all favour the first shard.
        let turn = AtomicU32::new(fastrand::u32(..stream.shards));
        let shards = Arc::new(Shards { outboxes, turn, may_send_attributes: false.into() });
        Ok(Self { common: Arc::new(Common::new(cluster, access)), shards })
    }

    /// Opens one whose records for `shard` make no sense without those before them. It fails with
    /// [`ErrorKind::Forked`] once the source has lost any that it holds now or acknowledges later.
    pub(crate) async fn open_strict(
        cluster: Cluster,
        access: Arc<Access>,
        shard: ShardId,
    ) -> Result<Self, Error> {
        check_shard(&access.stream, shard.0)?;
        let mut retry = RetryPolicy::new(cluster.retry_for);
        let producer = Self::open(cluster, access)?;
        let common = &producer.common;
        let mut source = Ok(common.source.latest());
        let promises = loop {
            match async { Promises::strict(shard, source?).await }.await {
                Ok(promises) => break promises,
                Err(error) => retry.back_off(error).await?,
            }
            source = common.source.refresh().await;
        };
        producer.shards.outboxes[shard.index()]
            .get_or_init(|| sender::spawn(common.clone(), shard, promises));
        Ok(producer)
    }

    /// Fails once the producer is spent.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.common.check()
    }

    /// The cluster that it has last known as the source.
    pub(crate) fn source(&self) -> Cluster {
        self.common.source.latest().cluster.clone()
    }

    /// The number of the stream's shards.
    pub fn shards(&self) -> u32 {
        self.common.access.stream.shards
    }

    /// Queues a record for the shards in turn. It waits only while 64 MiB are not yet durable.
    pub async fn send(&self, value: &[u8]) -> Result<Receipt, Error> {
        self.send_to(self.next_in_turn(), value).await
    }

    fn next_in_turn(&self) -> u32 {
        self.shards.turn.fetch_add(1, Ordering::Relaxed) % self.shards()
    }

    /// Queues a record that may have a timestamp and headers. Those count toward its size.
    pub async fn send_record(&self, record: &NewRecord<'_>) -> Result<Receipt, Error> {
        let by_key = || record.key.map(|key| shard_of(key, self.shards()));
        let shard = record.shard.or_else(by_key).unwrap_or_else(|| self.next_in_turn());
        check_shard(&self.common.access.stream, shard)?;
        let mut attributes = Vec::new();
        let body = record.body(&mut attributes)?;
        if !body.attributes.is_empty() && !self.shards.may_send_attributes.load(Ordering::Relaxed) {
            Box::pin(self.common.source.require_attributes()).await?;
            self.shards.may_send_attributes.store(true, Ordering::Relaxed);
        }
        self.queue(shard, body).await
    }

    /// Queues a record for one shard.
    pub async fn send_to(&self, shard: u32, value: &[u8]) -> Result<Receipt, Error> {
        check_shard(&self.common.access.stream, shard)?;
        self.queue(shard, Body::value(value)).await
    }

    /// Queues a record for the shard that [`shard_of`] gives its key, so the records of a key keep their order.
    pub async fn send_keyed(&self, key: &[u8], value: &[u8]) -> Result<Receipt, Error> {
        self.queue(shard_of(key, self.shards()), Body::keyed(key, Some(value))).await
    }

    /// Queues a record that has no value, and deletes its key from a [`Table`](crate::Table).
    pub async fn delete(&self, key: &[u8]) -> Result<Receipt, Error> {
        self.queue(shard_of(key, self.shards()), Body::keyed(key, None)).await
    }

    async fn queue(&self, shard: u32, body: Body<'_>) -> Result<Receipt, Error> {
        check_size(body)?;
        self.common.reserve(outbox::cost(body)).await?;
        self.shards.outboxes[shard as usize]
            .get_or_init(|| sender::spawn(self.common.clone(), ShardId(shard), Promises::new(ShardId(shard))))
            .push(body)
    }

    /// Waits until every record sent so far is durable.
    pub async fn flush(&self) -> Result<(), Error> {
        all_durable(self.shards.last_receipts()).await
    }

    /// As [`flush`](Self::flush), but it fails with [`ErrorKind::TimedOut`] after `timeout`. The records stay on
    /// their way.
    pub async fn flush_timeout(&self, timeout: Duration) -> Result<(), Error> {
        within(timeout, "the records have not become durable", pin!(self.flush())).await
    }

    /// Flushes, and lets the node forget this producer unless another clone is left. A dropped producer does the same
    /// in the background, for as long as the runtime lives.
    pub async fn close(self) -> Result<(), Error> {
        let receipts = self.shards.last_receipts();
        let Some(shards) = Arc::into_inner(self.shards) else { return all_durable(receipts).await };
        // Closing comes first, since it ends the wait of a batch that lingers.
        shards.close();
        all_durable(shards.last_receipts()).await?;
        for outbox in shards.outboxes() {
            outbox.finished.wait().await;
        }
        Ok(())
    }
}

pub(crate) fn check_size(body: Body<'_>) -> Result<(), Error> {
    let text = match (body.key.unwrap_or_default().len(), body.bytes()) {
        (len, _) if len > MAX_KEY_BYTES => {
            format!("a key of {len} bytes is over the limit of {MAX_KEY_BYTES}; shorten it")
        }
        (_, len) if len > MAX_RECORD_BYTES => {
            format!("a record of {len} bytes is over the limit of {MAX_RECORD_BYTES} (32 MiB); split it")
        }
        _ => return Ok(()),
    };
    Err(Error::new(ErrorKind::InvalidInput, text))
}

impl Drop for Shards {
    fn drop(&mut self) {
        self.close();
    }
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Producer")
            .field("stream", &self.common.access.stream.name.as_str())
            .finish_non_exhaustive()
    }
}
