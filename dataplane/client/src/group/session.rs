//! A member in one round of its group: its heartbeats and its commits.

use super::coordinator::Coordinator;
use crate::{Error, ErrorKind, error::Cause, retry::RetryPolicy};
use std::{
    collections::BTreeMap,
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};
use tailcast_api::group::{Caller, Commit, GroupErrorKind, GroupPosition, Heartbeat, Leave};
use tailcast_proto::Name;
use tokio::{
    sync::{Mutex, SetOnce},
    time::{Instant, sleep, sleep_until},
};

/// Leaving only spares the others the wait for a session's end.
const LEAVE_WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Committed {
    sequences: BTreeMap<(Name, u32), u64>,
    /// Of the last [`PendingCommit`].
    serial: u64,
}

pub(super) struct Session {
    coordinator: Coordinator,
    pub caller: Caller,
    /// Set once the member must join again, or has failed.
    pub ended: SetOnce<Result<(), Error>>,
    serials: AtomicU64,
    committed: Mutex<Committed>,
}

impl Session {
    pub fn new(coordinator: Coordinator, caller: Caller) -> Arc<Self> {
        Arc::new(Self {
            coordinator,
            caller,
            ended: SetOnce::new(),
            serials: AtomicU64::new(0),
            committed: Mutex::default(),
        })
    }

    /// Keeps the member in its group, also while a rebalance waits for it.
    pub async fn heartbeat(self: Arc<Self>, session_timeout: Duration) {
        let Coordinator { cluster, group } = &self.coordinator;
        let interval = session_timeout / 4;
        let mut retry = RetryPolicy::new(cluster.retry_for);
        let mut answered_at = Instant::now();
        let error = loop {
            let heartbeat = Heartbeat { caller: self.caller.clone(), is_held: retry.outage().is_zero() };
            let answer = tokio::select! {
                answer = cluster.admin.group(group, heartbeat, interval) => answer,
                never = self.lapse(answered_at + session_timeout) => match never {},
            };
            match answer.map_err(|error| (error.kind, Error::from_group(error))) {
                Ok(()) | Err((GroupErrorKind::StillWaiting, _)) => {}
                Err((GroupErrorKind::Rebalancing, _)) => {
                    let _ = self.ended.set(Ok(()));
                    sleep(interval).await;
                }
                Err((_, error)) => match retry.back_off(error).await {
                    Ok(()) => continue,
                    Err(error) => break error,
                },
            }
            retry.reset();
            answered_at = Instant::now();
        };
        let _ = self.ended.set(if error.cause == Cause::Reassigned { Ok(()) } else { Err(error) });
    }

    /// From `at` on other members may have the shards, perhaps in another cluster, so this one reads no more of them
    /// until it has joined again.
    async fn lapse(&self, at: Instant) -> Infallible {
        if at > Instant::now() {
            sleep_until(at).await;
        }
        let _ = self.ended.set(Ok(()));
        std::future::pending().await
    }

    /// These need not be committed again.
    pub async fn note_committed(&self, positions: &[GroupPosition]) {
        note(&mut *self.committed.lock().await, positions);
    }

    pub fn pending(self: &Arc<Self>, positions: Vec<GroupPosition>) -> PendingCommit {
        PendingCommit {
            session: self.clone(),
            positions,
            serial: self.serials.fetch_add(1, Ordering::Relaxed),
        }
    }

    pub async fn leave(&self) {
        // Another thread may be waiting for records, and must not take the leave for a reason to join again.
        let _ = self.ended.set(Err(Error::new(ErrorKind::Refused, "the member has left its group")));
        let leaving = self.coordinator.call(Leave(vec![self.caller.member.clone()]));
        let _ = tokio::time::timeout(LEAVE_WAIT, leaving).await;
    }
}

fn note(committed: &mut Committed, positions: &[GroupPosition]) {
    committed.sequences.extend(positions.iter().map(|it| ((it.stream.clone(), it.shard), it.sequence)));
}

/// A member's positions at one moment. Committing them does nothing once later ones have been committed.
#[derive(Clone)]
pub struct PendingCommit {
    session: Arc<Session>,
    positions: Vec<GroupPosition>,
    serial: u64,
}

impl PendingCommit {
    /// The same member, with nothing to commit.
    pub fn without_positions(self) -> Self {
        Self { positions: Vec::new(), ..self }
    }

    pub(crate) async fn commit(self) -> Result<(), Error> {
        let Self { session, mut positions, serial } = self;
        if positions.is_empty() {
            return Ok(());
        }
        let committed = &mut *session.committed.lock().await;
        positions.retain(|it| committed.sequences.get(&(it.stream.clone(), it.shard)) != Some(&it.sequence));
        if positions.is_empty() || serial < committed.serial {
            return Ok(());
        }
        committed.serial = serial;
        let caller = Some(session.caller.clone());
        session
            .coordinator
            .call(Commit { caller, positions: positions.clone(), cleared: Vec::new() })
            .await?;
        note(committed, &positions);
        Ok(())
    }

    /// A member that has lost its shards has nothing left to do about them.
    pub(crate) async fn commit_unless_reassigned(self) -> Result<(), Error> {
        let group = self.session.coordinator.group.clone();
        match self.commit().await {
            Err(error) if error.cause == Cause::Reassigned => {
                tracing::warn!("group {group:?} will read this member's last records again: {error}");
                Ok(())
            }
            result => result,
        }
    }

    pub(crate) async fn commit_and_leave(self) -> Result<(), Error> {
        let session = self.session.clone();
        let committed = self.commit_unless_reassigned().await;
        session.leave().await;
        committed
    }
}
