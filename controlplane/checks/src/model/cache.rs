//! Two owners of one shard duel over three replicas. Each step is made by the production code.
//!
//! A state holds the lengths that the replicas have. A step loads those into real tables, runs, and reads them back,
//! comparing every byte. Members 0 and 1 are the owners, and member 2 holds the head.

use bytes::{Bytes, BytesMut};
use stateright::{Model, Property};
use std::{
    cell::RefCell,
    path::PathBuf,
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};
use tailcast_cache::{LaneWriter, Layout};
use tailcast_copy::{Replicator, Shard};
use tailcast_hugepages::{Backing, Region};
use tailcast_proto::{
    Head, Mark, Offset, ShardId, ShardKey, StreamId,
    limits::CHUNK_BYTES,
    message::Message,
    placement::{Duty, Member, Placement, Replicas, Role},
};
use tailcast_store::Log;

const KEY: ShardKey = ShardKey { stream: StreamId(1), shard: ShardId(0) };
const NODES: usize = 3;
const OWNERS: usize = 2;
const CHUNKS: usize = 2;
/// Where each piece of the shard ends: in a chunk, across a boundary, and as a suffix of the next chunk.
const ENDS: [usize; 3] = [100, CHUNK_BYTES + 100, CHUNK_BYTES + 200];
const LONGER_THAN_ANY_LIFETIME: Duration = Duration::from_secs(48 * 3600);

static SOURCE: LazyLock<Vec<u8>> =
    LazyLock::new(|| (0..CHUNKS * CHUNK_BYTES).map(|at| (at % 251) as u8).collect());

#[derive(Clone, Copy, Debug)]
pub struct Cache {
    /// Appends to the shard: 2 or 3.
    pub pieces: usize,
    /// Evictions and broken channels in one run.
    pub faults: u8,
}

type Lengths = [[usize; CHUNKS]; NODES];

#[derive(Clone, Hash, PartialEq)]
struct Owner {
    end: usize,
    replicator: Replicator,
    /// By member.
    in_flight: [Option<Bytes>; NODES],
}

#[derive(Clone, Hash, PartialEq)]
pub struct State {
    owners: [Owner; OWNERS],
    held: Lengths,
    /// The most that each has ever held.
    reached: Lengths,
    head: Head,
    faults: u8,
    /// An owner has lost a chunk, which it then passes over.
    has_passed_over: bool,
    has_wrong_byte: bool,
    has_gone_back: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Append { owner: usize },
    Publish { owner: usize },
    Send { owner: usize, to: usize },
    Store { owner: usize, to: usize },
    Break { owner: usize, to: usize },
    Evict { node: usize },
}

/// A table for each node, and a spare.
struct Tables {
    lanes: [LaneWriter; NODES + 1],
    now: Instant,
}

impl Tables {
    fn new() -> Self {
        let (layout, now) = (Layout::fit(KEY.stream, 1, 1, 0), Instant::now());
        let lane = |_| {
            let region = Region::create(Backing::Ordinary, layout.bytes()).expect("memory for a table");
            LaneWriter::for_region(region.memory(), layout, Duration::from_secs(60), now).remove(0)
        };
        Self { lanes: std::array::from_fn(lane), now }
    }

    /// Time that only moved on would overflow, so the tables are emptied at a later time and filled at the first.
    fn load(&mut self, node: usize, state: &State) {
        let lane = &mut self.lanes[node];
        lane.expire(self.now + LONGER_THAN_ANY_LIFETIME);
        for (chunk, len) in state.held[node].into_iter().enumerate().filter(|(_, len)| *len > 0) {
            lane.put_chunk(KEY.shard, chunk as u64, &SOURCE[chunk * CHUNK_BYTES..][..len], self.now);
        }
        lane.put_head(KEY.shard, state.head, self.now);
    }

    fn read_back(&self, node: usize, state: &mut State) {
        let mut bytes = [0; CHUNK_BYTES];
        for chunk in 0..CHUNKS {
            let len = self.lanes[node].reader().chunk_prefix(KEY.shard, chunk as u64, &mut bytes);
            state.has_wrong_byte |= bytes[..len] != SOURCE[chunk * CHUNK_BYTES..][..len];
            state.has_gone_back |= len < std::mem::replace(&mut state.held[node][chunk], len);
            state.reached[node][chunk] = state.reached[node][chunk].max(len);
        }
    }

    fn shard(&mut self, end: usize) -> Shard {
        let mut log = Log::of_another(PathBuf::new());
        log.confirm(Offset(end as u64));
        Shard::new(KEY, log, Mark::default(), &SOURCE[..end], &mut self.lanes[NODES], self.now)
    }
}

thread_local!(static TABLES: RefCell<Tables> = RefCell::new(Tables::new()));

impl Cache {
    fn fair_steps() -> impl Iterator<Item = Step> {
        let own = (0..OWNERS).flat_map(|owner| [Step::Append { owner }, Step::Publish { owner }]);
        own.chain(links().flat_map(|(owner, to)| [Step::Send { owner, to }, Step::Store { owner, to }]))
    }

