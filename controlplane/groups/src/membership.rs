//! The members of one group, and their rebalances. It does no I/O and reads no clock.
//!
//! A rebalance has two steps. In the first every member joins again, and learns the number of the new round. In the
//! second the leader gives each member's assignment, and each fetches its own.

use crate::member::{Member, Profile};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    time::{Duration, Instant},
};
use tailcast_api::group::{
    AnyReply, Caller, Description, GroupError, GroupErrorKind as Kind, GroupState, Heartbeat, Join, Joined,
    MemberId, Round, Sync, Synced,
};
use tailcast_proto::Name;

const SESSION_TIMEOUTS_MS: RangeInclusive<u32> = 1_000..=1_800_000;
const MAX_MEMBERS: usize = 5_000;
/// Of all the members' subscriptions together, and again of their assignments.
const MAX_BYTES: usize = 16 << 20;
const MAX_PROTOCOLS: usize = 32;
/// The first rebalance waits this long, so that members who start together need only one.
const FIRST_WAIT: Duration = Duration::from_millis(200);
const MAX_ID_PREFIX_CHARS: usize = 100;

pub type Reply = Result<AnyReply, GroupError>;

/// The last round whose assignments were given.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Settled {
    round: i32,
    protocol_type: String,
    protocol: String,
    leader: String,
    members: Vec<Profile>,
}

/// A `T` stands for a call that has not been answered.
pub struct Membership<T> {
    state: GroupState,
    round: i32,
    protocol_type: String,
    protocol: String,
    leader: String,
    members: BTreeMap<String, Member<T>>,
    /// Ids that have been given out and not used yet, and when each lapses.
    promised: BTreeMap<String, Instant>,
    /// When the present step of a rebalance goes on without those who are late.
    deadline: Option<Instant>,
    not_before: Instant,
    /// Nothing is due before this.
    check_at: Option<Instant>,
    unsaved: Option<Settled>,
    replies: Vec<(T, Reply)>,
}

fn rebalancing() -> GroupError {
    Kind::Rebalancing.because("the group is sharing out its shards anew")
}

fn unknown_member() -> GroupError {
    Kind::UnknownMember.because("the group has gone on without this member, which was silent for too long")
}

fn fenced() -> GroupError {
    Kind::Fenced.because("another member has joined with the same instance id; give each member its own")
}

fn new_id(join: &Join) -> String {
    let prefix = join.member.instance.as_ref().unwrap_or(&join.client).chars().take(MAX_ID_PREFIX_CHARS);
    format!("{}-{:032x}", String::from_iter(prefix), fastrand::u128(..))
}

impl<T> Membership<T> {
    /// Each member gets a whole session to call.
    pub fn new(settled: Settled, now: Instant) -> Self {
        let Settled { round, protocol_type, protocol, leader, members } = settled;
        Self {
            state: if members.is_empty() { GroupState::Empty } else { GroupState::Stable },
            round,
            protocol_type,
            protocol,
            leader,
            members: members.into_iter().map(|it| (it.member.id.clone(), Member::new(it, now))).collect(),
            promised: BTreeMap::new(),
            deadline: None,
            not_before: now,
            check_at: Some(now),
            unsaved: None,
            replies: Vec::new(),
        }
    }

    pub fn count(&self) -> usize {
        self.members.len()
    }

    pub fn is_vacant(&self) -> bool {
        self.members.is_empty() && self.promised.is_empty()
    }

    pub fn state(&self) -> GroupState {
        self.state
    }

    pub fn protocol_type(&self) -> &str {
        &self.protocol_type
    }

    /// Those that the members read. They may repeat.
    pub fn streams(&self) -> impl Iterator<Item = &Name> {
        self.members.values().flat_map(|member| &member.profile.streams)
    }

    /// Without positions.
    pub fn describe(&self) -> Description {
        let protocol = (self.state == GroupState::Stable).then_some(self.protocol.as_str());
        Description {
            state: self.state,
            protocol_type: self.protocol_type.clone(),
            protocol: protocol.unwrap_or_default().into(),
            members: self.members.values().map(|member| member.profile.describe(protocol)).collect(),
            positions: Vec::new(),
        }
    }

