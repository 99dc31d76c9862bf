//! Reading as a member of a group.

mod assignor;
mod coordinator;
mod joiner;
mod options;
mod session;

pub use options::GroupOptions;
pub use session::PendingCommit;

use crate::{
    Batch, Consumer, Error, ErrorKind, OwnedRecord, Record, Records,
    consumer::{Found, NO_RECORD, Stop, await_arrival},
    context::Context,
    timeout::within,
};
use futures_util::{future::OptionFuture, stream::try_unfold};
use joiner::{Assignment, Joiner};
use std::{fmt, pin::pin, sync::Arc, time::Duration};
use tailcast_trust::Right;
use tokio::{
    runtime::Handle,
    task::JoinSet,
    time::{Instant, sleep_until},
};

/// A member of a group. The members share out the shards of their streams, and the cluster keeps the group's position
/// in each, so that every record is handed to some member at least once, and each shard's in order.
///
/// A record counts as dealt with once the next is asked for. When a member comes or goes, the others commit and take
/// their new shares within [`next`](Self::next). A record is handed out twice only if its member died, or took longer
/// than the rebalance timeout, before it had committed.
pub struct GroupConsumer {
    joiner: Arc<Joiner>,
    /// During a rebalance, that of the last round.
    assignment: Assignment,
    /// A task of its own, so that a call can be cancelled in the middle of a rebalance.
    joining: JoinSet<Result<Assignment, Error>>,
    committing: JoinSet<Result<(), Error>>,
    commit_at: Option<Instant>,
    /// Records have been handed out since the last commit began. A read is interrupted only then, so that one which
    /// takes longer than the interval still ends.
    has_moved: bool,
    /// Where a member that is dropped leaves from. `None` once it has left.
    runtime: Option<Handle>,
}

fn ended(error: tokio::task::JoinError) -> Error {
    Error::unavailable(format!("a task of the group's member has ended: {error}"))
}

impl GroupConsumer {
    pub(crate) async fn open(
        context: &Context,
        group: &str,
        streams: &[&str],
        options: GroupOptions,
    ) -> Result<Self, Error> {
        let mistake = match &options.consumer {
            _ if streams.is_empty() => Some("no stream was chosen; name one or more"),
            it if it.shards.is_some() => Some("a group shares out the shards itself; choose none"),
            it if it.resume.is_some() => Some("a group keeps its positions itself; give it no checkpoint"),
            _ => None,
        };
        mistake.map_or(Ok(()), |text| Err(Error::new(ErrorKind::InvalidInput, text)))?;
        for stream in streams {
            let access = await_arrival(context, stream).await?;
            context.cluster.require(Right::Consume, &access.stream.name).await?;
        }
        let names = streams.iter().map(ToString::to_string).collect();
        let joiner = Arc::new(Joiner::new(context.clone(), group, names, options));
        Ok(Self {
            assignment: Box::pin(joiner.join(String::new())).await?,
            commit_at: joiner.options.commit_every.map(|interval| Instant::now() + interval),
            joiner,
            joining: JoinSet::new(),
            committing: JoinSet::new(),
            has_moved: true,
            runtime: Some(Handle::current()),
        })
    }

