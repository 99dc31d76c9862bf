//! The newest value of each key of a stream: its snapshots, and the records after them.

mod follower;
pub(crate) mod publisher;
pub(crate) mod snapshots;
mod state;

pub use snapshots::Snapshot;

use crate::{
    ConsumerOptions, Error, ErrorKind,
    consumer::{Stop, await_arrival},
    context::Context,
    shard_of,
};
use follower::Follower;
use state::{Entry, Shard, State};
use std::sync::Arc;
use tokio::{sync::watch, task::JoinSet};

/// A stream's keys and their newest values, in memory. A task keeps it current until the last clone is dropped.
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
        let (shards, consumer) = follower.load(None).await?;
        let (sender, state) = watch::channel(State { shards, failure: None });
        let follower = JoinSet::from_iter(is_following.then(|| follower.run(consumer, sender)));
        Ok(Self { context: context.clone(), stream: stream.into(), state, _follower: follower.into() })
    }

    /// The key's value, if it has one.
    pub fn get(&self, key: &[u8]) -> Option<Arc<[u8]>> {
        let shards = &self.state.borrow().shards;
        shards[shard_of(key, shards.len() as u32) as usize].as_ref()?.entries.get(key).cloned()
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.state.borrow().shards.iter().flatten().map(|shard| shard.entries.len()).sum()
    }

    /// Whether it has no key.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Every key and its value at one moment, in no order.
    pub fn entries(&self) -> Vec<Entry> {
        self.state.borrow().shards.iter().flatten().flat_map(Shard::list).collect()
    }

    /// Each of its shards, and the sequence of the first record of that which it does not reflect.
    pub fn positions(&self) -> Vec<(u32, u64)> {
        (0..)
            .zip(&self.state.borrow().shards)
            .filter_map(|(number, shard)| Some((number, shard.as_ref()?.position)))
            .collect()
    }

    /// Fails once it has stopped following its stream, as after an outage longer than the client retries for. It
    /// keeps its last state.
    pub fn check(&self) -> Result<(), Error> {
        self.state.borrow().failure.clone().map_or(Ok(()), Err)
    }

    /// Waits until it reflects the record with this shard and sequence, such as one that was just acknowledged.
    pub async fn reach(&self, shard: u32, sequence: u64) -> Result<(), Error> {
        self.with_shard(shard, |_| ())?;
        let is_there = |state: &State| {
            state.shards[shard as usize].as_ref().is_some_and(|shard| shard.position > sequence)
        };
        if self.state.clone().wait_for(is_there).await.is_ok() {
            return Ok(());
        }
        self.check().and(Err(Error::new(
            ErrorKind::InvalidInput,
            "the table does not follow its stream; open one that does",
        )))
    }

    fn with_shard<T>(&self, shard: u32, read: impl FnOnce(&Shard) -> T) -> Result<T, Error> {
        let absent = || {
            Error::new(ErrorKind::InvalidInput, format!("the table has no shard {shard}; see its positions"))
        };
        self.state.borrow().shards.get(shard as usize).and_then(Option::as_ref).map(read).ok_or_else(absent)
    }

    /// Publishes a shard as it is now. See [`Client::publish_snapshot`](crate::Client::publish_snapshot).
    pub async fn publish(&self, shard: u32, keep: usize) -> Result<Snapshot, Error> {
        let (position, epoch, entries) =
            self.with_shard(shard, |shard| (shard.position, shard.epoch, shard.list().collect::<Vec<_>>()))?;
        publisher::publish(&self.context, &self.stream, (shard, position, epoch), entries.into_iter(), keep)
            .await
    }
}
