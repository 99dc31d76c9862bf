//! One connection's appends, which reach each shard in the order they came.

use crate::{
    broker::Broker,
    code::{Code, Failure},
    records::{Append, Idempotence},
};
use std::{
    collections::HashMap,
    time::{Duration, Instant},
};
use tailcast_api::Definition;
use tailcast_client::{Receipt, internal::ShardForwarder};
use tailcast_proto::{StreamId, kafka_producer};

/// A shard that has had no append for this long has its channel closed.
const IDLE_FOR: Duration = Duration::from_secs(10);
const SWEEP_EVERY: Duration = Duration::from_secs(2);
const SEQUENCE_MASK: u32 = i32::MAX as u32;

#[derive(Default)]
struct ShardAppends {
    /// With the id of the Kafka producer that it is for.
    forwarder: Option<(ShardForwarder, Option<u64>)>,
    last: Option<(Receipt, Instant)>,
    /// What the batch after the last would have.
    successor: Option<Idempotence>,
    /// The last batch has been refused, perhaps without the shard's hearing of it.
    has_refused: bool,
}

#[derive(Default)]
pub struct Appends {
    shards: HashMap<(StreamId, u32), ShardAppends>,
    swept_at: Option<Instant>,
}

impl Appends {
    pub async fn send(
        &mut self,
        broker: &Broker,
        stream: &Definition,
        shard: u32,
        append: Append,
    ) -> Result<Receipt, Failure> {
        let state = self.shards.entry((stream.id, shard)).or_default();
        let has_failed = state.has_refused || state.forwarder.as_ref().is_some_and(|(it, _)| it.has_failed());
        let successor = append.idempotence.map(|it| Idempotence {
            sequence: it.sequence.wrapping_add(append.count as u32) & SEQUENCE_MASK,
            ..it
        });
        let is_successor = std::mem::replace(&mut state.successor, successor)
            .is_some_and(|it| Some(it) == append.idempotence);
        // A shard takes any sequence from a producer that it does not know. So if the producer's first batch has failed,
        // those that were sent behind it must not overtake its retry.
        let sent = match has_failed && is_successor {
            true => Err(Code::NOT_LEADER_OR_FOLLOWER.because("the batch before this one has failed")),
            false => state.send(broker, stream, shard, append, has_failed).await,
        };
        state.has_refused = sent.is_err();
        sent
    }

    pub fn sweep(&mut self) {
        if self.shards.is_empty() || self.swept_at.is_some_and(|at| at.elapsed() < SWEEP_EVERY) {
            return;
        }
        self.swept_at = Some(Instant::now());
        for state in self.shards.values_mut() {
            if state.last.take_if(|(receipt, at)| receipt.is_settled() && at.elapsed() >= IDLE_FOR).is_some()
            {
                state.has_refused |= state.forwarder.take().is_some_and(|(it, _)| it.has_failed());
            }
        }
        self.shards.retain(|_, state| state.last.is_some() || state.has_refused);
    }
}

impl ShardAppends {
    async fn send(
        &mut self,
        broker: &Broker,
        stream: &Definition,
        shard: u32,
        append: Append,
        is_retry: bool,
    ) -> Result<Receipt, Failure> {
        let producer = append.idempotence.map(|it| it.producer);
        let forwarder = match self.forwarder.take().filter(|(_, known)| *known == producer && !is_retry) {
            Some((forwarder, _)) => forwarder,
            None => broker
                .topics
                .appending(stream, is_retry)
                .await?
                .shard(shard, producer.map(kafka_producer::id)),
        };
        let (forwarder, _) = self.forwarder.insert((forwarder, producer));
        let first = append.idempotence.map(|it| kafka_producer::number(it.epoch, it.sequence));
        let receipt = forwarder.send(first, append.records, append.count)?;
        self.last = Some((receipt.clone(), Instant::now()));
        Ok(receipt)
    }
}
