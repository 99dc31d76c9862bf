//! Three clusters hold one shard whose records need two copies. Any may be promoted, by a handover or by force, while
//! the others have yet to hear of it, and one may be lost. The production rules decide each step.
//!
//! A byte stands for a record, and a cluster is one node whose bytes are synced as they arrive. A forced promotion ends
//! only once it has heard from every cluster that is not lost.

use stateright::{Model, Property};
use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{Hash, Hasher},
    sync::{Arc, LazyLock},
};
use tailcast_api::{Definition, NodeAccess, Owner, ShardHistory, StreamHistory, Tree};
use tailcast_copy::Agreement;
use tailcast_proto::{Epoch, EpochId, History, Mark, Name, Offset, Sequence, StreamId, Term};
use tailcast_schedule::recovery::{PromotionKind, adopt, gather, promote};

const CLUSTERS: usize = 3;
static NAMES: LazyLock<[Name; CLUSTERS]> =
    LazyLock::new(|| ["a", "b", "c"].map(|name| name.parse().expect("a name")));
static NODE: LazyLock<NodeAccess> = LazyLock::new(|| {
    let json = serde_json::json!({
        "name": "n", "server": "127.0.0.1:1", "duty": "active", "roles": [], "instance": 1, "loops": ["127.0.0.1:1"],
        "certificate": [],
    });
    serde_json::from_value(json).expect("a node")
});

#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub struct Promotion {
    pub records: u8,
    pub promotions: u8,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Append(usize),
    /// The first cluster takes a byte from the second.
    Copy(usize, usize),
    /// The first tells the second, a source, how far it has come.
    Confirm(usize, usize),
    /// The first takes the definition of the second.
    Hear(usize, usize),
    Survey(usize, usize),
    Gather(usize),
    HandOver(usize),
    Force(usize),
    Lose(usize),
}

#[derive(Clone, PartialEq)]
struct Cluster {
    stream: Arc<Definition>,
    history: History,
    /// The epoch in which each byte was written.
    bytes: Vec<EpochId>,
    /// Each cluster's answer, and the term that it knew of.
    heard: BTreeMap<usize, (History, Term)>,
}

impl Hash for Cluster {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let recovery = self.stream.local.recovery.as_ref();
        let recovery = recovery.map(|it| (&it.required, it.donors.get(&0).map(|donor| &donor.cluster)));
        (self.stream.term(), recovery, &self.history, &self.bytes, &self.heard).hash(hasher);
    }
}

#[derive(Clone, Hash, PartialEq)]
pub struct State {
    /// `None` once it is lost.
    clusters: [Option<Cluster>; CLUSTERS],
    left: Promotion,
    /// By offset and epoch.
    acknowledged: BTreeSet<(usize, EpochId)>,
    has_set_aside: bool,
    has_diverged: bool,
}

fn mark(offset: Offset) -> Mark {
    Mark { offset, sequence: Sequence(offset.0) }
}

fn answer(history: &History, known_term: Term) -> StreamHistory {
    let shard = ShardHistory {
        epochs: Some(history.epochs.clone()),
        end: history.end,
        whole_end: history.end,
        durable_end: history.end,
        start: Mark::default(),
        latest: mark(history.end),
        acknowledged: Offset(0),
        known_term,
        fork: None,
        owner: Owner { node: 0, loop_index: 0 },
    };
    StreamHistory {
        id: StreamId(1),
        incarnation: 0,
        is_recovering: false,
        nodes: vec![NODE.clone()],
        shards: vec![Some(shard)],
    }
}

impl Cluster {
    fn is_writer(&self, number: usize) -> bool {
        self.stream.is_written_by(&NAMES[number])
    }

    fn write(&mut self, number: usize) {
        let term = self.stream.term();
        let id = EpochId(u64::from(term.generation) * CLUSTERS as u64 + number as u64 + 1);
        if self.history.held().last().is_none_or(|last| last.id != id) {
            self.history.epochs = self.history.epochs.and(Epoch { id, start: mark(self.history.end), term });
        }
        self.push(id);
    }

    fn push(&mut self, byte: EpochId) {
        self.bytes.push(byte);
        self.history.end = Offset(self.bytes.len() as u64);
    }

    /// Returns whether any byte has gone.
    fn cut(&mut self, from: Offset) -> bool {
        let end = self.history.end;
        self.bytes.truncate(from.0 as usize);
        self.history.end = from.min(end);
        self.history.epochs = self.history.held().iter().copied().collect();
        from < end
    }

