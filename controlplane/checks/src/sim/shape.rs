//! How many clusters, nodes, streams and shards a run has.

use clap::ValueEnum;
use fastrand::Rng;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Size {
    /// One to four clusters of one to four nodes
    Small,
    /// Two streams to 15 destinations of three nodes each
    Paper,
    /// 200 clusters of one node
    Wide,
}

pub struct Shape {
    /// The nodes of each cluster. Stream number `n` has cluster number `n` as its source.
    pub clusters: Vec<usize>,
    pub streams: usize,
    pub shards: u32,
}

impl Size {
    pub(super) fn shape(self, rng: &mut Rng) -> Shape {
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
