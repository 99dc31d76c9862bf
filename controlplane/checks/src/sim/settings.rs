//! What all nodes and streams of a run are set to, and what may be lost in it.

use super::{shape::Shape, trees::name};
use clap::ValueEnum;
use fastrand::Rng;
use serde_json::json;
use std::time::Duration;
use tailcast_api::{Definition, Tree};
use tailcast_proto::{Name, ShardId, ShardKey, StreamId};
use tailcast_store::DiskOptions;

/// What strikes a run besides the faults that end by themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Losses {
    /// Only handovers. Every record that was acknowledged or seen must stay.
    None,
    /// One cluster is destroyed or restored, and promotions may be forced. Records need two copies, and a recovery
    /// reaches all other clusters. Every record that was acknowledged must stay.
    OneCluster,
    /// Any number of those, at any time. Records may be lost, but histories must not mix, and all must end with one.
    Any,
}

/// How the nodes' appends reach their disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Commits {
    /// Each start of a node draws whether its appends share syncs, and from which size on they are direct
    Mixed,
    /// Each goes through the page cache and has its own sync, as on a network file system
    Plain,
}

impl Commits {
    /// A run has few shards and short records, so the limits are far lower than a real node's.
    pub(super) fn draw(self, rng: &mut Rng) -> DiskOptions {
        match self {
            Self::Plain => DiskOptions::default(),
            Self::Mixed => DiskOptions {
                try_io_uring: false,
                direct_bytes: [None, Some(1), Some(5000), Some(20_000)][rng.usize(..4)],
                lone_appends: [None, Some(0), Some(0), Some(1)][rng.usize(..4)],
            },
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub commits: Commits,
    pub streams: usize,
    pub shards: u32,
    pub losses: Losses,
    pub chunk_lifetime: Duration,
    /// Whether producers give some of their records a timestamp and headers.
    pub has_attributes: bool,
    min_copies: usize,
    roll_bytes: u64,
    roll_age_ms: u64,
    retain_bytes: Option<u64>,
    retain_age_ms: Option<u64>,
}

impl Settings {
    pub fn draw(shape: &Shape, commits: Commits, seed: u64, rng: &mut Rng) -> Self {
        let clusters = shape.clusters.len();
        let losses = match rng.u8(..3) {
            0 => Losses::Any,
            1 if clusters > 1 => Losses::OneCluster,
            _ => Losses::None,
        };
        Self {
            commits,
            streams: shape.streams,
            shards: shape.shards,
            losses,
            chunk_lifetime: Duration::from_millis([300, 2000, 60_000][rng.usize(..3)]),
            // It is not drawn, so that the seeds which have found bugs still replay them.
            has_attributes: commits == Commits::Mixed && seed.is_multiple_of(3),
            min_copies: if losses == Losses::OneCluster {
                2
            } else {
                [1, 1, 1, 2, 3][rng.usize(..5)].min(clusters)
            },
            roll_bytes: [300, 20_000, 1 << 30][rng.usize(..3)],
            roll_age_ms: [1000, 3_600_000][rng.usize(..2)],
            retain_bytes: (rng.u8(..3) == 0).then_some(40_000),
            retain_age_ms: (rng.u8(..6) == 0).then_some(2000),
        }
    }

    pub fn has_retention(&self) -> bool {
        self.retain_bytes.or(self.retain_age_ms).is_some()
    }

    /// The first definition of a stream that all `clusters` hold. Its tree is still to be planned.
    pub fn definition(&self, stream: usize, clusters: &[Name]) -> serde_json::Result<Definition> {
        let source = &clusters[stream];
        serde_json::from_value(json!({
            "id": StreamId(stream as u128), "name": name("s", stream), "version": 1, "created_ms": 1, "edited_ms": 1,
            "source": source, "to": Vec::from_iter(clusters.iter().filter(|other| *other != source)),
            "tree": Tree::default(), "shards": self.shards, "deleted": false, "min_copies": self.min_copies,
            "roll_bytes": self.roll_bytes, "roll_age_ms": self.roll_age_ms,
            "retain_bytes": self.retain_bytes, "retain_age_ms": self.retain_age_ms,
            "copy_gaps": if self.has_retention() { "skip" } else { "stop" },
        }))
    }

    pub fn keys(&self) -> impl Iterator<Item = ShardKey> + use<> {
        let shards = self.shards;
        (0..self.streams as u128).flat_map(move |stream| {
            (0..shards).map(move |shard| ShardKey { stream: StreamId(stream), shard: ShardId(shard) })
        })
    }
}
