//! The duelling writers of the Fast ACS paper.
//!
//! Writers overwrite chunks and the cached length with whatever they have reached, so both can go back. A consumer
//! takes each byte from the cache, or else from the file. Byte number `n` has the value `n + 1`.
//!
//! The paper's formula for termination holds in the first state, so progress is checked otherwise. Every step raises
//! a bounded rank, so a run that is fair to the steps as a whole ends in a state with no step. Each such state must
//! have delivered everything.

use stateright::{Model, Property};

const MAX_BYTES: usize = 16;
const MAX_WRITERS: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct Paper {
    chunks: u8,
    chunk_bytes: u8,
    writers: usize,
    has_file: bool,
    has_quitter: bool,
}

/// A byte that is absent is 0. The file and a writer's partial chunk are prefixes of the source, so a length says all.
#[derive(Clone, Copy, Default, Hash, PartialEq)]
pub struct State {
    cache: [u8; MAX_BYTES],
    cached_len: u8,
    file_len: u8,
    written: [u8; MAX_WRITERS],
    announced: [u8; MAX_WRITERS],
    known_len: u8,
    delivered: [u8; MAX_BYTES],
    delivered_len: u8,
    is_done: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    WriteChunk(usize),
    Announce(usize),
    AppendToFile,
    LearnCachedLength,
    LearnFileLength,
    Deliver,
    Finish,
}

impl State {
    fn rank(&self) -> u32 {
        let counters = [self.file_len, self.known_len, self.delivered_len, self.is_done.into()];
        self.written.iter().chain(&self.announced).chain(&counters).map(|count| u32::from(*count)).sum()
    }
}

impl Paper {
    pub fn new(chunks: u8, chunk_bytes: u8, writers: usize) -> Self {
        assert!(usize::from(chunks * chunk_bytes) <= MAX_BYTES && writers <= MAX_WRITERS);
        Self { chunks, chunk_bytes, writers, has_file: true, has_quitter: false }
    }

    /// The first writer stops after one byte, which the paper's never do.
    pub fn with_quitter(self) -> Self {
        Self { has_quitter: true, ..self }
    }

    /// Nothing ever reaches the file, so nothing makes up for a chunk that has gone back.
    pub fn without_file(self) -> Self {
        Self { has_file: false, ..self }
    }

    fn bytes(&self) -> u8 {
        self.chunks * self.chunk_bytes
    }

    fn steps(&self) -> impl Iterator<Item = Step> {
        let others =
            [Step::AppendToFile, Step::LearnCachedLength, Step::LearnFileLength, Step::Deliver, Step::Finish];
        (0..self.writers).flat_map(|writer| [Step::WriteChunk(writer), Step::Announce(writer)]).chain(others)
    }
}

impl Model for Paper {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, _: &State, steps: &mut Vec<Step>) {
        steps.extend(self.steps());
    }

    fn next_state(&self, before: &State, step: Step) -> Option<State> {
        let mut state = *before;
        match step {
            Step::WriteChunk(0) if self.has_quitter && state.written[0] == 1 => return None,
            Step::WriteChunk(writer) if state.written[writer] < self.bytes() => {
                let first = state.written[writer] - state.written[writer] % self.chunk_bytes;
                state.written[writer] += 1;
                for at in first..first + self.chunk_bytes {
                    state.cache[usize::from(at)] = if at < state.written[writer] { at + 1 } else { 0 };
                }
            }
            Step::Announce(writer) if state.announced[writer] < state.written[writer] => {
                state.announced[writer] = state.written[writer];
                state.cached_len = state.written[writer];
            }
            Step::AppendToFile if self.has_file && state.file_len < self.bytes() => state.file_len += 1,
            Step::LearnCachedLength if state.known_len < state.cached_len => {
                state.known_len = state.cached_len
            }
            Step::LearnFileLength if state.known_len < state.file_len => state.known_len = state.file_len,
            Step::Deliver if state.delivered_len < state.known_len => {
                let at = state.delivered_len;
                let cached = Some(state.cache[usize::from(at)]).filter(|byte| *byte != 0);
                state.delivered[usize::from(at)] = cached.or((at < state.file_len).then_some(at + 1))?;
                state.delivered_len += 1;
            }
            Step::Finish if !state.is_done && state.delivered_len == self.bytes() => state.is_done = true,
            _ => return None,
        }
        assert!(state.rank() > before.rank(), "{step:?} could be repeated for ever");
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(
                "the consumer gets the source's bytes in order",
                |paper: &Self, state: &State| {
                    (1..=state.delivered_len).zip(state.delivered).all(|(source, got)| source == got)
                        && state.delivered_len <= state.known_len
                        && state.known_len.max(state.cached_len) <= paper.bytes()
                },
            ),
            Property::always("every fair run delivers everything", |paper: &Self, state: &State| {
                state.is_done || paper.steps().any(|step| paper.next_state(state, step).is_some())
            }),
            Property::sometimes("a writer takes the length back", |_, state: &State| {
                state.announced.iter().any(|announced| *announced > state.cached_len)
            }),
        ]
    }
}
