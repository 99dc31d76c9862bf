//! The calls that a group's coordinator takes, from native members, from the Kafka listener and from the command line.
//!
//! They follow Kafka's classic group protocol: members join, the leader among them shares out the shards, and all
//! fetch their share. So members of both kinds can be in one group.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use tailcast_proto::{Name, StreamId};

pub const MAX_GROUP_NAME_BYTES: usize = 1000;
/// Of the text that a Kafka client may commit with a position.
pub const MAX_NOTE_BYTES: usize = 4096;

/// Bytes that the coordinator keeps and passes on for its members.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Blob(pub Vec<u8>);

impl From<Blob> for String {
    fn from(blob: Blob) -> Self {
        BASE64_STANDARD.encode(blob.0)
    }
}

impl TryFrom<String> for Blob {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        BASE64_STANDARD.decode(text).map(Self)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberId {
    /// Given by the coordinator. It is empty until then.
    pub id: String,
    /// A static member keeps this through restarts, and with it its shards.
    pub instance: Option<String>,
}

/// Who calls, and in which round of assignment it believes the group to be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller {
    pub member: MemberId,
    pub round: i32,
}

/// A way to share out the shards that a member supports, and what the leader needs to know of the member for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protocol {
    pub name: String,
    pub subscription: Blob,
}

/// It is answered once every member has joined.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Join {
    pub member: MemberId,
    pub client: String,
    pub host: String,
    pub session_timeout_ms: u32,
    pub rebalance_timeout_ms: u32,
    pub protocol_type: String,
    /// The most wanted first.
    pub protocols: Vec<Protocol>,
    /// A new member is first told its id, so that a repeated call adds no second member.
    pub wants_id_first: bool,
    /// A static leader that comes back can be told that it leads, and need not assign.
    pub can_skip_assignment: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Joined {
    /// Join again with this id.
    Id(String),
    Round(Round),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Round {
    pub number: i32,
    pub member: String,
    pub leader: String,
    pub protocol_type: String,
    pub protocol: String,
    /// Only the leader gets them, with their subscriptions.
    pub members: Vec<(MemberId, Blob)>,
    pub skips_assignment: bool,
}

/// It is answered once the leader has given the assignments, and they are durable.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sync {
    pub caller: Caller,
    /// The protocol's type and name, if the caller wants them checked.
    pub protocol_type: Option<String>,
    pub protocol: Option<String>,
    /// From the leader, by the members' ids.
    pub assignments: Vec<(String, Blob)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Synced {
    pub protocol_type: String,
    pub protocol: String,
    pub assignment: Blob,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    pub caller: Caller,
    /// It is answered only when a rebalance begins, or the request's wait ends.
    pub is_held: bool,
}

/// It is answered with a result for each member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Leave(pub Vec<MemberId>);

/// The record with which a group goes on in a shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupPosition {
    pub stream: Name,
    pub shard: u32,
    pub sequence: u64,
    /// The stream's generation in which the record before it was written, if the member knows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generation: Option<u32>,
    /// These two are a Kafka client's, and are only given back. Some clients commit an epoch that is not their records'.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub leader_epoch: Option<u32>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub note: String,
}

impl GroupPosition {
    pub fn new(stream: Name, shard: u32, sequence: u64) -> Self {
        Self { stream, shard, sequence, generation: None, leader_epoch: None, note: String::new() }
    }
}

/// It is answered once the positions are durable.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    /// One who is no member may commit only while the group has none.
    pub caller: Option<Caller>,
    pub positions: Vec<GroupPosition>,
    /// Shards that are to have no position.
    pub cleared: Vec<(Name, u32)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FetchPositions;

/// Drops positions. It is answered with the streams that members still read, whose positions stay.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeletePositions(pub Vec<(Name, u32)>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Describe;

/// The group's name does not count.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct List;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delete;

/// Takes up the positions that the group has committed in another cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Move {
    pub from: Name,
    pub is_dry_run: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Moved {
    pub positions: Vec<GroupPosition>,
    /// The positions that the group had here.
    pub replaced: Vec<GroupPosition>,
    /// The streams that it reads there, and that this cluster does not hold.
    pub left_out: BTreeSet<Name>,
    /// When the group last committed there.
    pub committed_ms: u64,
    /// The members that the group still has there. `None` if that cluster gave no answer, so that the positions are
    /// those that it had last copied here.
    pub members_there: Option<usize>,
}

/// A position as it is stored and copied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredPosition {
    #[serde(flatten)]
    pub position: GroupPosition,
    /// A position is void once its stream has been deleted.
    pub id: StreamId,
    /// The stream's generation at the commit.
    pub committed_in: u32,
    /// And its incarnation in the group's cluster.
    pub incarnation: u64,
}

/// A group's positions, on their way to another cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupCopy {
    pub group: String,
    /// It rises with every commit.
    pub committed_ms: u64,
    /// None at all, if the group has been deleted.
    pub positions: Vec<StoredPosition>,
}

