//! The task that carries one shard's batches to the node, and sends them again after a failure.

use super::{
    common::Common,
    outbox::Outbox,
    promises::{Promises, learn_epochs},
    receipt::Outcome,
    source::{Source, SourceFinder},
};
use crate::{
    Error, ErrorKind,
    channel::Channel,
    cluster::{Cluster, owners_key},
    error::Cause,
    retry::RetryPolicy,
};
use bytes::Bytes;
use futures_util::FutureExt;
use std::{collections::VecDeque, sync::Arc, time::Duration};
use tailcast_api::Access;
use tailcast_proto::{
    ShardId, Term,
    batch::compress,
    limits::MAX_APPENDS_IN_FLIGHT,
    message::{Declined, Message, Run},
};
use tokio::{
    sync::watch,
    time::{Instant, timeout, timeout_at},
};

/// A goodbye only saves the node a little memory, so it is not worth a long wait.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(1);
/// A connected node gets at least this long for an append, however short the retry limit.
const MIN_ACK_WAIT: Duration = Duration::from_secs(30);
const LOOK_UP_AFTER: Duration = Duration::from_millis(300);
const MAX_ACK_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);
/// Once an append has waited this long, the other clusters are asked whether one of them has been promoted.
const DOUBT_AFTER: Duration = Duration::from_secs(1);
/// How often an idle sender that must notice a loss tries to reach the source.
const WATCH_EVERY: Duration = Duration::from_millis(500);
/// In the refusal of an append that does not follow the producer's stored records.
const OUT_OF_ORDER: &str = "lacks earlier records of this producer";

struct InFlight {
    /// Its header, and its records.
    message: [Bytes; 2],
    first: u64,
    count: u64,
    cost: usize,
    outcome: Outcome,
}

struct Sender {
    common: Arc<Common>,
    shard: ShardId,
    promises: Promises,
    outbox: Arc<Outbox>,
    in_flight: VecDeque<InFlight>,
    /// The number of the next record to leave the outbox.
    next: u64,
    retry: RetryPolicy,
}

