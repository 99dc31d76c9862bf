//! The catalog in memory.

use super::{
    limits::check,
    refused::{Refused, UPGRADE},
};
use crate::lock::lock;
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::Duration,
};
use tailcast_api::{Definition, Offered, Unreadable};
use tailcast_proto::{Name, StreamId};

const STREAMS_AT_LEAST_PAUSE: usize = 1000;
const MAX_PAUSE_FACTOR: usize = 20;

/// No live stream has the name.
#[derive(Debug)]
pub struct UnknownStream(pub Name);

impl std::fmt::Display for UnknownStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "unknown stream {0}; see `tailcast stream list`, or run `tailcast stream create {0}`",
            self.0
        )
    }
}

impl std::error::Error for UnknownStream {}

#[derive(Default)]
struct State {
    streams: BTreeMap<StreamId, Arc<Definition>>,
    /// The live streams of each name.
    named: BTreeMap<Name, BTreeSet<StreamId>>,
    entries: u64,
    problem: Option<String>,
    refused: Refused,
}

pub struct Catalog {
    cluster: Name,
    state: Mutex<State>,
}

impl Catalog {
    pub fn new(cluster: Name) -> Self {
        Self { cluster, state: Mutex::default() }
    }

    /// The cluster whose catalog it is.
    pub fn cluster(&self) -> &Name {
        &self.cluster
    }

    /// How many entries of the log have been acted on.
    pub fn entries(&self) -> u64 {
        lock(&self.state).entries
    }

    pub fn advance(&self, entries: u64) {
        lock(&self.state).entries += entries;
    }

    /// Deleted streams too.
    pub fn count(&self) -> usize {
        lock(&self.state).streams.len()
    }

    /// The pause for work that goes through every stream: `least`, and longer with many streams so that the work takes
    /// no greater share of a core than with `STREAMS_AT_LEAST_PAUSE`.
    pub fn pause(&self, least: Duration) -> Duration {
        least * (self.count() / STREAMS_AT_LEAST_PAUSE).clamp(1, MAX_PAUSE_FACTOR) as u32
    }

    /// Why the log could not be read the last time, and what this release cannot take or honour.
    pub fn problems(&self) -> Vec<String> {
        let state = lock(&self.state);
        let held =
            state.streams.values().filter(|stream| stream.is_held_by(&self.cluster) && !stream.is_companion);
        // One that is not served has a problem of its own.
        let unknown = held.filter(|stream| stream.can_be_served()).filter_map(|stream| {
            let what = stream.not_understood()?;
            Some(format!(
                "stream {} has {what}, which this release does not know, so it goes by the default; {UPGRADE}",
                stream.name
            ))
        });
        state.problem.iter().cloned().chain(state.refused.problems()).chain(unknown).collect()
    }

    /// The definition that a cluster has sent, unless it cannot be read or is beyond the limits. That is a problem
    /// until a newer one is taken, or the stream is deleted.
    pub fn screen(&self, sender: &Name, offered: Offered) -> Option<Definition> {
        let unreadable = match offered {
            Offered::Unreadable(unreadable) => unreadable,
            Offered::Readable(stream) => match check(&stream) {
                Ok(()) => return Some(*stream),
                Err(why) => Unreadable {
                    id: Some(stream.id),
                    name: Some(stream.name),
                    is_deleted: stream.deleted,
                    why: why.to_string(),
                },
            },
        };
        let state = &mut *lock(&self.state);
        let is_live_here =
            unreadable.id.and_then(|id| state.streams.get(&id)).is_some_and(|known| !known.deleted);
        if unreadable.is_deleted && !is_live_here {
            state.refused.remove(unreadable.id);
        } else {
            state.refused.add(sender, unreadable);
        }
        None
    }

    pub fn set_problem(&self, problem: Option<String>) {
        lock(&self.state).problem = problem;
    }

    pub fn insert(&self, stream: Definition) {
        let mut state = lock(&self.state);
        if state.streams.get(&stream.id).is_none_or(|known| known.version != stream.version) {
            state.refused.remove(Some(stream.id));
        }
        let ids = state.named.entry(stream.name.clone()).or_default();
        if !stream.deleted {
            ids.insert(stream.id);
        } else {
            ids.remove(&stream.id);
        }
        if ids.is_empty() {
            state.named.remove(&stream.name);
        }
        state.streams.insert(stream.id, Arc::new(stream));
    }

    /// A deleted stream too.
    pub fn get(&self, id: StreamId) -> Option<Definition> {
        lock(&self.state).streams.get(&id).map(|stream| Definition::clone(stream))
    }

    /// Deleted streams too.
    pub fn all(&self) -> Vec<Arc<Definition>> {
        lock(&self.state).streams.values().cloned().collect()
    }

    pub fn live(&self) -> Vec<Arc<Definition>> {
        lock(&self.state).streams.values().filter(|stream| !stream.deleted).cloned().collect()
    }

    /// Two sources that could not hear each other may have used one name. The cluster's own stream wins, then one
    /// that it holds, then the newer.
    pub fn named(&self, name: &Name) -> Result<Definition, UnknownStream> {
        let state = lock(&self.state);
        let candidates = state.named.get(name).into_iter().flatten().map(|id| &state.streams[id]);
        let candidates = candidates.filter(|stream| stream.name == *name && !stream.is_companion);
        let best = candidates.max_by_key(|stream| {
            (stream.source == self.cluster, stream.is_held_by(&self.cluster), stream.created_ms)
        });
        best.map(|stream| Definition::clone(stream)).ok_or_else(|| UnknownStream(name.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{name, stream};

    #[test]
    fn a_name_means_the_own_stream_then_a_held_one_and_never_a_deleted_one() {
        let catalog = Catalog::new(name("a"));
        let found = || catalog.named(&name("s")).unwrap().id.0;
        catalog.insert(stream(3, "c"));
        catalog.insert(Definition { to: vec![name("a")], ..stream(2, "b") });
        assert_eq!(found(), 2);
        catalog.insert(stream(1, "a"));
        assert_eq!(found(), 1);
        catalog.insert(Definition { deleted: true, ..stream(1, "a") });
        assert_eq!(found(), 2);
    }
}
