//! The task that carries one shard's batches to the node, and sends them again after a failure.

use super::{Shared, outbox::Outbox, receipt::Outcome};
use crate::{Client, Error, ErrorKind, channel::Channel, patience::Patience};
use bytes::Bytes;
use std::{collections::VecDeque, sync::Arc, time::Duration};
use tailcast_api::Access;
use tailcast_proto::{
    ShardId, ShardKey,
    limits::MAX_APPENDS_IN_FLIGHT,
    message::{Append, Message},
    pack::pack,
};
use tokio::{
    sync::watch,
    time::{Instant, timeout, timeout_at},
};

/// A goodbye only saves the node a little memory, so it is not worth a long wait.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(1);
/// A connected node gets at least this long for an append, however short the retry limit.
const MIN_ACK_WAIT: Duration = Duration::from_secs(30);
const DOUBT_AFTER: Duration = Duration::from_millis(300);
const MAX_ACK_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);

struct InFlight {
    message: Bytes,
    first: u64,
    count: u64,
    cost: usize,
    outcome: Outcome,
}

struct Sender {
    shared: Arc<Shared>,
    key: ShardKey,
    outbox: Arc<Outbox>,
    in_flight: VecDeque<InFlight>,
    /// The number of the next record to leave the outbox.
    next: u64,
    patience: Patience,
}

pub(super) fn spawn(shared: Arc<Shared>, shard: ShardId) -> Arc<Outbox> {
    let (outbox, key) = (
        Arc::new(Outbox::new(shard, shared.client.linger)),
        ShardKey { stream: shared.access.stream.id, shard },
    );
    let patience = Patience::new(shared.client.retry_for);
    let mut sender =
        Sender { shared, key, outbox: outbox.clone(), in_flight: VecDeque::new(), next: 0, patience };
    tokio::spawn(async move {
        if let Err(error) = sender.run().await {
            sender.fail(&error);
        }
        let _ = sender.outbox.finished.set(());
    });
    outbox
}

impl Sender {
    async fn run(&mut self) -> Result<(), Error> {
        let mut is_retry = false;
        loop {
            while self.in_flight.is_empty() && self.load().is_none() {
                if self.outbox.is_drained() {
                    return Ok(());
                }
                self.outbox.changed().await;
            }
            match self.session(std::mem::replace(&mut is_retry, true)).await {
                Ok(()) => return Ok(()),
                // Nothing was at stake, so the outage counts from the next record.
                Err(_) if self.in_flight.is_empty() => {}
                Err(error) => self.patience.endure(error).await?,
            }
        }
    }

    /// Moves one batch from the outbox into flight, if there is room, and returns its message.
    fn load(&mut self) -> Option<Bytes> {
        let batch = (self.in_flight.len() < MAX_APPENDS_IN_FLIGHT).then(|| self.outbox.take())??;
        let (first, count) = (self.next, batch.count);
        let settled = self.in_flight.front().map_or(first, |oldest| oldest.first);
        let records =
            pack(self.shared.access.stream.compression, &batch.records, count).unwrap_or(batch.records);
        let message = Message::Append(Append { first, settled, records: records.into() }).encode();
        self.in_flight.push_back(InFlight {
            message: message.clone(),
            first,
            count,
            cost: batch.cost,
            outcome: batch.outcome,
        });
        self.next += count;
        Some(message)
    }

    /// Runs one channel until the producer is done or the channel fails.
    async fn session(&mut self, is_retry: bool) -> Result<(), Error> {
        let shared = self.shared.clone();
        let Shared { client, access, id, .. } = &*shared;
        let access = if is_retry { &client.look_up_again(&access.stream).await? } else { access };
        let (hello, shard) = (Message::Produce { key: self.key, producer: *id }, self.key.shard);
        let (waiting_since, waiting) = watch::channel(Some(Instant::now()));
        let carrying = async {
            self.carry(client.connections.open(&client.caller, access, shard, &hello).await?, waiting_since)
                .await
        };
        tokio::select! {
            result = carrying => result,
            moved = await_move(client, access, shard, waiting), if access.is_shared => Err(moved),
        }
    }

    /// `waiting_since` tells when the oldest unanswered append began to wait.
    async fn carry(
        &mut self,
        mut channel: Channel,
        waiting_since: watch::Sender<Option<Instant>>,
    ) -> Result<(), Error> {
        for append in &self.in_flight {
            channel.send(append.message.clone()).await;
        }
        let ack_wait = self.patience.limit.clamp(MIN_ACK_WAIT, MAX_ACK_WAIT);
        let mut last_progress = Instant::now();
        while !(self.in_flight.is_empty() && self.outbox.is_drained()) {
            let was_idle = self.in_flight.is_empty();
            if was_idle {
                last_progress = Instant::now();
            }
            while let Some(message) = self.load() {
                waiting_since.send_replace(Some(last_progress));
                channel.send(message).await;
            }
            waiting_since.send_replace((!self.in_flight.is_empty()).then_some(last_progress));
            tokio::select! {
                answer = timeout_at(last_progress + ack_wait, channel.receive()) => match answer {
                    Ok(answer) => {
                        self.settle(answer?, &channel)?;
                        last_progress = Instant::now();
                    }
                    Err(_) if self.in_flight.is_empty() => {}
                    Err(_) => return Err(stalled(&channel, ack_wait)),
                },
                () = self.outbox.changed() => {}
            }
        }
        channel.send(Message::Goodbye.encode()).await;
        let _ = timeout(GOODBYE_TIMEOUT, channel.receive()).await;
        Ok(())
    }

    fn settle(&mut self, answer: Message, channel: &Channel) -> Result<(), Error> {
        let Message::Ack(runs) = answer else { return Err(channel.unexpected()) };
        let count = runs.iter().fold(0u64, |sum, run| sum.saturating_add(run.count));
        let append = self
            .in_flight
            .pop_front_if(|oldest| oldest.count == count)
            .ok_or_else(|| channel.unexpected())?;
        self.shared.room.add_permits(append.cost);
        self.patience.progress();
        let _ = append.outcome.set(Ok(runs));
        Ok(())
    }

    fn fail(&mut self, error: &Error) {
        self.shared.failure.get_or_init(|| error.clone());
        self.shared.room.close();
        self.outbox.fail(error);
        for append in self.in_flight.drain(..) {
            let _ = append.outcome.set(Err(error.clone()));
        }
    }
}

/// Returns once the shard has another owner. It looks only while an append has waited a while, so a dead owner is
/// left long before its connection times out.
async fn await_move(
    client: &Client,
    access: &Access,
    shard: ShardId,
    waiting_since: watch::Receiver<Option<Instant>>,
) -> Error {
    let owner = |access: &Access| access.owner(shard.index()).map(|(node, _)| node.instance);
    loop {
        tokio::time::sleep(DOUBT_AFTER).await;
        let is_stalled = waiting_since.borrow().is_some_and(|since| since.elapsed() >= DOUBT_AFTER);
        if is_stalled
            && client.look_up_again(&access.stream).await.is_ok_and(|now| owner(&now) != owner(access))
        {
            return Error::unavailable(format!("shard {} has moved to another node", shard.0));
        }
    }
}

fn stalled(channel: &Channel, wait: Duration) -> Error {
    let text =
        format!("{} has acknowledged nothing for {} s; check its disk", channel.address, wait.as_secs());
    Error::new(ErrorKind::Refused, text)
}