pub(super) fn spawn(common: Arc<Common>, shard: ShardId, promises: Promises) -> Arc<Outbox> {
    let outbox = Arc::new(Outbox::new(shard, common.cluster.linger, common.compression));
    let retry = RetryPolicy::new(common.cluster.retry_for);
    let mut sender = Sender {
        common,
        shard,
        promises,
        outbox: outbox.clone(),
        in_flight: VecDeque::new(),
        next: 0,
        retry,
    };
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
        while self.await_work().await {
            let term = self.common.source.latest().term();
            let Err(error) = self.session(std::mem::replace(&mut is_retry, true), term).await else { break };
            let source = self.common.source.latest();
            if error.kind() == ErrorKind::Forked {
                return Err(error);
            } else if source.term() > term
                || (error.cause == Cause::OutOfOrder && self.promises.handle_out_of_order(&source)?)
            {
                self.retry.reset();
            } else if !self.in_flight.is_empty() {
                if self.retry.outage() >= LOOK_UP_AFTER {
                    self.common.source.doubt();
                }
                self.retry.back_off(error).await?;
            } else if self.promises.is_watchful() {
                // Nothing was at stake, so the outage counts from the next record.
                self.common.source.doubt();
                let _ = timeout(WATCH_EVERY, self.outbox.changed()).await;
            }
        }
        Ok(())
    }

    /// Returns whether a channel is needed. None is once the producer is done.
    async fn await_work(&mut self) -> bool {
        while self.in_flight.is_empty() && self.load().is_none() {
            if self.outbox.is_drained() {
                return false;
            }
            if self.promises.is_watchful() {
                break;
            }
            self.outbox.changed().await;
        }
        true
    }

    /// Moves one batch from the outbox into flight, if there is room, and returns its message.
    fn load(&mut self) -> Option<[Bytes; 2]> {
        let may_be_short = self.in_flight.is_empty() || !self.common.is_busy();
        let batch =
            (self.in_flight.len() < MAX_APPENDS_IN_FLIGHT).then(|| self.outbox.take(may_be_short))??;
        self.common.note_append();
        let first = batch.first.unwrap_or(self.next);
        let count = batch.count;
        // Another producer may retry whatever it likes.
        let acked = batch.first.map_or(self.in_flight.front().map_or(first, |oldest| oldest.first), |_| 0);
        let records = compress(self.common.compression, &batch.records, count).unwrap_or(batch.records);
        let message = [Message::append_header(first, acked, records.len()), records.into()];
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

    /// Runs one channel until the producer is done, the channel fails, or the source of `term` is replaced.
    async fn session(&mut self, is_retry: bool, term: Term) -> Result<(), Error> {
        let common = self.common.clone();
        let (waiting_since, waiting) = watch::channel(Some(Instant::now()));
        let shard = self.shard;
        let sending = async {
            let source = if is_retry { common.source.refresh().await? } else { common.source.latest() };
            let Source { cluster, access, .. } = &*source;
            let hello = Message::Produce {
                key: owners_key(access, shard),
                producer: self.promises.begin(&source).await?,
            };
            let carrying = async {
                let channel = cluster.open_channel(access, shard, &hello).await?;
                self.carry(channel, &source, is_retry, waiting_since).await
            };
            tokio::select! {
                result = carrying => result,
                moved = await_move(cluster, access, shard, waiting.clone()), if access.is_shared => Err(moved),
            }
        };
        tokio::select! {
            result = sending => result.map_err(|error| error.caused_by(OUT_OF_ORDER, Cause::OutOfOrder)),
            () = await_promotion(&common.source, term, waiting.clone()) => {
                Err(Error::unavailable("another cluster has become the source"))
            }
        }
    }

    /// `waiting_since` tells when the oldest unanswered append began to wait.
    async fn carry(
        &mut self,
        mut channel: Channel,
        source: &Arc<Source>,
        is_retry: bool,
        waiting_since: watch::Sender<Option<Instant>>,
    ) -> Result<(), Error> {
        for append in &self.in_flight {
            channel.send_parts(append.message.clone()).await;
        }
        let ack_wait = self.retry.limit.clamp(MIN_ACK_WAIT, MAX_ACK_WAIT);
        let mut last_progress = Instant::now();
        let mut has_acknowledged = false;
        // An append that is sent again may be stored already, so the owner's epoch may begin with any of those, or with
        // the first new one.
        let mut may_begin_epoch = 1 + if is_retry { self.in_flight.len() } else { 0 };
        let mut epochs = Box::pin(learn_epochs(source, self.shard).fuse());
        while !(self.in_flight.is_empty() && self.outbox.is_drained()) {
            let was_idle = self.in_flight.is_empty();
            if was_idle {
                last_progress = Instant::now();
            }
            while let Some(message) = self.load() {
                waiting_since.send_replace(Some(last_progress));
                channel.send_parts(message).await;
            }
            waiting_since.send_replace((!self.in_flight.is_empty()).then_some(last_progress));
            tokio::select! {
                answer = timeout_at(last_progress + ack_wait, channel.receive()) => match answer {
                    Ok(answer) => {
                        match answer? {
                            Message::Ack(runs) => {
                                self.promises.handle_ack(&runs, source, may_begin_epoch > 0);
                                if may_begin_epoch > 0 {
                                    may_begin_epoch -= 1;
                                    epochs.set(learn_epochs(source, self.shard).fuse());
                                }
                                has_acknowledged = true;
                                self.acknowledge(runs, &channel)?;
                            }
                            Message::Declined(why) => self.decline(why, source, &channel)?,
                            _ => return Err(channel.unexpected()),
                        }
                        last_progress = Instant::now();
                    }
                    Err(_) if self.in_flight.is_empty() => {}
                    Err(_) => return Err(stalled(&channel, ack_wait)),
                },
                () = self.outbox.changed() => {}
                epochs = &mut epochs, if has_acknowledged && !self.promises.is_foreign() => self.promises.set_epochs(epochs),
            }
        }
        if !self.promises.is_foreign() {
            channel.send(Message::Goodbye.encode()).await;
            let _ = timeout(GOODBYE_TIMEOUT, channel.receive()).await;
        }
        Ok(())
    }

    fn acknowledge(&mut self, runs: Vec<Run>, channel: &Channel) -> Result<(), Error> {
        let count = runs.iter().fold(0u64, |sum, run| sum.saturating_add(run.count));
        let append = self
            .in_flight
            .pop_front_if(|oldest| oldest.count == count)
            .ok_or_else(|| channel.unexpected())?;
        let next = self.in_flight.front().map_or(self.next, |oldest| oldest.first);
        assert!(
            append.first + append.count == next || self.promises.is_foreign(),
            "violated: a producer's batches are acknowledged in order"
        );
        self.common.release(append.cost);
        self.retry.reset();
        let is_first_answer = append.outcome.set(Ok(runs)).is_ok();
        assert!(is_first_answer, "violated: a batch is answered once");
        Ok(())
    }

    fn decline(&mut self, why: Declined, source: &Source, channel: &Channel) -> Result<(), Error> {
        let text = match why {
            Declined::OutOfOrder => "the batch does not follow the producer's stored records",
            Declined::StaleEpoch => "the producer has written in a later epoch",
        };
        // An owner that has been replaced unawares lacks what its successor has stored.
        if why == Declined::OutOfOrder && source.access.is_shared && self.retry.outage() < DOUBT_AFTER {
            return Err(Error::unavailable(text));
        }
        let append = self.in_flight.pop_front().ok_or_else(|| channel.unexpected())?;
        self.common.release(append.cost);
        let _ = append.outcome.set(Err(Error::declined(why, text)));
        Ok(())
    }

    fn fail(&mut self, error: &Error) {
        self.common.fail(error);
        self.outbox.fail(error);
        for append in self.in_flight.drain(..) {
            let _ = append.outcome.set(Err(error.clone()));
        }
    }
}

