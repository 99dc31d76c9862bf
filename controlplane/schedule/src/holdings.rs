//! What this node should do with each shard of a stream, and what it does.

use std::{sync::Weak, time::Instant};
use tailcast_api::{Assignment, Operation};
use tailcast_proto::{ShardId, StreamId};
use tailcast_store::Lease;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Source,
    /// A sole node copies without a schedule.
    Copy(Option<Assignment>),
    Mirror,
}

#[derive(Clone, Default)]
pub struct Holding {
    pub wanted: Option<Work>,
    /// What it last took up. That runs while the tenure lives.
    pub taken: Option<Work>,
    pub tenure: Weak<()>,
    pub lease: Option<Lease>,
}

impl Holding {
    pub fn running(&self) -> Option<Work> {
        self.taken.filter(|_| self.tenure.strong_count() > 0)
    }

    /// A scheduled writer goes on until its successor poisons its lease, so that the shard is never without one.
    pub fn should_release(&self) -> bool {
        self.running().is_some_and(|work| Some(work) != self.wanted && !matches!(work, Work::Copy(Some(_))))
    }

    pub fn to_take(&self) -> Option<Work> {
        self.wanted.filter(|wanted| match (*wanted, self.taken) {
            // One that has lost its lease would only lose it again.
            (Work::Copy(Some(new)), Some(Work::Copy(Some(old)))) => new.epoch > old.epoch,
            _ => self.running().is_none() || self.should_release(),
        })
    }
}

pub struct Holdings {
    pub shards: Vec<Holding>,
    /// The arrangement and the version of the stream that `wanted` follows.
    pub follows: Option<(u64, u64)>,
    pub take_at: Instant,
}

impl Holdings {
    pub fn new(shards: u32, now: Instant) -> Self {
        Self { shards: vec![Holding::default(); shards as usize], follows: None, take_at: now }
    }

    pub fn iter(&self) -> impl Iterator<Item = (ShardId, &Holding)> {
        (0..).map(ShardId).zip(&self.shards)
    }

    /// The scheduled writers that it has taken up, and that run or have ended.
    pub fn writers(
        &self,
        stream: StreamId,
        is_running: bool,
    ) -> impl Iterator<Item = (Operation, Assignment)> {
        self.iter().filter_map(move |(shard, holding)| match holding.taken {
            Some(Work::Copy(Some(given))) if holding.running().is_some() == is_running => {
                Some((Operation { stream, shard: shard.0, child: None }, given))
            }
            _ => None,
        })
    }
}
