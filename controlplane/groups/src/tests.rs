//! Groups on a virtual clock.

use crate::{
    group::{Change, Command, Group, Saved},
    membership::Reply,
};
use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};
use tailcast_api::{
    consumer_protocol::{CONSUMER, subscription},
    group::*,
};
use tailcast_proto::StreamId;

const SESSION: Duration = Duration::from_secs(10);
const REBALANCE: Duration = Duration::from_secs(60);

struct Bench {
    group: Group<u32>,
    saved: Option<Saved>,
    now: Instant,
    calls: u32,
    replies: BTreeMap<u32, Reply>,
}

fn join_of(id: &str, instance: Option<&str>) -> Join {
    Join {
        member: MemberId { id: id.into(), instance: instance.map(Into::into) },
        client: "client".into(),
        host: "host".into(),
        session_timeout_ms: SESSION.as_millis() as u32,
        rebalance_timeout_ms: REBALANCE.as_millis() as u32,
        protocol_type: CONSUMER.into(),
        protocols: vec![Protocol { name: "range".into(), subscription: subscription(["s"].into_iter()) }],
        wants_id_first: false,
        can_skip_assignment: false,
    }
}

fn caller(round: &Round) -> Caller {
    Caller { member: MemberId { id: round.member.clone(), instance: None }, round: round.number }
}

impl Bench {
    fn new() -> Self {
        let now = Instant::now();
        Self {
            group: Group::new("g".into(), None, now),
            saved: None,
            now,
            calls: 0,
            replies: BTreeMap::new(),
        }
    }

    fn send(&mut self, command: Command) -> u32 {
        self.calls += 1;
        self.group.handle(self.calls, command, &Scope::all(), self.now, 1);
        self.pass(Duration::ZERO);
        self.calls
    }

    /// It calls `advance` only when the group has asked for that.
    fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(at) = self.group.check_at().filter(|at| *at <= end) {
            self.now = self.now.max(at);
            self.group.advance(self.now);
        }
        self.now = end;
        if let Some(Change::Save(saved)) = self.group.take_change() {
            self.saved = Some(saved);
        }
        self.replies.extend(self.group.take_replies());
    }

    fn ask(&mut self, command: Command) -> Result<AnyReply, GroupErrorKind> {
        let call = self.send(command);
        self.replies.remove(&call).unwrap().map_err(|error| error.kind)
    }

    fn round(&mut self, call: u32) -> Round {
        let Ok(AnyReply::Join(Joined::Round(round))) = self.replies.remove(&call).unwrap() else { panic!() };
        round
    }

    fn sync(&mut self, round: &Round) -> u32 {
        let assignments =
            round.members.iter().map(|(it, _)| (it.id.clone(), Blob(it.id.clone().into()))).collect();
        self.send(Command::Sync(Sync {
            caller: caller(round),
            protocol_type: None,
            protocol: None,
            assignments,
        }))
    }

    /// The leader comes first.
    fn settle(&mut self, joins: Vec<Join>) -> Vec<Round> {
        let calls: Vec<u32> = joins.into_iter().map(|join| self.send(Command::Join(join))).collect();
        self.pass(Duration::from_secs(1));
        let mut rounds: Vec<Round> = calls.into_iter().map(|call| self.round(call)).collect();
        rounds.sort_by_key(|round| round.member != round.leader);
        let syncs: Vec<u32> = rounds.iter().rev().map(|round| self.sync(round)).collect();
        for (call, round) in syncs.into_iter().zip(rounds.iter().rev()) {
            let synced = Sync::reply(self.replies.remove(&call).unwrap().unwrap()).unwrap();
            assert_eq!(synced.assignment.0, round.member.as_bytes());
        }
        rounds
    }

    fn heartbeat(&mut self, round: &Round) -> Result<(), GroupErrorKind> {
        self.ask(Command::Heartbeat(Heartbeat { caller: caller(round), is_held: false })).map(drop)
    }

    fn commit(&mut self, caller: Option<Caller>, sequence: u64) -> Result<(), GroupErrorKind> {
        let stream = "s".parse().unwrap();
        let position = GroupPosition::new(stream, 0, sequence);
        let positions = vec![StoredPosition { position, id: StreamId(1), committed_in: 0, incarnation: 0 }];
        self.ask(Command::Commit { caller, cleared: Vec::new(), positions }).map(drop)
    }
}

#[test]
fn a_member_commits_while_a_rebalance_waits_for_it_and_not_once_its_round_is_over() {
    let mut bench = Bench::new();
    let first = bench.settle(vec![join_of("", None)]).remove(0);
    assert_eq!(bench.commit(None, 1), Err(GroupErrorKind::HasMembers));
    let held = bench.send(Command::Heartbeat(Heartbeat { caller: caller(&first), is_held: true }));
    assert!(!bench.replies.contains_key(&held));

    let second = bench.send(Command::Join(join_of("", None)));
    assert_eq!(bench.replies.remove(&held).unwrap().unwrap_err().kind, GroupErrorKind::Rebalancing);
    assert_eq!(bench.commit(Some(caller(&first)), 5), Ok(()));
    let again = bench.send(Command::Join(join_of(&first.member, None)));
    let [again, second] = [again, second].map(|call| bench.round(call));
    assert_eq!((again.members.len(), second.members.len(), &second.leader), (2, 0, &first.member));
    assert_eq!(bench.commit(Some(caller(&first)), 6), Err(GroupErrorKind::StaleRound));
    assert_eq!(bench.commit(Some(caller(&again)), 6), Err(GroupErrorKind::Rebalancing));
    assert_eq!(bench.saved.unwrap().copy.positions[0].position.sequence, 5);
}

