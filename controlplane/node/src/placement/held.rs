//! The shards that this node holds, for each stream that it serves.

use crate::lock::lock;
use std::{collections::BTreeMap, sync::Mutex, time::Instant};
use tailcast_proto::{Offset, ShardKey, StreamId};
use tailcast_schedule::{Holdings, Shards};
use tailcast_store::Lease;

#[derive(Default)]
pub struct HeldShards {
    streams: Mutex<BTreeMap<StreamId, Holdings>>,
    /// Each with its stream's incarnation, and how far it is known to have reached.
    missing: Mutex<BTreeMap<ShardKey, (u64, Offset)>>,
}

impl HeldShards {
    pub(super) fn insert(&self, shards: Shards) {
        lock(&self.streams).insert(shards.stream, Holdings::new(shards, Instant::now()));
    }

    pub(super) fn remove(&self, stream: StreamId) {
        lock(&self.streams).remove(&stream);
    }

    /// `change` must not call any component.
    pub(super) fn with<T>(&self, stream: StreamId, change: impl FnOnce(&mut Holdings) -> T) -> Option<T> {
        lock(&self.streams).get_mut(&stream).map(change)
    }

    /// A source could not take the shard, since files of it are gone.
    pub(super) fn note_missing(&self, key: ShardKey, incarnation: u64, end: Offset) {
        lock(&self.missing).insert(key, (incarnation, end));
    }

    /// Those noted since the last call.
    pub fn take_missing(&self) -> BTreeMap<ShardKey, (u64, Offset)> {
        std::mem::take(&mut lock(&self.missing))
    }

    pub(super) fn leases(&self) -> Vec<(ShardKey, Lease)> {
        lock(&self.streams)
            .values()
            .flat_map(Holdings::leases)
            .map(|(key, lease)| (key, lease.clone()))
            .collect()
    }
}
