//! One shard's records that have not been sent, gathered into batches.

use super::receipt::{Outcome, Receipt};
use crate::Error;
use std::{
    collections::VecDeque,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};
use tailcast_proto::{ShardId, batch::Compression, frame::Body};
use tokio::{
    sync::{Notify, SetOnce},
    time::{Instant, sleep_until},
};

/// A batch takes no record that would bring it over this, unless it is empty.
const BATCH_BYTES: usize = 512 << 10;
/// The same if it is to be compressed, which allows 65,535 records at most.
const COMPRESSED_BATCH_BYTES: usize = 256 << 10;

/// What a record counts for in the producer's buffer: itself, and its framing.
pub(super) fn cost(body: Body<'_>) -> usize {
    body.bytes() + 8
}

#[derive(Default)]
pub(super) struct Batch {
    pub records: Vec<u8>,
    pub count: u64,
    /// The number of its first record, if it does not simply follow the batch before it.
    pub first: Option<u64>,
    pub cost: usize,
    pub outcome: Outcome,
}

#[derive(Default)]
struct State {
    batches: VecDeque<Batch>,
    last: Option<Receipt>,
    /// Until then the newest batch stays open for more records.
    open_until: Option<Instant>,
    /// The length of the last batch that was taken. The next is likely to be about as long.
    last_len: usize,
    is_closed: bool,
    failure: Option<Error>,
}

impl State {
    /// Ends the newest batch's wait for more records, if its time is up or none can come.
    fn end_linger_if_due(&mut self) {
        self.open_until.take_if(|until| self.is_closed || *until <= Instant::now());
    }
}

pub(super) struct Outbox {
    shard: ShardId,
    state: Mutex<State>,
    linger: Duration,
    batch_bytes: usize,
    /// There is a new batch, or the outbox was closed.
    changed: Notify,
    /// The sender has ended.
    pub finished: SetOnce<()>,
}

impl Outbox {
    pub fn new(shard: ShardId, linger: Duration, compression: Compression) -> Self {
        Self {
            shard,
            linger,
            batch_bytes: if compression == Compression::None { BATCH_BYTES } else { COMPRESSED_BATCH_BYTES },
            state: Mutex::default(),
            changed: Notify::new(),
            finished: SetOnce::new(),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn push(&self, body: Body<'_>) -> Result<Receipt, Error> {
        let mut state = self.state();
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        let is_new = state.batches.back().is_none_or(|batch| batch.cost + cost(body) > self.batch_bytes);
        if is_new {
            let likely = if state.batches.is_empty() { state.last_len } else { self.batch_bytes };
            let records = Vec::with_capacity((likely + likely / 4).min(self.batch_bytes).max(cost(body)));
            state.batches.push_back(Batch { records, ..Batch::default() });
        }
        let batch = state.batches.back_mut().expect("there is one now");
        let receipt = Receipt { outcome: batch.outcome.clone(), shard: self.shard, index: batch.count };
        body.put(&mut batch.records);
        batch.count += 1;
        batch.cost += cost(body);
        if is_new {
            state.last = Some(receipt.clone());
            state.open_until = (!self.linger.is_zero()).then(|| Instant::now() + self.linger);
            drop(state);
            self.changed.notify_one();
        }
        Ok(receipt)
    }

    /// Queues records that must stay together. Unless they have a number, they may share an append with others.
    pub fn push_batch(&self, batch: Batch) -> Result<Receipt, Error> {
        let mut state = self.state();
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        let fits = |last: &&mut Batch| last.records.len() + batch.records.len() <= self.batch_bytes;
        if let Some(last) = state.batches.back_mut().filter(|_| batch.first.is_none()).filter(fits) {
            let receipt = Receipt { outcome: last.outcome.clone(), shard: self.shard, index: last.count };
            last.records.extend_from_slice(&batch.records);
            last.count += batch.count;
            return Ok(receipt);
        }
        let receipt = Receipt { outcome: batch.outcome.clone(), shard: self.shard, index: 0 };
        state.batches.push_back(batch);
        drop(state);
        self.changed.notify_one();
        Ok(receipt)
    }

    pub fn has_failed(&self) -> bool {
        self.state().failure.is_some()
    }

    /// A receipt of the newest batch.
    pub fn last_receipt(&self) -> Option<Receipt> {
        self.state().last.clone()
    }

    /// The oldest batch. If that could take more records, it is given only if it `may_be_short`.
    pub fn take(&self, may_be_short: bool) -> Option<Batch> {
        let state = &mut *self.state();
        state.end_linger_if_due();
        let kept = usize::from(state.open_until.is_some() || !may_be_short);
        let batch = (state.batches.len() > kept).then(|| state.batches.pop_front())??;
        state.last_len = batch.records.len();
        Some(batch)
    }

    /// Returns when there may be a batch to take, or the outbox was closed.
    pub async fn changed(&self) {
        let Some(until) = self.state().open_until else { return self.changed.notified().await };
        tokio::select! { () = self.changed.notified() => {}, () = sleep_until(until) => self.state().end_linger_if_due() }
    }

    pub fn close(&self) {
        self.state().is_closed = true;
        self.changed.notify_one();
    }

    /// Whether nothing more will come.
    pub fn is_drained(&self) -> bool {
        let state = self.state();
        state.is_closed && state.batches.is_empty()
    }

    pub fn fail(&self, error: &Error) {
        let mut state = self.state();
        state.failure = Some(error.clone());
        for batch in state.batches.drain(..) {
            let _ = batch.outcome.set(Err(error.clone()));
        }
    }
}
