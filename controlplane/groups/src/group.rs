//! One group: its members and its positions, and who may use it. It does no I/O and reads no clock.

use crate::{
    member::streams_of,
    membership::{Membership, Reply, Settled},
};
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};
use tailcast_api::{
    consumer_protocol::CONSUMER,
    group::{
        AnyReply, Caller, GroupCopy, GroupError, GroupErrorKind as Kind, GroupState, Heartbeat, Join,
        MemberId, Scope, StoredPosition, Sync,
    },
};
use tailcast_proto::Name;

const MAX_POSITIONS: usize = 100_000;
/// Of all positions' notes together.
const MAX_NOTES_BYTES: usize = 8 << 20;

/// A call, with all that had to be looked up for it.
pub enum Command {
    Join(Join),
    Sync(Sync),
    Heartbeat(Heartbeat),
    Leave(Vec<MemberId>),
    Commit { caller: Option<Caller>, cleared: Vec<(Name, u32)>, positions: Vec<StoredPosition> },
    DeletePositions(Vec<(Name, u32)>),
    Describe,
    Export,
    Delete,
}

/// The group's file.
#[derive(Clone, Serialize, Deserialize)]
pub struct Saved {
    #[serde(flatten)]
    pub copy: GroupCopy,
    settled: Settled,
}

/// What a list of groups needs of one, and what is copied of it.
pub struct Overview {
    pub state: GroupState,
    pub protocol_type: String,
    pub members: usize,
    pub streams: BTreeSet<Name>,
    pub copy: GroupCopy,
}

/// What must happen to the group's file before the replies are sent.
pub enum Change {
    Save(Saved),
    Remove,
}

/// A `T` stands for a call that has not been answered.
pub struct Group<T> {
    name: String,
    membership: Membership<T>,
    settled: Settled,
    positions: BTreeMap<(Name, u32), StoredPosition>,
    committed_ms: u64,
    is_stored: bool,
    is_changed: bool,
    replies: Vec<(T, Reply)>,
}

fn key(stored: &StoredPosition) -> (Name, u32) {
    (stored.position.stream.clone(), stored.position.shard)
}

pub fn check_scope<'a>(scope: &Scope, mut streams: impl Iterator<Item = &'a Name>) -> Result<(), GroupError> {
    match streams.find(|stream| !scope.covers(stream)) {
        None => Ok(()),
        Some(stream) => Err(Kind::Denied.because(format!(
            "the group reads stream {stream}, and the credential lacks the consume right to that; use another group, \
             or get the right from `tailcast certs client --consume {stream}`"
        ))),
    }
}

impl<T> Group<T> {
    pub fn new(name: String, saved: Option<Saved>, now: Instant) -> Self {
        let is_stored = saved.is_some();
        let (committed_ms, positions, settled) =
            saved.map(|it| (it.copy.committed_ms, it.copy.positions, it.settled)).unwrap_or_default();
        Self {
            name,
            membership: Membership::new(settled.clone(), now),
            settled,
            positions: positions.into_iter().map(|stored| (key(&stored), stored)).collect(),
            committed_ms,
            is_stored,
            is_changed: false,
            replies: Vec::new(),
        }
    }

    pub fn exists(&self) -> bool {
        self.is_stored || !self.membership.is_vacant()
    }

    /// Whether nothing would be lost with it.
    pub fn is_vacant(&self) -> bool {
        self.membership.is_vacant() && self.positions.is_empty()
    }

    pub fn check_at(&self) -> Option<Instant> {
        self.membership.check_at()
    }

    pub fn advance(&mut self, now: Instant) {
        self.membership.advance(now);
    }

    fn streams(&self) -> impl Iterator<Item = &Name> {
        self.positions.keys().map(|(stream, _)| stream).chain(self.membership.streams())
    }

    fn copy(&self) -> GroupCopy {
        let positions = self.positions.values().cloned().collect();
        GroupCopy { group: self.name.clone(), committed_ms: self.committed_ms, positions }
    }

    pub fn overview(&self) -> Overview {
        Overview {
            state: self.membership.state(),
            protocol_type: self.membership.protocol_type().into(),
            members: self.membership.count(),
            streams: self.streams().cloned().collect(),
            copy: self.copy(),
        }
    }

