//! The promise of an acknowledgement.

use crate::{Error, timeout::within};
use std::{
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};
use tailcast_proto::{ShardId, message::Run};
use tokio::sync::SetOnce;

/// The fate of one append. Its runs add up to the number of its records.
pub(super) type Outcome = Arc<SetOnce<Result<Vec<Run>, Error>>>;

/// Where a durable record lies. It means the same in every cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Ack {
    /// The record's shard.
    pub shard: u32,
    /// The record's number in its shard, from 0.
    pub sequence: u64,
}

/// A record on its way. Awaiting the receipt is the same as [`durable`](Self::durable), and dropping it does not stop
/// the record.
#[derive(Clone, Debug)]
pub struct Receipt {
    pub(super) outcome: Outcome,
    pub(super) shard: ShardId,
    pub(super) index: u64,
}

impl Receipt {
    /// Waits until the record has been synced to disk at the source.
    pub async fn durable(&self) -> Result<Ack, Error> {
        Ok(Ack { shard: self.shard.0, sequence: self.run().await?.sequence.0 })
    }

    /// As [`durable`](Self::durable), but it fails with [`TimedOut`](crate::ErrorKind::TimedOut) after `timeout`. The
    /// record stays on its way.
    pub async fn durable_timeout(&self, timeout: Duration) -> Result<Ack, Error> {
        within(timeout, "the record has not become durable", pin!(self.durable())).await
    }

    /// The record's sequence, and how many of its append's records from it on have consecutive ones.
    pub(crate) async fn run(&self) -> Result<Run, Error> {
        let runs = self.outcome.wait().await.as_ref().map_err(Error::clone)?;
        let mut index = self.index;
        for run in runs {
            if index < run.count {
                return Ok(Run { sequence: run.sequence + index, count: run.count - index });
            }
            index -= run.count;
        }
        unreachable!("the runs cover the append")
    }

    /// Whether `durable` would return without waiting.
    pub fn is_settled(&self) -> bool {
        self.outcome.initialized()
    }
}

impl IntoFuture for Receipt {
    type Output = Result<Ack, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.durable().await })
    }
}
