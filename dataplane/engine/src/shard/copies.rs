//! How far the clusters below this one have synced a shard.

use std::time::{Duration, Instant};
use tailcast_copy::Shard;
use tailcast_proto::{Offset, limits::MAX_MIN_COPIES, message::Synced};

/// A child repeats its word with every heartbeat, so one that is silent for this long cannot be reached.
const LIFETIME: Duration = Duration::from_secs(2);

struct Entry {
    cluster: u64,
    end: Offset,
    heard_at: Instant,
}

/// The furthest come first, and only as many are kept as an acknowledgement can wait for.
#[derive(Default)]
pub(super) struct Copies(Vec<Entry>);

impl Copies {
    /// A child's word counts only for bytes that this shard has, in epochs that the child knew of.
    pub fn hear(&mut self, synced: &Synced, shard: &Shard, now: Instant) {
        let Some(limit) = shard.log.epochs().and_then(|epochs| epochs.end_of(synced.epoch)) else { return };
        for &(cluster, end) in synced.clusters.iter().take(MAX_MIN_COPIES as usize) {
            self.0.retain(|entry| entry.cluster != cluster);
            self.0.push(Entry { cluster, end: end.min(limit).min(shard.end()), heard_at: now });
        }
        self.expire(now);
        self.0.sort_by_key(|entry| std::cmp::Reverse(entry.end));
        self.0.truncate(MAX_MIN_COPIES as usize);
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|entry| now - entry.heard_at < LIFETIME);
    }

    /// The clusters that have been heard from lately, furthest first, less this one.
    pub fn others(&self, own_cluster: u64) -> impl Iterator<Item = (u64, Offset)> {
        self.0
            .iter()
            .filter(move |entry| entry.cluster != own_cluster)
            .map(|entry| (entry.cluster, entry.end))
    }
}