    /// The next record of the member's shards, or `None` once a member that does not follow has reached their heads.
    /// Cancelling the call loses nothing.
    pub async fn next(&mut self) -> Result<Option<Record<'_>>, Error> {
        let found = self.find().await?;
        Ok(found.and_then(|found| self.assignment.consumer.as_ref()?.lend_record(found)))
    }

    /// As [`Consumer::next_batch`].
    pub async fn next_batch(&mut self, most: usize) -> Result<Option<Batch<'_>>, Error> {
        let found = self.find().await?;
        Ok(found.and_then(|first| self.assignment.consumer.as_mut()?.lend_batch(first, most)))
    }

    /// As [`Consumer::next_timeout`].
    pub async fn next_timeout(&mut self, timeout: Duration) -> Result<Option<Record<'_>>, Error> {
        let found = self.find_within(timeout).await?;
        Ok(found.and_then(|found| self.assignment.consumer.as_ref()?.lend_record(found)))
    }

    /// As [`Consumer::next_batch_timeout`].
    pub async fn next_batch_timeout(
        &mut self,
        most: usize,
        timeout: Duration,
    ) -> Result<Option<Batch<'_>>, Error> {
        let found = self.find_within(timeout).await?;
        Ok(found.and_then(|first| self.assignment.consumer.as_mut()?.lend_batch(first, most)))
    }

    /// As [`Consumer::records`]. A record counts as dealt with once the stream is polled for the next.
    pub fn records(&mut self) -> Records<'_> {
        Records::new(try_unfold(self, |member| async move {
            let record = member.next().await?.map(OwnedRecord::from);
            Ok(record.map(|record| (record, member)))
        }))
    }

    async fn find_within(&mut self, timeout: Duration) -> Result<Option<Found>, Error> {
        within(timeout, NO_RECORD, pin!(self.find())).await
    }

    async fn find(&mut self) -> Result<Option<Found>, Error> {
        loop {
            if !self.joining.is_empty() || self.assignment.session.ended.initialized() {
                Box::pin(self.rebalance()).await?;
                continue;
            }
            if self.has_moved && self.commit_at.is_some_and(|at| at <= Instant::now()) {
                self.commit_in_background()?;
            }
            let commit_at = self.commit_at.filter(|_| self.has_moved);
            let follows = self.joiner.options.consumer.stop == Stop::Never;
            let Assignment { session, consumer, .. } = &mut self.assignment;
            if consumer.is_none() && !follows {
                return Ok(None);
            }
            // A commit, a rebalance or a timeout may cancel this call, and must not cut a slow step short.
            consumer.iter_mut().for_each(Consumer::step_in_tasks);
            tokio::select! {
                biased;
                Some(found) = OptionFuture::from(consumer.as_mut().map(Consumer::find)) => {
                    self.has_moved = true;
                    return found;
                }
                _ = session.ended.wait() => {}
                Some(done) = self.committing.join_next() => done.map_err(ended)??,
                Some(()) = OptionFuture::from(commit_at.map(sleep_until)), if self.committing.is_empty() => {}
            }
        }
    }

    async fn rebalance(&mut self) -> Result<(), Error> {
        if self.joining.is_empty() {
            let session = &self.assignment.session;
            session.ended.get().cloned().transpose()?;
            let last = self.commit_at.map(|_| self.assignment.pending_commit());
            let joiner = self.joiner.clone();
            let member = session.caller.member.id.clone();
            self.joining.spawn(async move {
                OptionFuture::from(last.map(PendingCommit::commit_unless_reassigned)).await.transpose()?;
                joiner.join(member).await
            });
        }
        if let Some(joined) = self.joining.join_next().await {
            self.assignment = joined.map_err(ended)??;
            self.has_moved = true;
        }
        Ok(())
    }

    /// Fails if the last such commit has.
    #[cold]
    fn commit_in_background(&mut self) -> Result<(), Error> {
        self.committing.try_join_next().transpose().map_err(ended)?.transpose()?;
        if self.committing.is_empty() {
            self.commit_at = self.joiner.options.commit_every.map(|interval| Instant::now() + interval);
            self.has_moved = false;
            self.committing.spawn(self.assignment.pending_commit().commit_unless_reassigned());
        }
        Ok(())
    }

    /// Makes the positions after all that has been handed out durable. It fails with [`ErrorKind::Refused`] if the
    /// group has given the shards to other members meanwhile, who then read those records again. The member can go
    /// on reading after that.
    pub async fn commit(&mut self) -> Result<(), Error> {
        self.assignment.pending_commit().commit().await
    }

    /// The member's streams and shards, as of the last call that returned.
    pub fn shards(&self) -> Vec<(&str, u32)> {
        let positions = self.assignment.consumer.iter().flat_map(Consumer::positions);
        let mut shards: Vec<_> = positions.map(|(stream, at)| (stream.as_str(), at.shard)).collect();
        shards.sort_unstable();
        shards
    }

    /// Commits all that has been handed out, unless the member commits only by hand, and leaves the group. A member
    /// that is dropped leaves too, but does not commit.
    pub async fn close(mut self) -> Result<(), Error> {
        self.runtime = None;
        self.joining.abort_all();
        match self.commit_at {
            Some(_) => self.assignment.pending_commit().commit_and_leave().await,
            None => {
                self.assignment.session.leave().await;
                Ok(())
            }
        }
    }

    /// Leaves the group without a commit, as a drop does, but waits for that.
    pub async fn leave(mut self) {
        self.commit_at = None;
        let _ = self.close().await;
    }

    pub(crate) fn pending_commit(&self) -> PendingCommit {
        self.assignment.pending_commit()
    }

    /// `None` while it has no shards.
    pub(crate) fn consumer(&self) -> Option<&Consumer> {
        self.assignment.consumer.as_ref()
    }
}

impl Drop for GroupConsumer {
    fn drop(&mut self) {
        if let Some(runtime) = &self.runtime {
            let session = self.assignment.session.clone();
            runtime.spawn(async move { session.leave().await });
        }
    }
}

impl fmt::Debug for GroupConsumer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GroupConsumer").field("shards", &self.shards()).finish_non_exhaustive()
    }
}
