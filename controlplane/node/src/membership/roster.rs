//! Which nodes the storage lists, and which of them run. It does no I/O and reads no clock.
//!
//! Gossip forgets a node that has died, and never learns of one that it cannot reach. The storage knows both.

use crate::lock::lock;
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::Mutex,
    time::{Duration, Instant, SystemTime},
};
use tailcast_api::NodeAccess;
use tailcast_proto::Name;

/// A node runs if its proof has changed within this time.
const RUNNING_FOR: Duration = Duration::from_millis(2500);
/// A node that starts has joined or given up within this time.
const STARTING_FOR: Duration = Duration::from_secs(15);

/// One run of a node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RunId {
    pub name: Name,
    pub instance: u64,
}

impl From<&NodeAccess> for RunId {
    fn from(node: &NodeAccess) -> Self {
        Self { name: node.name.clone(), instance: node.instance }
    }
}

/// What the storage says of a run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub server: SocketAddr,
    /// A digest of the certificate in the node's data directory.
    pub identity: String,
    /// It advertises other addresses than it binds, so its datagrams may come from yet others.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_advertised: bool,
}

impl From<&NodeAccess> for Entry {
    fn from(node: &NodeAccess) -> Self {
        Self {
            server: node.server,
            identity: identity_of(&node.certificate),
            is_advertised: node.bound.is_some(),
        }
    }
}

