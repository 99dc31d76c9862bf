//! Appending records.

mod outbox;
mod receipt;
mod sender;

pub use receipt::{Ack, Receipt};

use crate::{Client, Error, ErrorKind, MAX_KEY_BYTES, MAX_RECORD_BYTES, client::check_shard, shard_of};
use outbox::Outbox;
use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU32, Ordering},
};
use tailcast_api::Access;
use tailcast_proto::{ProducerId, ShardId, frame::Body};
use tokio::sync::Semaphore;

/// Records that are not yet durable. Beyond this `send` waits.
const BUFFER_BYTES: usize = 2 * MAX_RECORD_BYTES;

/// What the shards of one producer share.
struct Shared {
    client: Client,
    access: Arc<Access>,
    id: ProducerId,
    room: Semaphore,
    failure: OnceLock<Error>,
}

/// Appends records to a stream. Each shard stores them once and in the order sent, through retries and restarts.
///
/// A record leaves at once, and records that come faster than the node answers travel together. After any error other
/// than [`ErrorKind::InvalidInput`] the producer is spent: open a new one. Records whose receipts failed may or may
/// not be stored.
pub struct Producer {
    shared: Arc<Shared>,
    outboxes: Box<[OnceLock<Arc<Outbox>>]>,
    turn: AtomicU32,
}

impl Producer {
    pub(crate) fn open(client: Client, access: Arc<Access>) -> Result<Self, Error> {
        let stream = &access.stream;
        if stream.source != access.cluster {
            let (name, here, source) = (&stream.name, &access.cluster, &stream.source);
            let text = format!(
                "cluster {here} holds a copy of stream {name}; produce to its source, cluster {source}"
            );
            return Err(Error::new(ErrorKind::Refused, text));
        }
        let mut id = [0; 16];
        getrandom::fill(&mut id)
            .map_err(|error| Error::unavailable(format!("cannot draw a producer id: {error}")))?;
        let outboxes = (0..stream.shards).map(|_| OnceLock::new()).collect();
        let (id, room) = (ProducerId(u128::from_le_bytes(id)), Semaphore::new(BUFFER_BYTES));
        // Short-lived producers would otherwise all favour the first shard.
        let turn = AtomicU32::new(fastrand::u32(..stream.shards));
        Ok(Self {
            shared: Arc::new(Shared { client, access, id, room, failure: OnceLock::new() }),
            outboxes,
            turn,
        })
    }

    /// The number of the stream's shards.
    pub fn shards(&self) -> u32 {
        self.shared.access.stream.shards
    }

    /// Queues a record for the shards in turn. It waits only while 64 MiB are not yet durable.
    pub async fn send(&self, value: &[u8]) -> Result<Receipt, Error> {
        self.send_to(self.turn.fetch_add(1, Ordering::Relaxed) % self.shards(), value).await
    }

    /// Queues a record for one shard.
    pub async fn send_to(&self, shard: u32, value: &[u8]) -> Result<Receipt, Error> {
        check_shard(&self.shared.access.stream, shard)?;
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
        match self.shared.room.acquire_many(outbox::cost(body) as u32).await {
            Ok(room) => room.forget(),
            Err(_) => {
                return Err(self.shared.failure.get().cloned().expect("the failure is set before the close"));
            }
        }
        self.outboxes[shard as usize]
            .get_or_init(|| sender::spawn(self.shared.clone(), ShardId(shard)))
            .push(body)
    }

    fn outboxes(&self) -> impl Iterator<Item = &Arc<Outbox>> {
        self.outboxes.iter().filter_map(OnceLock::get)
    }

    /// Waits until every record sent so far is durable.
    pub async fn flush(&self) -> Result<(), Error> {
        for receipt in self.outboxes().filter_map(|outbox| outbox.last_receipt()).collect::<Vec<_>>() {
            receipt.durable().await?;
        }
        Ok(())
    }

    /// Flushes, and lets the node forget this producer. A dropped producer does the same in the background, for as
    /// long as the runtime lives.
    pub async fn close(self) -> Result<(), Error> {
        self.flush().await?;
        self.outboxes().for_each(|outbox| outbox.close());
        for outbox in self.outboxes() {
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

impl Drop for Producer {
    fn drop(&mut self) {
        self.outboxes().for_each(|outbox| outbox.close());
    }
}