    /// When to call `advance` at the latest.
    pub fn check_at(&self) -> Option<Instant> {
        self.check_at
    }

    /// What must be durable before the replies are sent.
    pub fn take_unsaved(&mut self) -> Option<Settled> {
        self.unsaved.take()
    }

    pub fn take_replies(&mut self) -> Vec<(T, Reply)> {
        std::mem::take(&mut self.replies)
    }

    fn member(&mut self, MemberId { id, instance }: &MemberId) -> Result<&mut Member<T>, GroupError> {
        if instance.is_some()
            && self.members.get(id).is_none_or(|known| known.profile.member.instance != *instance)
        {
            return Err(if self.id_of(instance).is_some() { fenced() } else { unknown_member() });
        }
        self.members.get_mut(id).ok_or_else(unknown_member)
    }

    fn id_of(&self, instance: &Option<String>) -> Option<String> {
        let mut members = self.members.iter().filter(|_| instance.is_some());
        members.find(|(_, member)| member.profile.member.instance == *instance).map(|(id, _)| id.clone())
    }

    /// The caller, if it is a member of the present round. It counts as heard from.
    fn caller(&mut self, caller: &Caller, now: Instant) -> Result<&mut Member<T>, GroupError> {
        let round = self.round;
        let member = self.member(&caller.member)?;
        if caller.round != round {
            return Err(Kind::StaleRound.because("the group has shared out its shards anew"));
        }
        member.hear(now);
        Ok(member)
    }

    pub fn join(&mut self, call: T, join: Join, now: Instant) {
        let MemberId { id, instance } = join.member.clone();
        let replaced = self.id_of(&instance).filter(|_| id.is_empty());
        let is_promised = instance.is_none() && self.promised.remove(&id).is_some();
        let known = if id.is_empty() || is_promised { Ok(()) } else { self.member(&join.member).map(drop) };
        if let Err(error) = self.check_join(&join, replaced.as_ref().unwrap_or(&id)).and(known) {
            return self.replies.push((call, Err(error)));
        }
        self.check_at = Some(now);
        match replaced {
            Some(old) => self.replace(call, &old, join, now),
            None if id.is_empty() && instance.is_none() && join.wants_id_first => {
                let id = new_id(&join);
                self.promised.insert(id.clone(), now + Duration::from_millis(join.session_timeout_ms.into()));
                self.replies.push((call, Ok(AnyReply::Join(Joined::Id(id)))));
            }
            None if id.is_empty() => self.await_round(call, new_id(&join), join, now),
            None if self.is_unchanged(&id, &join) => self.answer_join(call, &id, now),
            None => self.await_round(call, id, join, now),
        }
    }

    /// `id` is that of the member whose place the caller takes.
    fn check_join(&self, join: &Join, id: &str) -> Result<(), GroupError> {
        if !SESSION_TIMEOUTS_MS.contains(&join.session_timeout_ms) {
            return Err(Kind::InvalidTimeout.because("a session timeout must lie between 1 s and 30 minutes"));
        }
        let others =
            || self.members.iter().filter(|(other, _)| *other != id).map(|(_, member)| &member.profile);
        let bytes = join.protocol_type.len()
            + Profile::new(String::new(), join.clone()).bytes()
            + others().map(Profile::bytes).sum::<usize>();
        if others().count() + self.promised.len() >= MAX_MEMBERS
            || bytes > MAX_BYTES
            || join.protocols.len() > MAX_PROTOCOLS
        {
            return Err(Kind::TooLarge.because(format!(
                "a group has {MAX_MEMBERS} members at most, with {MAX_PROTOCOLS} assignors each and {} MiB of \
                 subscriptions in all; split it",
                MAX_BYTES >> 20
            )));
        }
        let is_common = |name: &str| others().all(|other| other.subscription(name).is_some());
        let is_of_type = join.protocol_type == self.protocol_type || others().next().is_none();
        if !is_of_type
            || join.protocol_type.is_empty()
            || !join.protocols.iter().any(|it| is_common(&it.name))
        {
            let theirs = others()
                .take(1)
                .flat_map(|it| &it.protocols)
                .map(|it| &it.name)
                .filter(|name| is_common(name));
            let ours: Vec<_> = join.protocols.iter().map(|it| &it.name).collect();
            return Err(Kind::InconsistentProtocol.because(format!(
                "the group's members offer the assignors {:?}, and this one {ours:?}; give them all one of the same \
                 name, or use another group",
                theirs.collect::<Vec<_>>()
            )));
        }
        Ok(())
    }

