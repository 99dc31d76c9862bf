//! Whole deployments in one thread, on a simulated clock, network and disk. A seed decides everything.
//!
//! The loops, QUIC, recovery, placement, the scheduler's rules and the planner are the production code. What the
//! control plane says over gossip and HTTP is handed over directly, late and out of date. Producers and consumers are
//! the simulator's own, on the real wire messages.
//!
//! Faults strike for some seconds and then end. Everything must then be delivered and stored everywhere, and still be
//! there after a last power cut.

mod clients;
mod conductor;
mod disk;
mod faults;
mod history;
mod network;
mod node;
mod trees;
mod world;

use anyhow::{Context, Result, anyhow};
use clap::ValueEnum;
use fastrand::Rng;
use std::{collections::BTreeMap, panic};

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Size {
    /// One to four clusters of one to four nodes
    Small,
    /// Two streams to 15 destinations of three nodes each
    Paper,
    /// 200 clusters of one node
    Wide,
}

struct Shape {
    /// The nodes of each cluster. Stream number `n` has cluster number `n` as its source.
    clusters: Vec<usize>,
    streams: usize,
    shards: u32,
}

impl Size {
    fn shape(self, rng: &mut Rng) -> Shape {
        match self {
            Self::Small => {
                let clusters = (0..rng.usize(1..=4)).map(|_| [1, 1, 1, 2, 3, 4][rng.usize(..6)]).collect();
                Shape { clusters, streams: 1, shards: rng.u32(1..=2) }
            }
            Self::Paper => Shape { clusters: vec![3; 16], streams: 2, shards: 4 },
            Self::Wide => Shape { clusters: vec![1; 200], streams: 1, shards: 1 },
        }
    }
}

/// What happened in a run, to show that it was not idle.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub counts: BTreeMap<&'static str, u64>,
    /// Of the time, the size and the receiver of every datagram.
    pub digest: u64,
}

impl Tally {
    fn count(&mut self, what: &'static str, count: u64) {
        *self.counts.entry(what).or_default() += count;
    }

    pub fn add(&mut self, other: &Self) {
        other.counts.iter().for_each(|(what, count)| self.count(what, *count));
    }
}

/// An error says how to replay it.
pub fn run(seed: u64, size: Size, trace: bool) -> Result<Tally> {
    let running = || {
        let mut rng = Rng::with_seed(seed);
        world::World::new(&size.shape(&mut rng), rng, trace)?.run()
    };
    let size = format!("{size:?}").to_lowercase();
    panic::catch_unwind(running).unwrap_or_else(|_| Err(anyhow!("it panicked"))).with_context(|| {
        format!("`scripts/check simulate --size {size} --first {seed} --seeds 1 --trace` fails")
    })
}
