//! Several streams in one consumer. Each takes its next step in a task of its own, and they are served in the order
//! in which they finish, so a busy stream starves no other and one that is down delays none.

use super::{
    ReadStats,
    cursor::{Cursor, Skip},
    reader::Reader,
};
use crate::{Error, source::Source};
use std::sync::Arc;
use tailcast_proto::{Mark, ShardId};
use tokio::task::JoinSet;

/// Where a reader stood when it went away.
pub(super) struct Standing {
    pub source: Arc<Source>,
    pub places: Vec<(ShardId, Mark, Skip)>,
    pub stats: ReadStats,
}

impl Standing {
    pub fn of(reader: &Reader) -> Self {
        Self {
            source: reader.source.clone(),
            places: reader.cursors.iter().map(Cursor::place).collect(),
            stats: reader.stats,
        }
    }
}

pub(super) struct Merge {
    /// The reader whose records are being handed out.
    pub reader: Option<Box<Reader>>,
    /// Its index, or that of the last.
    pub current: usize,
    pub standings: Vec<Standing>,
    steps: JoinSet<(usize, Box<Reader>, Result<bool, Error>)>,
}

impl Merge {
    pub fn new(readers: Vec<Reader>) -> Self {
        let standings = readers.iter().map(Standing::of).collect();
        let mut merge = Self { reader: None, current: 0, standings, steps: JoinSet::new() };
        readers.into_iter().enumerate().for_each(|(index, reader)| merge.send_away(index, Box::new(reader)));
        merge
    }

    /// The standing of each reader but the current one.
    pub fn away(&self) -> impl Iterator<Item = &Standing> {
        let standings = self.standings.iter().enumerate();
        standings
            .filter(|(index, _)| self.reader.is_none() || *index != self.current)
            .map(|(_, standing)| standing)
    }

    fn send_away(&mut self, index: usize, mut reader: Box<Reader>) {
        self.standings[index] = Standing::of(&reader);
        self.steps.spawn(async move {
            let stepped = reader.step().await;
            (index, reader, stepped)
        });
    }

    /// Makes the next reader that has stepped the current one. False once all have ended.
    pub async fn step(&mut self) -> Result<bool, Error> {
        if let Some(reader) = self.reader.take() {
            self.send_away(self.current, reader);
        }
        while let Some(joined) = self.steps.join_next().await {
            let (index, reader, stepped) =
                joined.map_err(|error| Error::unavailable(format!("a stream's task has ended: {error}")))?;
            if !matches!(stepped, Ok(false)) {
                (self.current, self.reader) = (index, Some(reader));
                return stepped;
            }
        }
        Ok(false)
    }
}