    /// `now_ms` is the time of day.
    pub fn handle(&mut self, call: T, command: Command, scope: &Scope, now: Instant, now_ms: u64) {
        let allowed = match &command {
            // Only a member knows its id.
            Command::Heartbeat(_) => Ok(()),
            Command::Join(join) => check_scope(scope, self.streams().chain(&streams_of(join))),
            _ => check_scope(scope, self.streams()),
        };
        let reply = match (allowed, command) {
            (Err(denied), _) => Err(denied),
            (_, Command::Join(join)) => return self.membership.join(call, join, now),
            (_, Command::Sync(sync)) => return self.membership.sync(call, sync, now),
            (_, Command::Heartbeat(heartbeat)) => return self.membership.heartbeat(call, &heartbeat, now),
            (_, Command::Leave(members)) => {
                Ok(AnyReply::Leave(members.iter().map(|member| self.membership.leave(member, now)).collect()))
            }
            (_, Command::Commit { caller: Some(_), .. }) if !self.exists() => {
                Err(Kind::StaleRound.because("the group has been deleted"))
            }
            (_, Command::Commit { caller, cleared, positions }) => self
                .membership
                .check_commit(caller.as_ref(), now)
                .and_then(|()| self.commit(&cleared, positions, now_ms))
                .map(AnyReply::Commit),
            (_, Command::Export) => Ok(AnyReply::Export((self.copy(), self.membership.count()))),
            _ if !self.exists() => Err(Kind::UnknownGroup
                .because(format!("this cluster has no group {:?}; see `tailcast group list`", self.name))),
            (_, Command::Describe) => Ok(AnyReply::Describe(self.membership.describe())),
            (_, Command::DeletePositions(shards)) => {
                self.delete_positions(shards, now_ms).map(AnyReply::DeletePositions)
            }
            (_, Command::Delete) => {
                self.membership.check_no_members().map(|()| self.delete(now)).map(AnyReply::Delete)
            }
        };
        self.replies.push((call, reply));
    }

    fn commit(
        &mut self,
        cleared: &[(Name, u32)],
        positions: Vec<StoredPosition>,
        now_ms: u64,
    ) -> Result<(), GroupError> {
        let is_new = |stored: &StoredPosition| self.positions.get(&key(stored)) != Some(stored);
        if !cleared.iter().any(|shard| self.positions.contains_key(shard)) && !positions.iter().any(is_new) {
            return Ok(());
        }
        let added = positions.iter().filter(|stored| !self.positions.contains_key(&key(stored))).count();
        let notes = self.positions.values().chain(&positions).map(|stored| stored.position.note.len());
        if self.positions.len() + added > MAX_POSITIONS || notes.sum::<usize>() > 2 * MAX_NOTES_BYTES {
            return Err(Kind::TooLarge.because(format!(
                "a group has positions in {MAX_POSITIONS} shards at most, with {} MiB of notes; split it",
                MAX_NOTES_BYTES >> 20
            )));
        }
        cleared.iter().for_each(|shard| drop(self.positions.remove(shard)));
        self.positions.extend(positions.into_iter().map(|stored| (key(&stored), stored)));
        self.committed_ms = now_ms.max(self.committed_ms.saturating_add(1));
        self.is_stored = true;
        self.is_changed = true;
        Ok(())
    }

    /// Returns the streams that members still read.
    fn delete_positions(
        &mut self,
        mut shards: Vec<(Name, u32)>,
        now_ms: u64,
    ) -> Result<Vec<Name>, GroupError> {
        if self.membership.protocol_type() != CONSUMER {
            self.membership.check_no_members()?;
        }
        let read: BTreeSet<Name> = self.membership.streams().cloned().collect();
        shards.retain(|(stream, _)| !read.contains(stream));
        self.commit(&shards, Vec::new(), now_ms).map(|()| read.into_iter().collect())
    }

    fn delete(&mut self, now: Instant) {
        let mut replies = std::mem::take(&mut self.replies);
        replies.extend(self.membership.take_replies());
        *self = Self { is_changed: true, replies, ..Self::new(self.name.clone(), None, now) };
    }

    /// Deletes it if nothing would be lost.
    pub fn expire(&mut self, now: Instant) {
        if self.is_vacant() && self.is_stored {
            self.delete(now);
        }
    }

    pub fn take_change(&mut self) -> Option<Change> {
        if let Some(settled) = self.membership.take_unsaved() {
            self.settled = settled;
            self.is_stored = true;
            self.is_changed = true;
        }
        std::mem::take(&mut self.is_changed).then(|| match self.is_stored {
            true => Change::Save(Saved { copy: self.copy(), settled: self.settled.clone() }),
            false => Change::Remove,
        })
    }

    pub fn take_replies(&mut self) -> impl Iterator<Item = (T, Reply)> + use<T> {
        std::mem::take(&mut self.replies).into_iter().chain(self.membership.take_replies())
    }
}