#[test]
fn the_next_coordinator_keeps_the_live_members_and_drops_the_silent_one() {
    let mut bench = Bench::new();
    let rounds = bench.settle(vec![join_of("", None), join_of("", None)]);
    bench.group = Group::new("g".into(), bench.saved.clone(), bench.now);
    bench.pass(SESSION / 2);
    assert_eq!(bench.heartbeat(&rounds[1]), Ok(()));
    bench.pass(SESSION / 2);
    assert_eq!(bench.heartbeat(&rounds[1]), Err(GroupErrorKind::Rebalancing));
    assert_eq!(bench.heartbeat(&rounds[0]), Err(GroupErrorKind::UnknownMember));
    let alone = bench.settle(vec![join_of(&rounds[1].member, None)]).remove(0);
    assert_eq!((alone.number, &alone.leader), (rounds[0].number + 1, &rounds[1].member));
}

#[test]
fn a_rebalance_goes_on_without_a_member_that_beats_but_never_joins_and_a_leader_that_never_assigns() {
    for joins in [false, true] {
        let mut bench = Bench::new();
        let mut stuck = bench.settle(vec![join_of("", None)]).remove(0);
        let mut call = bench.send(Command::Join(join_of("", None)));
        if joins {
            let again = bench.send(Command::Join(join_of(&stuck.member, None)));
            stuck = bench.round(again);
            let follower = bench.round(call);
            call = bench.sync(&follower);
        }
        for _ in 0..REBALANCE.as_secs() {
            assert!(!bench.replies.contains_key(&call));
            let _ = bench.heartbeat(&stuck);
            bench.pass(Duration::from_secs(1));
        }
        assert_eq!(bench.replies[&call].is_ok(), !joins);
        assert_eq!(bench.heartbeat(&stuck), Err(GroupErrorKind::UnknownMember));
    }
}

#[test]
fn a_static_member_that_restarts_keeps_its_shards_and_fences_its_former_self() {
    let mut bench = Bench::new();
    let rounds = bench.settle(vec![join_of("", Some("a")), join_of("", Some("b"))]);
    let instance = rounds[0].member[..1].to_owned();
    let call = bench.send(Command::Join(join_of("", Some(&instance))));
    let restarted = bench.round(call);
    assert!(restarted.number == rounds[0].number && restarted.leader != restarted.member);
    let call = bench.sync(&restarted);
    let synced = Sync::reply(bench.replies.remove(&call).unwrap().unwrap()).unwrap();
    assert_eq!(synced.assignment.0, rounds[0].member.as_bytes());
    assert_eq!(bench.heartbeat(&rounds[1]), Ok(()));
    let former = MemberId { id: rounds[0].member.clone(), instance: Some(instance) };
    assert_eq!(
        bench.commit(Some(Caller { member: former, round: rounds[0].number }), 1),
        Err(GroupErrorKind::Fenced)
    );
}

#[test]
fn a_member_needs_an_assignor_in_common_and_a_credential_needs_every_stream_of_the_group() {
    let mut bench = Bench::new();
    bench.settle(vec![join_of("", None)]);
    let mut other = join_of("", None);
    other.protocols[0].name = "cooperative-sticky".into();
    assert_eq!(bench.ask(Command::Join(other)).unwrap_err(), GroupErrorKind::InconsistentProtocol);
    let scope: Scope = serde_json::from_str(r#"["t*"]"#).unwrap();
    for command in [Command::Join(join_of("", None)), Command::Export, Command::Describe, Command::Delete] {
        bench.group.handle(0, command, &scope, bench.now, 1);
        assert_eq!(bench.group.take_replies().next().unwrap().1.unwrap_err().kind, GroupErrorKind::Denied);
    }
}

#[test]
fn whatever_members_do_every_call_is_answered_and_the_group_ends_empty() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut bench = Bench::new();
        let mut rounds = vec![Round::default()];
        for _ in 0..200 {
            let round = rounds[rng.usize(rounds.len().saturating_sub(6)..rounds.len())].clone();
            let instance = rng.choice([None, None, Some("a"), Some("b")]).unwrap();
            match rng.u8(..7) {
                0 => {
                    _ = bench
                        .send(Command::Join(Join { wants_id_first: rng.bool(), ..join_of("", instance) }))
                }
                1 | 2 => _ = bench.send(Command::Join(join_of(&round.member, None))),
                3 => _ = bench.sync(&round),
                4 => {
                    _ = bench
                        .send(Command::Heartbeat(Heartbeat { caller: caller(&round), is_held: rng.bool() }))
                }
                5 => _ = bench.send(Command::Leave(vec![caller(&round).member])),
                _ => bench.pass(Duration::from_millis(rng.u64(..8000))),
            }
            for reply in bench.replies.values_mut() {
                if let Ok(AnyReply::Join(Joined::Round(round))) =
                    std::mem::replace(reply, Ok(AnyReply::Commit(())))
                {
                    rounds.push(round);
                }
            }
        }
        bench.pass(10 * REBALANCE);
        assert_eq!(bench.replies.len(), bench.calls as usize, "seed {seed}");
        assert!(bench.group.is_vacant() && bench.group.check_at().is_none(), "seed {seed}");
    }
}