    /// Whether a member only asks again for the round that it is in. A leader joins again to have shards reassigned.
    fn is_unchanged(&self, id: &str, join: &Join) -> bool {
        let may_stay =
            self.state == GroupState::Assigning || (self.state == GroupState::Stable && id != self.leader);
        may_stay && self.members.get(id).is_some_and(|member| member.profile.protocols == join.protocols)
    }

    /// A static member has restarted. It keeps its shards, unless it now wants others.
    fn replace(&mut self, call: T, old_id: &str, join: Join, now: Instant) {
        let id = new_id(&join);
        let Some(old) = self.remove(old_id, &fenced()) else { return };
        let was_leader = self.leader == old_id;
        if was_leader {
            self.leader.clone_from(&id);
        }
        let mut profile = Profile::new(id.clone(), join.clone());
        let may_stay = profile.streams == old.streams && join.protocol_type == self.protocol_type;
        profile.assignment = old.assignment;
        self.members.insert(id.clone(), Member::new(profile, now));
        if !(may_stay && self.state == GroupState::Stable && self.elect_protocol() == self.protocol) {
            return self.await_round(call, id, join, now);
        }
        self.settle();
        let round = match self.round_for(&id) {
            round if join.can_skip_assignment => Round { skips_assignment: was_leader, ..round },
            // Told that it leads, it would assign, and nothing would come of that.
            round if was_leader => Round { leader: old_id.into(), members: Vec::new(), ..round },
            round => round,
        };
        self.replies.push((call, Ok(AnyReply::Join(Joined::Round(round)))));
    }

    fn await_round(&mut self, call: T, id: String, join: Join, now: Instant) {
        self.protocol_type.clone_from(&join.protocol_type);
        self.remove(&id, &rebalancing());
        let mut member = Member::new(Profile::new(id.clone(), join), now);
        member.joining = Some(call);
        self.members.insert(id, member);
        self.begin_rebalance(now);
    }

    fn remove(&mut self, id: &str, why: &GroupError) -> Option<Profile> {
        let member = self.members.remove(id)?;
        let profile = member.profile.clone();
        self.replies.extend(member.into_calls().map(|call| (call, Err(why.clone()))));
        Some(profile)
    }

    fn begin_rebalance(&mut self, now: Instant) {
        self.check_at = Some(now);
        match std::mem::replace(&mut self.state, GroupState::Joining) {
            GroupState::Joining => return,
            GroupState::Empty => self.not_before = now + FIRST_WAIT,
            GroupState::Assigning | GroupState::Stable => {}
        }
        self.extend_deadline(now);
        for member in self.members.values_mut() {
            if member.syncing.is_some() {
                member.hear(now);
            }
            let calls = [member.syncing.take(), member.heartbeat.take()].into_iter().flatten();
            self.replies.extend(calls.map(|call| (call, Err(rebalancing()))));
        }
    }

    fn extend_deadline(&mut self, now: Instant) {
        let longest = self.members.values().map(|member| member.profile.rebalance_timeout()).max();
        self.deadline = Some(now + longest.unwrap_or_default().max(FIRST_WAIT));
    }

