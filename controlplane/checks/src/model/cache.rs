//! Two owners of one shard duel over three replicas. Each step is made by the production code.
//!
//! A state holds the lengths that the replicas have. A step loads those into real tables, runs, and reads them back,
//! comparing every byte. Members 0 and 1 are the owners, and member 2 holds the head.

use bytes::{Bytes, BytesMut};
use stateright::{Model, Property};
use std::{
    cell::RefCell,
    collections::HashMap,
    ops::Range,
    path::PathBuf,
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};
use tailcast_cache::{CacheReader, LaneWriter};
use tailcast_copy::{Replicator, Shard};
use tailcast_proto::{
    Head, Mark, Offset, ShardId, ShardKey, StreamId,
    limits::CHUNK_BYTES,
    message::{ChunkList, Message},
    placement::{Duty, Member, Placement, Replicas, Role},
};
use tailcast_store::Log;

const KEY: ShardKey = ShardKey { stream: StreamId(1), shard: ShardId(0) };
const NODES: usize = 3;
const OWNERS: usize = 2;
const CHUNKS: usize = 2;
/// Where each piece of the shard ends: in a chunk, across a boundary, and as a suffix of the next chunk.
const ENDS: [usize; 3] = [100, CHUNK_BYTES + 100, CHUNK_BYTES + 200];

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

/// What is written to a node's table.
#[derive(Clone, Hash, PartialEq, Eq)]
enum Write {
    Append(Range<usize>),
    Chunks(Bytes),
}

/// Real tables, and what came of each write to one. A table takes long to make, and the writes are few.
struct Tables {
    now: Instant,
    spare: LaneWriter,
    to_read: HashMap<[usize; CHUNKS], LaneWriter>,
    /// The lengths afterwards, and whether a byte is wrong.
    writes: HashMap<([usize; CHUNKS], Write), ([usize; CHUNKS], bool)>,
    merges: HashMap<[Head; 2], Option<Head>>,
}

fn table(held: [usize; CHUNKS], now: Instant) -> LaneWriter {
    let mut lane = LaneWriter::private(KEY.stream, 1, Duration::MAX).expect("memory for a table");
    for (chunk, len) in held.into_iter().enumerate().filter(|(_, len)| *len > 0) {
        lane.put_chunk(KEY.shard, chunk as u64, &SOURCE[chunk * CHUNK_BYTES..][..len], now);
    }
    lane
}

impl Tables {
    fn new() -> Self {
        let now = Instant::now();
        let spare = table([0; CHUNKS], now);
        Self { now, spare, to_read: HashMap::new(), writes: HashMap::new(), merges: HashMap::new() }
    }

    fn reader(&mut self, held: [usize; CHUNKS]) -> &CacheReader {
        self.to_read.entry(held).or_insert_with(|| table(held, self.now)).reader()
    }

    fn merge(&mut self, heads: [Head; 2]) -> Option<Head> {
        *self.merges.entry(heads).or_insert_with(|| {
            let mut lane = table([0; CHUNKS], self.now);
            heads.into_iter().for_each(|head| _ = lane.put_head(KEY.shard, head));
            lane.reader().head(KEY.shard)
        })
    }

    fn write(&mut self, node: usize, write: Write, state: &mut State) {
        let key = (state.held[node], write);
        let known = self.writes.get(&key).copied();
        let (lengths, is_wrong) = known.unwrap_or_else(|| self.run(key.0, &key.1));
        self.writes.insert(key, (lengths, is_wrong));
        state.has_wrong_byte |= is_wrong;
        for (chunk, len) in lengths.into_iter().enumerate() {
            state.has_gone_back |= len < std::mem::replace(&mut state.held[node][chunk], len);
            state.reached[node][chunk] = state.reached[node][chunk].max(len);
        }
    }

    fn run(&mut self, held: [usize; CHUNKS], write: &Write) -> ([usize; CHUNKS], bool) {
        let now = self.now;
        let mut lane = table(held, now);
        match write {
            Write::Append(range) => {
                let from = Offset(range.start as u64);
                self.shard(range.start).chunker.write(&mut lane, from, &SOURCE[range.clone()], now);
            }
            Write::Chunks(message) => {
                for (shard, chunk, prefix) in decode(message).1.iter().flatten() {
                    lane.put_chunk(shard, chunk, prefix, now);
                }
            }
        }
        let mut is_wrong = false;
        let lengths = std::array::from_fn(|chunk| {
            let mut bytes = [0; CHUNK_BYTES];
            let len = lane.reader().chunk_prefix(KEY.shard, chunk as u64, &mut bytes);
            is_wrong |= bytes[..len] != SOURCE[chunk * CHUNK_BYTES..][..len];
            len
        });
        (lengths, is_wrong)
    }

    fn shard(&mut self, end: usize) -> Shard {
        let mut log = Log::of_another(PathBuf::new());
        log.confirm(Offset(end as u64));
        Shard::new(KEY, log, Mark::default(), &SOURCE[..end], &mut self.spare, self.now)
    }
}

fn decode(message: &Bytes) -> (Offset, ChunkList) {
    match Message::take(&mut BytesMut::from(&message[..])) {
        Ok(Some(Message::Chunks { upto, chunks })) => (upto, chunks),
        other => panic!("violated: a replicator has sent {other:?}"),
    }
}

thread_local!(static TABLES: RefCell<Tables> = RefCell::new(Tables::new()));

impl Cache {
    fn fair_steps() -> impl Iterator<Item = Step> {
        let own = (0..OWNERS).flat_map(|owner| [Step::Append { owner }, Step::Publish { owner }]);
        own.chain(links().flat_map(|(owner, to)| [Step::Send { owner, to }, Step::Store { owner, to }]))
    }

    fn apply(&self, tables: &mut Tables, state: &mut State, step: Step) -> Option<()> {
        match step {
            Step::Append { owner } => {
                let from = state.owners[owner].end;
                let to = ENDS[..self.pieces].iter().copied().find(|end| *end > from)?;
                tables.write(owner, Write::Append(from..to), state);
                state.owners[owner].end = to;
            }
            Step::Publish { owner } => {
                let Owner { end, replicator, .. } = &mut state.owners[owner];
                let head = replicator.head(&tables.shard(*end), 0);
                let merged = tables.merge([state.head, head])?;
                state.has_gone_back |=
                    merged.cache_len < std::mem::replace(&mut state.head, merged).cache_len;
            }
            Step::Send { owner, to } if state.owners[owner].in_flight[to].is_none() => {
                let Owner { end, replicator, in_flight } = &mut state.owners[owner];
                let message =
                    replicator.next_chunks(to, &tables.shard(*end), tables.reader(state.held[owner]))?;
                in_flight[to] = Some(message.encode());
            }
            Step::Store { owner, to } => {
                let message = state.owners[owner].in_flight[to].take()?;
                state.owners[owner].replicator.stored(to, decode(&message).0);
                tables.write(to, Write::Chunks(message), state);
            }
            Step::Break { owner, to } if state.faults < self.faults => {
                state.owners[owner].in_flight[to].take()?;
                state.owners[owner].replicator.rewind(to);
                state.faults += 1;
            }
            Step::Evict { node } if state.faults < self.faults && state.held[node] != [0; CHUNKS] => {
                state.held[node] = [0; CHUNKS];
                state.faults += 1;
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
