//! Places to begin reading in a copy's live tail. While history is missing, the files know of none.

use crate::Shard;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tailcast_proto::{Mark, Sequence};

const SPACING: Duration = Duration::from_secs(1);
/// Ten minutes' worth at least.
const MAX_MARKS: usize = 600;

#[derive(Debug, Default)]
pub(crate) struct SparseIndex {
    marks: VecDeque<Mark>,
    next_at: Option<Instant>,
}

impl SparseIndex {
    /// Call it before new bytes are taken, so that each record has a mark that is hardly older than itself.
    pub fn note(&mut self, shard: &Shard, now: Instant) {
        if shard.history_bytes() == 0 {
            self.marks = VecDeque::new();
        } else if shard.latest.offset >= shard.floor && self.next_at.is_none_or(|at| now >= at) {
            if self.marks.len() == MAX_MARKS {
                self.marks.pop_front();
            }
            self.marks.push_back(shard.latest);
            self.next_at = Some(now + SPACING);
        }
    }

    pub fn before(&self, wanted: Sequence, shard: &Shard) -> Option<Mark> {
        let mark = self.marks.iter().rfind(|mark| mark.sequence <= wanted)?;
        (mark.offset >= shard.log.end()).then_some(*mark)
    }
}