    /// Takes a new definition, and makes its cut at once. Returns whether any byte has gone.
    fn record(&mut self, mut stream: Definition) -> bool {
        let from = std::mem::take(&mut stream.local.cuts).remove(&0).and_then(|cut| cut.aside_from);
        stream.local.incarnation = 0;
        if stream.term() != self.stream.term() || stream.local.recovery.is_none() {
            self.heard.clear();
        }
        self.stream = stream.into();
        from.is_some_and(|from| self.cut(from.offset))
    }

    fn hear(&mut self, number: usize, heard: &Definition) {
        if let Some(next) = adopt(Some(&self.stream), heard, &NAMES[number], 0) {
            self.record(next);
        }
    }
}

impl State {
    fn live(&self) -> impl Iterator<Item = (usize, &Cluster)> {
        self.clusters.iter().enumerate().filter_map(|(number, cluster)| Some((number, cluster.as_ref()?)))
    }

    fn copy(&mut self, to: usize, from: usize) -> Option<()> {
        let [Some(copy), Some(upstream)] = self.clusters.get_disjoint_mut([to, from]).ok()? else {
            return None;
        };
        let is_fed = match &copy.stream.local.recovery {
            Some(recovery) => recovery.donors.get(&0)?.cluster == NAMES[from],
            None => !copy.is_writer(to),
        };
        match Some(Agreement::between(&copy.history, &upstream.history)).filter(|_| is_fed)? {
            Agreement::Agreed => {
                copy.push(*upstream.bytes.get(copy.bytes.len())?);
                copy.history.epochs = upstream.history.epochs.clone();
            }
            Agreement::UpstreamBehind => {}
            Agreement::Superseded(fork) => self.has_set_aside |= copy.cut(fork.offset),
            Agreement::Diverged(_) => self.has_diverged = true,
        }
        Some(())
    }

    /// A copy vouches for nothing once it has heard of a later term than that of its newest epoch.
    fn confirm(&mut self, from: usize, to: usize) -> Option<()> {
        let copy =
            self.clusters[from].as_ref().filter(|copy| copy.history.epochs.term() >= copy.stream.term())?;
        let source = self.clusters[to].as_ref().filter(|source| source.is_writer(to))?;
        let end = source.history.epochs.end_of(copy.history.epochs.last_id())?.min(copy.history.end);
        let own = source.history.epochs.last_id();
        let confirmed = source.bytes.iter().copied().enumerate().take(end.0 as usize);
        self.acknowledged.extend(confirmed.filter(|(_, byte)| *byte == own));
        Some(())
    }

    fn survey(&mut self, asker: usize, other: usize) -> Option<()> {
        let [Some(own), Some(theirs)] = self.clusters.get_disjoint_mut([asker, other]).ok()? else {
            return None;
        };
        own.stream
            .local
            .recovery
            .as_ref()
            .filter(|it| it.required.as_ref().is_none_or(|name| *name == NAMES[other]))?;
        theirs.hear(other, &own.stream);
        own.heard.insert(other, (theirs.history.clone(), theirs.stream.term()));
        own.hear(asker, &theirs.stream);
        Some(())
    }

    fn gather(&mut self, number: usize) -> Option<()> {
        let own = self.clusters[number].as_ref()?;
        let has_heard_all = self.live().all(|(other, _)| other == number || own.heard.contains_key(&other));
        own.stream.local.recovery.as_ref().filter(|recovery| has_heard_all || recovery.required.is_some())?;
        let others =
            own.heard.iter().map(|(other, (history, term))| (NAMES[*other].clone(), answer(history, *term)));
        let next = gather(&own.stream, &answer(&own.history, own.stream.term()), &others.collect(), true, 0)?;
        let own = self.clusters[number].as_mut()?;
        self.has_set_aside |= own.record(next);
        if own.is_writer(number) {
            own.write(number);
        }
        Some(())
    }

    fn promote(&mut self, number: usize, kind: &PromotionKind) -> Option<()> {
        self.left.promotions = self.left.promotions.checked_sub(1)?;
        if *kind != PromotionKind::Forced {
            let known = &self.clusters[number].as_ref()?.stream;
            let hands_over = |(other, source): (usize, &Cluster)| {
                other != number && source.is_writer(other) && source.stream.term() == known.term()
            };
            self.live().any(hands_over).then_some(())?;
        }
        let own = self.clusters[number].as_mut()?;
        own.record(promote(&own.stream, &NAMES[number], kind, 0));
        Some(())
    }

