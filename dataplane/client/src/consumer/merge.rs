//! Several streams in one consumer. Each takes its next step in a task of its own, and they are served in the order
//! in which they finish, so a busy stream starves no other and one that is down delays none.
//!
//! A step that is a task goes on when the call that began it is cancelled. So one stream is read in this way too once
//! its calls have timeouts, which might otherwise cut every slow read and every reconnection short.

use super::{
    ConsumerOptions,
    cursor::{Bookmark, Cursor},
    reader::{Reader, ShardPosition},
};
use crate::{
    Error,
    context::Context,
    read::{Fetcher, ReadStats},
};
use futures_util::FutureExt;
use std::sync::Arc;
use tokio::task::JoinSet;

/// Where a reader stood when its step began.
#[derive(Clone)]
pub(super) struct ReaderState {
    pub context: Context,
    pub options: ConsumerOptions,
    pub may_block: bool,
    pub fetcher: Arc<Fetcher>,
    pub bookmarks: Vec<Bookmark>,
    pub stats: ReadStats,
    pub positions: Vec<ShardPosition>,
}

impl ReaderState {
    pub fn of(reader: &Reader) -> Self {
        Self {
            context: reader.context().clone(),
            options: reader.options().clone(),
            may_block: reader.may_block(),
            fetcher: reader.fetcher.clone(),
            bookmarks: reader.cursors.iter().map(Cursor::bookmark).collect(),
            stats: reader.stats,
            positions: reader.positions().collect(),
        }
    }
}

pub(super) struct Merge {
    /// The reader whose records are being handed out.
    pub reader: Option<Box<Reader>>,
    /// Its index, or that of the last.
    pub current: usize,
    pub states: Vec<ReaderState>,
    steps: JoinSet<Stepped>,
}

type Stepped = (usize, Box<Reader>, Result<bool, Error>);

async fn step(index: usize, mut reader: Box<Reader>) -> Stepped {
    let stepped = reader.step().await;
    (index, reader, stepped)
}

impl Merge {
    pub fn new(readers: Vec<Reader>) -> Self {
        let states = readers.iter().map(ReaderState::of).collect();
        let mut merge = Self { reader: None, current: 0, states, steps: JoinSet::new() };
        readers.into_iter().enumerate().for_each(|(index, reader)| merge.spawn_step(index, Box::new(reader)));
        merge
    }

    /// Goes on with a reader that may have records left to hand out.
    pub fn adopt(&mut self, mut reader: Box<Reader>) {
        reader.stop_blocking();
        self.current = self.states.len();
        self.states.push(ReaderState::of(&reader));
        self.reader = Some(reader);
    }

    /// The state of each reader but the current one.
    pub fn others(&self) -> impl Iterator<Item = &ReaderState> {
        let states = self.states.iter().enumerate();
        states.filter(|(index, _)| self.reader.is_none() || *index != self.current).map(|(_, state)| state)
    }

    fn spawn_step(&mut self, index: usize, reader: Box<Reader>) {
        self.states[index] = ReaderState::of(&reader);
        self.steps.spawn(step(index, reader));
    }

    /// A stream that has no other to wait for takes its step here, and makes it a task only if it has to wait.
    fn step_alone(&mut self, reader: Box<Reader>) -> Option<Result<bool, Error>> {
        self.states[0] = ReaderState::of(&reader);
        let mut stepping = Box::pin(step(0, reader));
        // The first poll may find it yielding.
        let Some((_, reader, stepped)) = (0..2).find_map(|_| stepping.as_mut().now_or_never()) else {
            self.steps.spawn(stepping);
            return None;
        };
        self.reader = Some(reader);
        Some(stepped)
    }

    /// Makes the next reader that has stepped the current one. False once all have ended.
    pub async fn step(&mut self) -> Result<bool, Error> {
        tokio::task::coop::consume_budget().await;
        match self.reader.take() {
            Some(reader) if self.states.len() > 1 => self.spawn_step(self.current, reader),
            Some(reader) => {
                if let Some(stepped) = self.step_alone(reader) {
                    return stepped;
                }
            }
            None => {}
        }
        while let Some(joined) = self.steps.join_next().await {
            let (index, reader, stepped) =
                joined.map_err(|error| Error::unavailable(format!("a stream's task has ended: {error}")))?;
            if !matches!(stepped, Ok(false)) {
                self.current = index;
                self.reader = Some(reader);
                return stepped;
            }
        }
        Ok(false)
    }
}