/// Returns once the shard has another owner. It looks only while an append has waited a while, so a dead owner is
/// left long before its connection times out.
async fn await_move(
    cluster: &Cluster,
    access: &Access,
    shard: ShardId,
    waiting_since: watch::Receiver<Option<Instant>>,
) -> Error {
    let owner = |access: &Access| access.owner(shard.index()).map(|(node, _)| node.instance);
    loop {
        tokio::time::sleep(LOOK_UP_AFTER).await;
        let is_stalled = waiting_since.borrow().is_some_and(|since| since.elapsed() >= LOOK_UP_AFTER);
        if is_stalled
            && cluster.look_up_again(&access.stream).await.is_ok_and(|now| owner(&now) != owner(access))
        {
            return Error::unavailable(format!("shard {} has moved to another node", shard.0));
        }
    }
}

/// Returns once a source of a later term is known. While an append waits for long, it has one sought.
async fn await_promotion(
    finder: &SourceFinder,
    term: Term,
    mut waiting_since: watch::Receiver<Option<Instant>>,
) {
    let doubting = async {
        while waiting_since.wait_for(Option::is_some).await.is_ok() {
            tokio::time::sleep(DOUBT_AFTER).await;
            if waiting_since.borrow().is_some_and(|since| since.elapsed() >= DOUBT_AFTER) {
                finder.doubt();
            }
        }
        std::future::pending().await
    };
    tokio::select! { () = finder.moved_beyond(term) => {}, () = doubting => {} }
}

fn stalled(channel: &Channel, wait: Duration) -> Error {
    let text =
        format!("{} has acknowledged nothing for {} s; check its disk", channel.address, wait.as_secs());
    Error::new(ErrorKind::Refused, text)
}
