//! What a table holds in memory.

use crate::Error;
use std::{collections::HashMap, sync::Arc};
use tailcast_proto::EpochId;

pub(super) type Entries = HashMap<Arc<[u8]>, Arc<[u8]>>;
pub(super) type Entry = (Arc<[u8]>, Arc<[u8]>);

#[derive(Default)]
pub(super) struct Shard {
    pub entries: Entries,
    /// The sequence of the first record that it does not reflect.
    pub position: u64,
    /// Of the last record that it reflects, if that is known.
    pub epoch: Option<EpochId>,
}

pub(super) struct State {
    /// `None` for a shard that was not chosen.
    pub shards: Vec<Option<Shard>>,
    /// Why it no longer follows the stream.
    pub failure: Option<Error>,
}

impl Shard {
    pub fn list(&self) -> impl Iterator<Item = Entry> {
        self.entries.iter().map(|(key, value)| (key.clone(), value.clone()))
    }
}