    /// The clusters that take appends in the latest term that any knows of.
    fn newest_writers(&self) -> impl Iterator<Item = &Cluster> {
        let term = self.live().map(|(_, cluster)| cluster.stream.term()).max();
        let writers =
            self.live().filter(move |(number, it)| it.is_writer(*number) && Some(it.stream.term()) == term);
        writers.map(|(_, cluster)| cluster)
    }
}

impl Model for Promotion {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let json = serde_json::json!({
            "id": StreamId(1), "name": "s", "version": 1, "created_ms": 1, "edited_ms": 1, "source": "a", "shards": 1,
            "to": ["b", "c"], "tree": Tree::default(), "roll_bytes": 1, "roll_age_ms": 1, "deleted": false,
        });
        let stream = Arc::new(serde_json::from_value(json).expect("a definition"));
        let cluster =
            Cluster { stream, history: History::default(), bytes: Vec::new(), heard: BTreeMap::new() };
        vec![State {
            clusters: std::array::from_fn(|_| Some(cluster.clone())),
            left: *self,
            acknowledged: BTreeSet::new(),
            has_set_aside: false,
            has_diverged: false,
        }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        for (a, cluster) in state.live() {
            steps.extend((cluster.is_writer(a) && state.left.records > 0).then_some(Step::Append(a)));
            steps.extend((state.live().count() == CLUSTERS).then_some(Step::Lose(a)));
            steps.extend(
                [Step::HandOver(a), Step::Force(a)].into_iter().filter(|_| state.left.promotions > 0),
            );
            let is_recovering = cluster.stream.local.recovery.is_some();
            steps.extend(is_recovering.then_some(Step::Gather(a)));
            for (b, other) in state.live().filter(|(b, _)| *b != a) {
                steps.extend(
                    (!cluster.is_writer(a) && other.bytes != cluster.bytes).then_some(Step::Copy(a, b)),
                );
                steps.extend(other.is_writer(b).then_some(Step::Confirm(a, b)));
                steps.extend((other.stream.term() != cluster.stream.term()).then_some(Step::Hear(a, b)));
                steps.extend(is_recovering.then_some(Step::Survey(a, b)));
            }
        }
    }

    fn next_state(&self, before: &State, step: Step) -> Option<State> {
        let mut state = before.clone();
        match step {
            Step::Append(a) => {
                state.left.records -= 1;
                state.clusters[a].as_mut()?.write(a);
            }
            Step::Copy(a, b) => state.copy(a, b)?,
            Step::Confirm(a, b) => state.confirm(a, b)?,
            Step::Hear(a, b) => state.clusters[a].as_mut()?.hear(a, &before.clusters[b].as_ref()?.stream),
            Step::Survey(a, b) => state.survey(a, b)?,
            Step::Gather(a) => state.gather(a)?,
            Step::HandOver(a) => {
                state.promote(a, &PromotionKind::Handover { witnesses: vec![NODE.instance] })?
            }
            Step::Force(a) => state.promote(a, &PromotionKind::Forced)?,
            Step::Lose(a) => state.clusters[a] = None,
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("the newest source has every acknowledged record", |_, state: &State| {
                let has_all = |source: &Cluster| {
                    state.acknowledged.iter().all(|(at, byte)| source.bytes.get(*at) == Some(byte))
                };
                state.newest_writers().all(has_all)
            }),
            Property::always("no cluster mixes two histories", |_, state: &State| {
                state.live().all(|(_, cluster)| {
                    let epoch_at =
                        |at: u64| cluster.history.epochs.before(Offset(at + 1)).last().map(|epoch| epoch.id);
                    (0..).zip(&cluster.bytes).all(|(at, byte)| epoch_at(at) == Some(*byte))
                })
            }),
            Property::always("a term has one source", |_, state: &State| state.newest_writers().count() <= 1),
            Property::always("promotions alone leave no fork to an operator", |_, state: &State| {
                !state.has_diverged
            }),
            Property::sometimes("a history loses", |_, state: &State| state.has_set_aside),
            Property::sometimes("a record outlives its source", |_, state: &State| {
                let first = (0, EpochId(1));
                state.clusters[0].is_none()
                    && state.acknowledged.contains(&first)
                    && state.newest_writers().count() == 1
            }),
        ]
    }
}
