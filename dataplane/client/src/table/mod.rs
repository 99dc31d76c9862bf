//! The newest value of each key of a stream: its snapshots, and the records after them.

mod appendix;
mod change;
mod content;
mod dating;
mod follower;
pub(crate) mod publisher;
pub(crate) mod snapshots;
mod state;

pub use dating::Survey;
pub use snapshots::Snapshot;

use crate::{
    ConsumerOptions, Error, ErrorKind,
    consumer::{Stop, await_arrival},
    context::Context,
};
use content::{Entry, Progress};
use follower::Follower;
use publisher::Origin;
use state::State;
use std::{fmt, pin::pin, sync::Arc, time::Duration};
use tokio::{sync::watch, task::JoinSet};

/// A stream's keys and their newest values, in memory. A task keeps it current until the last clone is dropped.
///
/// A key may lie in any shard, as Kafka's clients choose shards by rules of their own. If it has records in several, the
/// shard whose last record of it has the latest [`time`](crate::Record::time) decides, also if that is a deletion.
///
/// Records without a key are ignored. A table that finds its next records trimmed loads a newer snapshot, and
/// answers from its old state meanwhile. One that reflects records which were lost, as after a forced promotion, is
/// loaded anew in the same way, and its positions go back.
#[derive(Clone)]
pub struct Table {
    context: Context,
    stream: Arc<str>,
    state: watch::Receiver<State>,
    _follower: Arc<JoinSet<()>>,
}

impl Table {
    pub(crate) async fn open(
        context: &Context,
        stream: &str,
        options: ConsumerOptions,
    ) -> Result<Self, Error> {
        let is_following = options.stop == Stop::Never;
        let options = ConsumerOptions { resume: None, rewinds: false, stop: Stop::Never, ..options };
        let follower =
            Follower { context: context.clone(), access: await_arrival(context, stream).await?, options };
        let (content, consumer) = follower.load(None).await?;
        let (sender, state) = watch::channel(State { content, failure: None });
        let follower = JoinSet::from_iter(is_following.then(|| follower.run(consumer, sender)));
        Ok(Self { context: context.clone(), stream: stream.into(), state, _follower: follower.into() })
    }

    /// The key's value, if it has one.
    pub fn get(&self, key: &[u8]) -> Option<Arc<[u8]>> {
        self.state.borrow().content.get(key).map(|(_, value)| value.clone())
    }

    /// The shard that the key's value comes from, if it has one.
    pub fn shard_with(&self, key: &[u8]) -> Option<u32> {
        self.state.borrow().content.get(key).map(|(shard, _)| shard)
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.state.borrow().content.len()
    }

    /// Whether it has no key.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Every key and its value at one moment, in no order.
    pub fn entries(&self) -> Vec<Entry> {
        self.state.borrow().content.entries()
    }

    /// Each of its shards, and the sequence of the first record of that which it does not reflect.
    pub fn positions(&self) -> Vec<(u32, u64)> {
        self.state.borrow().content.positions()
    }

    /// Fails once it has stopped following its stream, as after an outage longer than the client retries for. It
    /// keeps its last state.
    pub fn check(&self) -> Result<(), Error> {
        self.state.borrow().failure.clone().map_or(Ok(()), Err)
    }

    /// Waits until it reflects the record with this shard and sequence, such as one that was just acknowledged.
    pub async fn reach(&self, shard: u32, sequence: u64) -> Result<(), Error> {
        self.state.borrow().progress(shard)?;
        let is_there =
            |state: &State| state.content.progress(shard).is_some_and(|shard| shard.position > sequence);
        if self.state.clone().wait_for(is_there).await.is_ok() {
            return Ok(());
        }
        self.check().and(Err(Error::new(
            ErrorKind::InvalidInput,
            "the table does not follow its stream; open one that does",
        )))
    }

    /// As [`reach`](Self::reach), but it fails with [`ErrorKind::TimedOut`] after `timeout`.
    pub async fn reach_timeout(&self, shard: u32, sequence: u64, timeout: Duration) -> Result<(), Error> {
        crate::timeout::within(
            timeout,
            "the record has not reached the table",
            pin!(self.reach(shard, sequence)),
        )
        .await
    }

    /// Publishes a shard as it is now. See [`Client::publish_snapshot`](crate::Client::publish_snapshot).
    pub async fn publish(&self, shard: u32, keep: usize) -> Result<Snapshot, Error> {
        let (Progress { position, epoch }, entries) = {
            let state = self.state.borrow();
            (state.progress(shard)?, state.content.entries_of(shard))
        };
        publisher::publish(
            &self.context,
            &self.stream,
            (shard, position, Origin::Table(epoch)),
            entries.into_iter(),
            keep,
        )
        .await
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("stream", &self.stream)
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