/// From the coordinator of another cluster. The group's name does not count.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoreCopies {
    pub from: Name,
    pub copies: Vec<GroupCopy>,
}

/// From a cluster that the group moves to. It is answered with the positions and the number of members.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Export;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GroupState {
    #[default]
    Empty,
    /// It waits for its members to join.
    Joining,
    /// It waits for the leader's assignments.
    Assigning,
    Stable,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberDescription {
    pub member: MemberId,
    pub client: String,
    pub host: String,
    /// These two are empty unless the group is stable.
    pub subscription: Blob,
    pub assignment: Blob,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    pub state: GroupState,
    pub protocol_type: String,
    pub protocol: String,
    pub members: Vec<MemberDescription>,
    pub positions: Vec<GroupPosition>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub name: String,
    pub state: GroupState,
    pub protocol_type: String,
    pub members: usize,
    pub positions: Vec<GroupPosition>,
}

/// A group as `GET /v1/groups` lists it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupStatus {
    pub name: String,
    pub state: GroupState,
    pub members: usize,
    /// By stream: the records after its positions, in the shards where it has one.
    pub lag_records: BTreeMap<Name, u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum GroupErrorKind {
    /// Trying again may help.
    Unavailable,
    /// The request's wait has ended. A call that is repeated goes on waiting.
    StillWaiting,
    Denied,
    InvalidName,
    InvalidTimeout,
    UnknownGroup,
    UnknownStream,
    UnknownMember,
    /// The caller's round is over.
    StaleRound,
    Rebalancing,
    /// Another member has taken the caller's instance id.
    Fenced,
    /// The caller has no protocol in common with the members.
    InconsistentProtocol,
    HasMembers,
    TooLarge,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{text}")]
pub struct GroupError {
    pub kind: GroupErrorKind,
    pub text: String,
}

impl GroupErrorKind {
    pub fn because(self, text: impl ToString) -> GroupError {
        GroupError { kind: self, text: text.to_string() }
    }
}

/// The body of `POST /v1/groups`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupRequest {
    pub group: String,
    pub call: AnyCall,
    /// How long the coordinator may hold the answer back.
    pub wait_ms: u64,
    /// Set by a node that passes a call on to the coordinator.
    pub forwarded_for: Option<Scope>,
}

impl GroupRequest {
    /// What the audit log says of it, if it changes a group and does not come from a member. One that a node has
    /// passed on is in that node's log.
    pub fn change(&self) -> Option<String> {
        let verb = match &self.call {
            _ if self.forwarded_for.is_some() => return None,
            AnyCall::Commit(Commit { caller: None, .. }) => "set the positions of",
            AnyCall::DeletePositions(_) => "delete positions of",
            AnyCall::Delete(_) => "delete",
            AnyCall::Move(Move { is_dry_run: false, .. }) => "move",
            _ => return None,
        };
        Some(format!("{verb} group {:?}", self.group))
    }
}

/// The streams that a caller may consume. It may use a group only if that has no other.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scope(Vec<String>);

impl Scope {
    pub fn all() -> Self {
        Self(vec!["*".into()])
    }

    pub fn of(holder: &tailcast_trust::Holder) -> Self {
        Self(holder.consumable().map(|pattern| pattern.to_string()).collect())
    }

    pub fn covers(&self, stream: &Name) -> bool {
        self.0.iter().any(|pattern| tailcast_trust::Pattern::text_covers(pattern, stream))
    }
}

/// A call, and the type of its answer.
pub trait Call: Into<AnyCall> {
    type Reply;

    fn reply(any: AnyReply) -> Result<Self::Reply, GroupError>;
}

macro_rules! calls {
    ($($call:ident -> $reply:ty,)*) => {
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub enum AnyCall {
            $($call($call),)*
        }

        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub enum AnyReply {
            $($call($reply),)*
        }

        $(impl From<$call> for AnyCall {
            fn from(call: $call) -> Self {
                Self::$call(call)
            }
        }

        impl Call for $call {
            type Reply = $reply;

            fn reply(any: AnyReply) -> Result<$reply, GroupError> {
                match any {
                    AnyReply::$call(reply) => Ok(reply),
                    _ => Err(GroupErrorKind::Unavailable.because("the coordinator has answered another call")),
                }
            }
        })*
    };
}

calls! {
    Join -> Joined,
    Sync -> Synced,
    Heartbeat -> (),
    Leave -> Vec<Result<(), GroupError>>,
    Commit -> (),
    FetchPositions -> Vec<GroupPosition>,
    DeletePositions -> Vec<Name>,
    Describe -> Description,
    List -> Vec<Summary>,
    Delete -> (),
    Move -> Moved,
    StoreCopies -> (),
    Export -> (GroupCopy, usize),
}