    /// Drops the members that are silent or late, and ends the first step of a rebalance if that is due.
    pub fn advance(&mut self, now: Instant) {
        if self.check_at.is_none_or(|at| now < at) {
            return;
        }
        self.promised.retain(|_, lapses| now < *lapses);
        let is_overdue = self.deadline.take_if(|deadline| *deadline <= now).is_some();
        let is_late = |member: &Member<T>| match self.state {
            // A static member may be restarting, and has until its session ends.
            GroupState::Joining => member.joining.is_none() && member.profile.member.instance.is_none(),
            _ => member.owes_sync,
        };
        let is_gone = |member: &Member<T>| {
            member.expiry().is_some_and(|at| at <= now) || (is_overdue && is_late(member))
        };
        let gone: Vec<String> =
            self.members.iter().filter(|(_, it)| is_gone(it)).map(|(id, _)| id.clone()).collect();
        let is_join_overdue = is_overdue && self.state == GroupState::Joining;
        for id in gone {
            self.remove(&id, &unknown_member());
            self.begin_rebalance(now);
        }
        let have_all_joined =
            self.promised.is_empty() && self.members.values().all(|it| it.joining.is_some());
        let is_due =
            self.members.is_empty() || is_join_overdue || (have_all_joined && now >= self.not_before);
        if self.state == GroupState::Joining && is_due {
            self.begin_round(now);
        }
        let expiries =
            self.members.values().filter_map(Member::expiry).chain(self.promised.values().copied());
        self.check_at =
            expiries.chain(self.deadline).chain(Some(self.not_before).filter(|at| now < *at)).min();
    }

    fn begin_round(&mut self, now: Instant) {
        let joined: Vec<String> =
            self.members.iter().filter(|(_, it)| it.joining.is_some()).map(|(id, _)| id.clone()).collect();
        self.extend_deadline(now);
        if joined.is_empty() && !self.members.is_empty() {
            return;
        }
        self.round = self.round.checked_add(1).unwrap_or(1);
        self.protocol = self.elect_protocol();
        if !joined.contains(&self.leader) {
            self.leader = joined.first().cloned().unwrap_or_default();
        }
        if joined.is_empty() {
            self.state = GroupState::Empty;
            self.deadline = None;
            return self.settle();
        }
        self.state = GroupState::Assigning;
        for id in joined {
            let Some(member) = self.members.get_mut(&id) else { continue };
            member.owes_sync = true;
            member.joining.take().into_iter().for_each(|call| self.answer_join(call, &id, now));
        }
    }

    /// Each member votes for the first of its protocols that all have.
    fn elect_protocol(&self) -> String {
        let profiles = || self.members.values().map(|member| &member.profile);
        let offered =
            profiles().next().into_iter().flat_map(|first| &first.protocols).map(|it| it.name.as_str());
        let common: Vec<&str> =
            offered.filter(|name| profiles().all(|it| it.subscription(name).is_some())).collect();
        let votes = |name: &&str| {
            let choices =
                profiles().filter_map(|it| it.protocols.iter().find(|it| common.contains(&it.name.as_str())));
            choices.filter(|choice| choice.name == *name).count()
        };
        common.iter().rev().copied().max_by_key(votes).unwrap_or_default().into()
    }

    fn round_for(&self, id: &str) -> Round {
        let profiles = self.members.values().map(|member| &member.profile).filter(|_| id == self.leader);
        let subscription = |it: &Profile| it.subscription(&self.protocol).cloned().unwrap_or_default();
        Round {
            number: self.round,
            member: id.into(),
            leader: self.leader.clone(),
            protocol_type: self.protocol_type.clone(),
            protocol: self.protocol.clone(),
            members: profiles.map(|it| (it.member.clone(), subscription(it))).collect(),
            skips_assignment: false,
        }
    }

    fn answer_join(&mut self, call: T, id: &str, now: Instant) {
        self.members.get_mut(id).into_iter().for_each(|member| member.hear(now));
        self.replies.push((call, Ok(AnyReply::Join(Joined::Round(self.round_for(id))))));
    }

    fn settle(&mut self) {
        self.unsaved = Some(Settled {
            round: self.round,
            protocol_type: self.protocol_type.clone(),
            protocol: self.protocol.clone(),
            leader: self.leader.clone(),
            members: self.members.values().map(|member| member.profile.clone()).collect(),
        });
    }

