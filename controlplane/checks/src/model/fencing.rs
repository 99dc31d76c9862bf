//! Owners take one shard from each other on shared storage, and any may stop between two system calls for as long as
//! it likes. The production code runs on real files: a state is the moves that lead to it, which are played again.
//!
//! Taking the shard is one move, since recovery blocks.

use crate::shard_files::{records, scratch, stored};
use anyhow::Result;
use rustc_hash::FxHasher;
use stateright::{Model, Property};
use std::{
    fs,
    hash::{Hash, Hasher},
    path::Path,
    time::Duration,
};
use tailcast_proto::{
    EpochId, Offset, ProducerId, ShardId, ShardKey, StreamId, Term, Time, frame::Body, message::Append,
};
use tailcast_store::{Appender, Disk, Log, Origin, Rollover, call, recover};

const KEY: ShardKey = ShardKey { stream: StreamId(1), shard: ShardId(0) };

#[derive(Clone, Copy, Debug)]
pub struct Fencing {
    pub owners: usize,
    /// Records that each owner tries to append, one commit each. The first begins a file.
    pub commits: u64,
}

/// All that decides what can happen next.
#[derive(Clone, Default, Hash, PartialEq)]
struct Facts {
    files: u64,
    /// By owner: where it began, and how many moves it has made.
    progress: Vec<(Offset, usize)>,
    is_over: Vec<bool>,
    is_fenced: bool,
    acknowledged: Vec<(u64, Vec<u8>)>,
    has_lost_one: bool,
}

#[derive(Clone, PartialEq)]
pub struct State {
    moves: Vec<usize>,
    facts: Facts,
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.facts.hash(hasher);
    }
}

struct Owner {
    log: Log,
    appender: Appender<Vec<u8>>,
    disk: Disk<()>,
    sent: u64,
}

impl Owner {
    fn take(shard: &Path, number: usize) -> Result<Self> {
        let found = recover(shard, KEY, Origin::Leased(&number.to_string()), Offset::MAX, 0)?;
        let rollover = Rollover { bytes: 1 << 20, age: Duration::MAX };
        let appender = Appender::new(
            KEY,
            rollover,
            found.latest.sequence,
            found.producers,
            (EpochId(number as u64 + 1), Term::default()),
        );
        Ok(Self { log: found.log, appender, disk: Disk::stepped(Default::default()), sent: 0 })
    }

    /// Makes its next system call. Returns whether that ended a commit.
    fn advance(&mut self, number: usize, facts: &mut Facts) -> bool {
        if self.disk.held() == 0 {
            let value = format!("{number}/{}", self.sent).into_bytes();
            let mut body = Vec::new();
            Body::value(&value).put(&mut body);
            let append = Append { first: self.sent, acked: 0, records: body.into() };
            self.appender
                .push(&self.log, value, ProducerId(number as u128), append)
                .expect("the log is whole");
            self.disk
                .push((), self.appender.commit(&mut self.log, Time(number as u64)).expect("a record waits"));
            self.disk.submit();
            self.sent += 1;
        }
        self.disk.step(0, call);
        let Some(((), done)) = self.disk.pop() else { return false };
        facts.is_fenced |= self.appender.committed(&mut self.log, done).is_err_and(|failed| failed.is_fenced);
        if let Some((value, Ok(runs))) = self.appender.next_answer() {
            facts.acknowledged.push((runs[0].sequence.0, value));
        }
        true
    }
}

fn hash_tree(directory: &Path, hasher: &mut FxHasher) -> Result<()> {
    let mut paths = fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort_unstable();
    for path in paths {
        path.file_name().hash(hasher);
        if path.is_dir() { hash_tree(&path, hasher)? } else { fs::read(path)?.hash(hasher) }
    }
    Ok(())
}

impl Fencing {
    fn play(&self, moves: &[usize]) -> Result<Facts> {
        let shard = scratch()?;
        let mut owners = Vec::<Owner>::new();
        let mut facts = Facts::default();
        for &number in moves {
            match owners.get_mut(number) {
                Some(owner) => {
                    let has_ended = owner.advance(number, &mut facts);
                    facts.is_over[number] =
                        has_ended && (owner.sent == self.commits || owner.log.broken().is_some());
                    facts.progress[number].1 += 1;
                }
                None => {
                    owners.push(Owner::take(shard.path(), number)?);
                    facts.progress.push((owners[number].log.end(), 0));
                    facts.is_over.push(false);
                }
            }
        }
        let bytes = stored(shard.path())?;
        let mut hasher = FxHasher::default();
        hash_tree(shard.path(), &mut hasher)?;
        let values = records(&bytes);
        facts.acknowledged.sort_unstable();
        facts.has_lost_one = facts
            .acknowledged
            .iter()
            .any(|(sequence, value)| values.get(*sequence as usize) != Some(&&value[..]));
        Ok(Facts { files: hasher.finish(), ..facts })
    }
}

impl Model for Fencing {
    type State = State;
    /// The owner that moves. Owners take the shard in the order of their numbers.
    type Action = usize;

    fn init_states(&self) -> Vec<State> {
        vec![State { moves: Vec::new(), facts: Facts::default() }]
    }

    fn actions(&self, state: &State, owners: &mut Vec<usize>) {
        let is_over = &state.facts.is_over;
        owners.extend(
            (0..self.owners.min(is_over.len() + 1)).filter(|owner| is_over.get(*owner) != Some(&true)),
        );
    }

    fn next_state(&self, before: &State, owner: usize) -> Option<State> {
        let moves = [&before.moves[..], &[owner]].concat();
        let facts = self.play(&moves).unwrap_or_else(|error| panic!("the moves {moves:?} fail: {error:#}"));
        Some(State { moves, facts })
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("an acknowledged record stays at its sequence", |_, state: &State| {
                !state.facts.has_lost_one
            }),
            Property::always("the last owner stores all of its records", |fencing: &Self, state: &State| {
                let last = format!("{}/", fencing.owners - 1);
                let facts = &state.facts;
                let own = facts.acknowledged.iter().filter(|(_, value)| value.starts_with(last.as_bytes()));
                facts.is_over.get(fencing.owners - 1) != Some(&true) || own.count() as u64 == fencing.commits
            }),
            Property::sometimes("an owner is fenced", |_, state: &State| state.facts.is_fenced),
        ]
    }
}
