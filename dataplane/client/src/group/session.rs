//! A member in one round of its group: its heartbeats and its commits.

use super::coordinator::Coordinator;
use crate::{Error, error::Cause};
use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};
use tailcast_api::group::{Caller, Commit, GroupErrorKind, GroupPosition, Heartbeat, Leave};
use tailcast_proto::Name;
use tokio::sync::{Mutex, SetOnce};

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
    pub async fn heartbeat(self: Arc<Self>, interval: Duration) {
        loop {
            let heartbeat = Heartbeat { caller: self.caller.clone(), is_held: true };
            let error = match self.coordinator.ask_every(interval, heartbeat).await {
                Ok(Ok(())) => continue,
                Ok(Err(error)) if error.kind == GroupErrorKind::Rebalancing => {
                    let _ = self.ended.set(Ok(()));
                    tokio::time::sleep(interval).await;
                    continue;
                }
                Ok(Err(error)) => Error::from_group(error),
                Err(error) => error,
            };
            let _ = self.ended.set(if error.cause == Cause::Reassigned { Ok(()) } else { Err(error) });
            return;
        }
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
    pub(crate) async fn commit(self) -> Result<(), Error> {
        let Self { session, mut positions, serial } = self;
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