    fn apply(&self, tables: &mut Tables, state: &mut State, step: Step) -> Option<()> {
        let now = tables.now;
        match step {
            Step::Append { owner } => {
                let from = state.owners[owner].end;
                let to = ENDS[..self.pieces].iter().copied().find(|end| *end > from)?;
                tables.load(owner, state);
                tables.shard(from).shadow.write(
                    &mut tables.lanes[owner],
                    Offset(from as u64),
                    &SOURCE[from..to],
                    now,
                );
                tables.read_back(owner, state);
                state.owners[owner].end = to;
            }
            Step::Publish { owner } => {
                let Owner { end, replicator, .. } = &mut state.owners[owner];
                let head = replicator.head(&tables.shard(*end), 0);
                tables.load(OWNERS, state);
                tables.lanes[OWNERS].put_head(KEY.shard, head, now);
                let merged = tables.lanes[OWNERS].reader().head(KEY.shard)?;
                state.has_gone_back |=
                    merged.cache_len < std::mem::replace(&mut state.head, merged).cache_len;
            }
            Step::Send { owner, to } if state.owners[owner].in_flight[to].is_none() => {
                tables.load(owner, state);
                let Owner { end, replicator, in_flight } = &mut state.owners[owner];
                let message =
                    replicator.next_chunks(to, &tables.shard(*end), tables.lanes[owner].reader())?;
                in_flight[to] = Some(message.encode());
            }
            Step::Store { owner, to } => {
                let mut inbox = BytesMut::from(state.owners[owner].in_flight[to].take()?);
                let Ok(Some(Message::Chunks { upto, chunks })) = Message::take(&mut inbox) else {
                    return None;
                };
                tables.load(to, state);
                for (shard, chunk, prefix) in chunks.iter().flatten() {
                    tables.lanes[to].put_chunk(shard, chunk, prefix, now);
                }
                tables.read_back(to, state);
                state.owners[owner].replicator.stored(to, upto);
            }
            Step::Break { owner, to } if state.faults < self.faults => {
                state.owners[owner].in_flight[to].take()?;
                state.owners[owner].replicator.rewind(to);
                state.faults += 1;
            }
            Step::Evict { node } if state.faults < self.faults && state.held[node] != [0; CHUNKS] => {
                (state.held[node], state.faults) = ([0; CHUNKS], state.faults + 1);
                state.has_passed_over |= node < OWNERS;
            }
            _ => return None,
        }
        Some(())
    }
}

fn links() -> impl Iterator<Item = (usize, usize)> {
    (0..OWNERS).flat_map(|owner| (0..NODES).filter(move |to| *to != owner).map(move |to| (owner, to)))
}

impl State {
    /// How many replicas have ever held all of the bytes that the head covers, for the chunk with the fewest.
    fn fewest_copies(&self) -> usize {
        let copies = |chunk: usize| {
            let wanted = self.head.cache_len.since(Offset::of_chunk(chunk as u64)).min(CHUNK_BYTES);
            self.reached.iter().filter(|reached| reached[chunk] >= wanted).count()
        };
        (0..CHUNKS).map(copies).min().unwrap_or(0)
    }
}

impl Model for Cache {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let roles = vec![Role::DataCache, Role::MetadataCache];
        let members =
            (0..NODES as u64).map(|id| Member { id, instance: id, duty: Duty::Active, roles: roles.clone() });
        let placement = Arc::new(Placement {
            members: members.collect(),
            replicas: Replicas { data: NODES, metadata: 1 },
        });
        let owner = |me| Owner {
            end: 0,
            replicator: Replicator::new(KEY, placement.clone(), Some(me), Offset(0)),
            in_flight: Default::default(),
        };
        vec![State {
            owners: std::array::from_fn(owner),
            held: Lengths::default(),
            reached: Lengths::default(),
            head: Head { placement: placement.digest(), ..Head::default() },
            faults: 0,
            has_passed_over: false,
            has_wrong_byte: false,
            has_gone_back: false,
        }]
    }

    fn actions(&self, _: &State, steps: &mut Vec<Step>) {
        steps.extend(Self::fair_steps().chain(links().map(|(owner, to)| Step::Break { owner, to })));
        steps.extend((0..NODES).map(|node| Step::Evict { node }));
    }

    fn next_state(&self, before: &State, step: Step) -> Option<State> {
        let mut state = before.clone();
        TABLES.with_borrow_mut(|tables| self.apply(tables, &mut state, step))?;
        (state != *before).then_some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("a chunk is a correct prefix", |_, state: &State| !state.has_wrong_byte),
            Property::always("no write takes a chunk or the head back", |_, state: &State| {
                !state.has_gone_back
            }),
            Property::always("a length is published after its chunks", |_, state: &State| {
                state.fewest_copies() > if state.has_passed_over { 0 } else { NODES / 2 }
            }),
            Property::always("every fair run publishes everything", |cache: &Self, state: &State| {
                state.head.cache_len.0 as usize == ENDS[cache.pieces - 1]
                    || Self::fair_steps().any(|step| cache.next_state(state, step).is_some())
            }),
            Property::sometimes("an owner sends less than a replica holds", |_, state: &State| {
                let owner = &state.owners[0];
                owner.in_flight[OWNERS].is_some() && owner.end < state.held[OWNERS][0]
            }),
        ]
    }
}