    pub fn sync(&mut self, call: T, sync: Sync, now: Instant) {
        let differs =
            |theirs: &Option<String>, ours: &str| theirs.as_ref().is_some_and(|theirs| theirs != ours);
        let refusal = if differs(&sync.protocol_type, &self.protocol_type)
            || differs(&sync.protocol, &self.protocol)
        {
            Some(Kind::InconsistentProtocol.because("the group has chosen another assignor"))
        } else if sync.assignments.iter().map(|(_, assignment)| assignment.0.len()).sum::<usize>() > MAX_BYTES
        {
            Some(
                Kind::TooLarge
                    .because(format!("the assignments are over {} MiB; split the group", MAX_BYTES >> 20)),
            )
        } else {
            (self.state == GroupState::Joining).then(rebalancing)
        };
        match self.caller(&sync.caller, now).and_then(|member| refusal.map_or(Ok(member), Err)) {
            Err(error) => return self.replies.push((call, Err(error))),
            Ok(member) => {
                member.owes_sync = false;
                let earlier = member.syncing.replace(call);
                self.replies.extend(earlier.map(|call| (call, Err(rebalancing()))));
            }
        }
        if self.state == GroupState::Assigning && sync.caller.member.id == self.leader {
            let mut assignments: BTreeMap<_, _> = sync.assignments.into_iter().collect();
            for (id, member) in &mut self.members {
                member.profile.assignment = assignments.remove(id).unwrap_or_default();
            }
            self.state = GroupState::Stable;
            self.settle();
        }
        if self.state == GroupState::Stable {
            self.answer_syncs(now);
        }
    }

    fn answer_syncs(&mut self, now: Instant) {
        self.check_at = Some(now);
        for member in self.members.values_mut() {
            let Some(call) = member.syncing.take() else { continue };
            member.hear(now);
            let synced = Synced {
                protocol_type: self.protocol_type.clone(),
                protocol: self.protocol.clone(),
                assignment: member.profile.assignment.clone(),
            };
            self.replies.push((call, Ok(AnyReply::Sync(synced))));
        }
    }

    pub fn heartbeat(&mut self, call: T, heartbeat: &Heartbeat, now: Instant) {
        let is_joining = self.state == GroupState::Joining;
        let reply = match self.caller(&heartbeat.caller, now) {
            Err(error) => Some((call, Err(error))),
            Ok(_) if is_joining => Some((call, Err(rebalancing()))),
            Ok(member) => {
                let answered = if heartbeat.is_held { member.heartbeat.replace(call) } else { Some(call) };
                answered.map(|call| (call, Ok(AnyReply::Heartbeat(()))))
            }
        };
        self.replies.extend(reply);
    }

    /// An operator may name a static member by its instance id alone.
    pub fn leave(&mut self, member: &MemberId, now: Instant) -> Result<(), GroupError> {
        if self.promised.remove(&member.id).is_some() {
            self.check_at = Some(now);
            return Ok(());
        }
        let id = match self.id_of(&member.instance).filter(|_| member.id.is_empty()) {
            Some(id) => id,
            None => self.member(member).map(|_| member.id.clone())?,
        };
        self.remove(&id, &unknown_member());
        self.begin_rebalance(now);
        Ok(())
    }

    /// Members commit what they have read while a rebalance waits for them. Once they have all joined, the shards have
    /// no readers until they are assigned.
    pub fn check_commit(&mut self, caller: Option<&Caller>, now: Instant) -> Result<(), GroupError> {
        let Some(caller) = caller else { return self.check_no_members() };
        self.caller(caller, now)?;
        if self.state == GroupState::Assigning { Err(rebalancing()) } else { Ok(()) }
    }

    pub fn check_no_members(&self) -> Result<(), GroupError> {
        match self.members.len() {
            0 => Ok(()),
            count => Err(Kind::HasMembers.because(format!(
                "the group has {count} member{}; stop {} first, and if one has died, wait for its session to end",
                if count == 1 { "" } else { "s" },
                if count == 1 { "it" } else { "them" }
            ))),
        }
    }
}
