//! Goes through each shard when the node has taken it, and again after each period.

use super::{
    pace::{LOOK_BYTES, Pace},
    shards::{OwnShard, OwnShards},
    suspects::Suspects,
};
use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_proto::ShardKey;
use tailcast_store::{Scrub, Section};
use tokio::{task::spawn_blocking, time::sleep};

/// How soon a shard that the node has taken is noticed.
const TICK: Duration = Duration::from_secs(2);
const LENGTHS_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub enum Depth {
    /// Only whether each file is there and long enough.
    Lengths,
    Bytes,
}

pub struct Scrubber {
    depth: Depth,
    shards: Arc<OwnShards>,
    pace: Arc<Pace>,
    suspects: Arc<Suspects>,
    /// When the last scrub of each shard began.
    began: BTreeMap<ShardKey, Instant>,
}

impl Scrubber {
    pub fn new(depth: Depth, shards: Arc<OwnShards>, pace: Arc<Pace>, suspects: Arc<Suspects>) -> Self {
        Self { depth, shards, pace, suspects, began: BTreeMap::new() }
    }

    pub async fn run(mut self) {
        loop {
            let period = match self.depth {
                Depth::Lengths => self.pace.period().min(LENGTHS_EVERY),
                Depth::Bytes => self.pace.period(),
            };
            if self.pace.is_on() {
                self.round(period).await;
            }
            sleep(self.shards.catalog().pause(TICK).min(period)).await;
        }
    }

    async fn round(&mut self, period: Duration) {
        let mut shards = self.shards.all().await;
        self.began =
            shards.iter().filter_map(|shard| Some((shard.key, *self.began.get(&shard.key)?))).collect();
        shards.retain(|shard| self.began.get(&shard.key).is_none_or(|at| at.elapsed() >= period));
        // So a node that restarts often still comes to every shard.
        fastrand::shuffle(&mut shards);
        for shard in shards {
            self.began.insert(shard.key, Instant::now());
            self.scrub(&shard).await;
        }
    }

    async fn scrub(&self, shard: &OwnShard) {
        self.pace.spend(LOOK_BYTES).await;
        // The newest are the most likely to be read.
        for section in shard.sections().await.into_iter().rev() {
            let start = section.range().start;
            let is_sound = self.is_sound(section).await;
            while !is_sound && !self.suspects.add(shard.key, start) {
                sleep(TICK).await;
            }
        }
    }

    async fn is_sound(&self, section: Section) -> bool {
        if let Depth::Lengths = self.depth {
            self.pace.spend(LOOK_BYTES).await;
            return spawn_blocking(move || section.is_complete()).await.unwrap_or(true);
        }
        let mut scrub = Scrub::new(section);
        while !scrub.is_done() {
            let Ok(stepped) = self.pace.step(scrub).await else { return false };
            scrub = stepped;
            if scrub.poll_damage().is_some() {
                return false;
            }
        }
        true
    }
}