fn identity_of(certificate: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, certificate);
    digest.as_ref()[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// One look at a run's files.
#[derive(Clone, Default)]
pub struct Sighting {
    /// A node of an earlier release leaves none.
    pub entry: Option<Entry>,
    /// When its proof was last touched, by the clock of its host. Only a change of this means anything.
    pub touched: Option<SystemTime>,
}

struct Run {
    last: Sighting,
    listed_at: Instant,
    changed_at: Option<Instant>,
    was_member: bool,
}

impl Run {
    fn is_running(&self, now: Instant) -> bool {
        self.changed_at.is_some_and(|at| now.saturating_duration_since(at) < RUNNING_FOR)
    }

    fn is_starting(&self, now: Instant) -> bool {
        !self.was_member
            && self.is_running(now)
            && now.saturating_duration_since(self.listed_at) < STARTING_FOR
    }
}

/// A node that the storage lists and that is no member.
#[derive(Clone, Debug, PartialEq)]
pub struct Absent {
    pub name: Name,
    pub server: SocketAddr,
    /// It still touches its proof, so it is gossip that fails.
    pub is_running: bool,
}

/// Gossip uses the UDP port below a node's admin API, since its loops take that one and those above.
pub fn gossip_beside(server: SocketAddr) -> SocketAddr {
    SocketAddr::new(server.ip(), server.port().saturating_sub(1))
}

pub fn unheard(name: &Name, server: impl std::fmt::Display) -> String {
    format!(
        "node {name} at {server} runs on this storage, but its gossip does not arrive; let UDP pass between the nodes on the port below `listen`, give `listen`, or behind NAT `advertise`, an address that the others can reach, and give all nodes a `credential` or none"
    )
}

impl Absent {
    pub fn problem(&self) -> String {
        let Self { name, server, .. } = self;
        match self.is_running {
            true => unheard(name, server),
            false => format!(
                "node {name} at {server} is dead; start it, or run `tailcast node remove {name}` if it is gone for good"
            ),
        }
    }
}

#[derive(Default)]
struct State {
    /// All but our own. `None` before the first look.
    runs: Option<BTreeMap<RunId, Run>>,
    members: BTreeMap<RunId, Entry>,
}

impl State {
    fn runs(&self) -> impl Iterator<Item = (&RunId, &Run)> {
        self.runs.iter().flatten()
    }
}

#[derive(Default)]
pub struct Roster(Mutex<State>);

impl Roster {
    pub fn set_members(&self, members: &[NodeAccess]) {
        let state = &mut *lock(&self.0);
        if state.members.keys().map(|id| id.instance).eq(members.iter().map(|node| node.instance)) {
            return;
        }
        state.members = members.iter().map(|node| (node.into(), node.into())).collect();
        for (_, run) in state.runs.iter_mut().flatten().filter(|(id, _)| state.members.contains_key(id)) {
            run.was_member = true;
            run.changed_at = None;
            run.last.touched = None;
        }
    }

    pub fn members(&self) -> BTreeMap<RunId, Entry> {
        lock(&self.0).members.clone()
    }

    /// The entry that was read before. An entry never changes.
    pub fn entry(&self, id: &RunId) -> Option<Entry> {
        lock(&self.0).runs.as_ref()?.get(id)?.last.entry.clone()
    }

    /// Takes all the other runs that the storage lists now.
    pub fn see(&self, sightings: BTreeMap<RunId, Sighting>, now: Instant) {
        let state = &mut *lock(&self.0);
        let is_first_look = state.runs.is_none();
        let mut before = state.runs.take().unwrap_or_default();
        let follow = |(id, sighting): (RunId, Sighting)| {
            let is_member = state.members.contains_key(&id);
            let mut run = before.remove(&id).unwrap_or(Run {
                last: Sighting::default(),
                listed_at: now,
                changed_at: (!is_first_look && !is_member).then_some(now),
                was_member: false,
            });
            if run.last.touched.zip(sighting.touched).is_some_and(|(old, new)| old != new) {
                run.changed_at = Some(now);
            }
            run.was_member |= is_member;
            run.last = sighting;
            (id, run)
        };
        state.runs = Some(sightings.into_iter().map(follow).collect());
    }

    pub fn forget(&self, name: &Name) {
        lock(&self.0).runs.iter_mut().for_each(|runs| runs.retain(|id, _| id.name != *name));
    }

    /// Every other run, with its entry.
    pub fn runs(&self) -> Vec<(RunId, Option<Entry>)> {
        lock(&self.0).runs().map(|(id, run)| (id.clone(), run.last.entry.clone())).collect()
    }

    /// The runs that are under way and are no members, each with its server.
    pub fn unmet(&self, now: Instant) -> Vec<(RunId, SocketAddr)> {
        let state = lock(&self.0);
        let unmet = state.runs().filter(|(id, run)| run.is_running(now) && !state.members.contains_key(id));
        unmet.filter_map(|(id, run)| Some((id.clone(), run.last.entry.as_ref()?.server))).collect()
    }

    /// By name.
    pub fn absent(&self, now: Instant) -> Vec<Absent> {
        let state = lock(&self.0);
        let mut absent = BTreeMap::new();
        for (id, run) in state.runs().filter(|(id, _)| !state.members.contains_key(id)) {
            if let Some(entry) = &run.last.entry
                && !run.is_starting(now)
                && state.members.keys().all(|member| member.name != id.name)
                && (run.is_running(now) || !absent.contains_key(&id.name))
            {
                let name = id.name.clone();
                absent
                    .insert(&id.name, Absent { name, server: entry.server, is_running: run.is_running(now) });
            }
        }
        absent.into_values().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    fn sighting(touched: u64) -> BTreeMap<RunId, Sighting> {
        let touched = Some(SystemTime::UNIX_EPOCH + Duration::from_secs(touched));
        [((&node(2)).into(), Sighting { entry: Some((&node(2)).into()), touched })].into()
    }

    #[test]
    fn a_node_that_runs_and_never_joins_is_absent_once_it_has_had_time_to_start() {
        let (roster, start) = (Roster::default(), Instant::now());
        roster.see(BTreeMap::new(), start);
        roster.see(sighting(1), start);
        assert_eq!((roster.absent(start).len(), roster.unmet(start).len()), (0, 1));
        let later = start + STARTING_FOR;
        roster.see(sighting(2), later);
        assert!(roster.absent(later)[0].is_running);
        assert!(!roster.absent(later + RUNNING_FOR)[0].is_running);
    }

    #[test]
    fn a_member_is_dead_as_soon_as_it_leaves() {
        let (roster, now) = (Roster::default(), Instant::now());
        (1..3).for_each(|touched| roster.see(sighting(touched), now));
        roster.set_members(&[node(1), node(2)]);
        assert!(roster.absent(now).is_empty());
        roster.set_members(&[node(1)]);
        roster.see(sighting(3), now);
        assert!(!roster.absent(now)[0].is_running);
    }
}
