//! Several streams in one consumer. Each takes its next step in a task of its own, and they are served in the order
//! in which they finish, so a busy stream starves no other and one that is down delays none.

use super::{
    cursor::{Bookmark, Cursor},
    reader::{Reader, ShardPosition},
};
use crate::{
    Error,
    read::{Fetcher, ReadStats},
};
use std::sync::Arc;
use tokio::task::JoinSet;

/// Where a reader stood when its step began.
pub(super) struct ReaderState {
    pub fetcher: Arc<Fetcher>,
    pub bookmarks: Vec<Bookmark>,
    pub stats: ReadStats,
    pub positions: Vec<ShardPosition>,
}

impl ReaderState {
    pub fn of(reader: &Reader) -> Self {
        Self {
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
    steps: JoinSet<(usize, Box<Reader>, Result<bool, Error>)>,
}

impl Merge {
    pub fn new(readers: Vec<Reader>) -> Self {
        let states = readers.iter().map(ReaderState::of).collect();
        let mut merge = Self { reader: None, current: 0, states, steps: JoinSet::new() };
        readers.into_iter().enumerate().for_each(|(index, reader)| merge.spawn_step(index, Box::new(reader)));
        merge
    }

    /// The state of each reader but the current one.
    pub fn others(&self) -> impl Iterator<Item = &ReaderState> {
        let states = self.states.iter().enumerate();
        states.filter(|(index, _)| self.reader.is_none() || *index != self.current).map(|(_, state)| state)
    }

    fn spawn_step(&mut self, index: usize, mut reader: Box<Reader>) {
        self.states[index] = ReaderState::of(&reader);
        self.steps.spawn(async move {
            let stepped = reader.step().await;
            (index, reader, stepped)
        });
    }

    /// Makes the next reader that has stepped the current one. False once all have ended.
    pub async fn step(&mut self) -> Result<bool, Error> {
        if let Some(reader) = self.reader.take() {
            self.spawn_step(self.current, reader);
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
