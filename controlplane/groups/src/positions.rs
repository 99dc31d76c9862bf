//! Positions between their stored form and that of a call: which stream they belong to, and what a promotion does to them.

use crate::{group::check_scope, host::Host, registry::unavailable};
use std::collections::{BTreeMap, btree_map::Entry};
use tailcast_api::{
    Definition, StreamHistory,
    group::{GroupError, GroupErrorKind as Kind, GroupPosition, MAX_NOTE_BYTES, Scope, StoredPosition},
};
use tailcast_proto::Name;

/// The streams that one call has looked up.
pub struct Streams<'a> {
    host: &'a dyn Host,
    known: BTreeMap<Name, Option<Definition>>,
}

impl<'a> Streams<'a> {
    pub fn new(host: &'a dyn Host) -> Self {
        Self { host, known: BTreeMap::new() }
    }

    fn get(&mut self, name: &Name) -> Option<&Definition> {
        self.known.entry(name.clone()).or_insert_with(|| self.host.stream(name)).as_ref()
    }

    /// `None` if the position's stream has been deleted, even if another has taken its name.
    pub fn of(&mut self, stored: &StoredPosition) -> Option<&Definition> {
        self.get(&stored.position.stream).filter(|stream| stream.id == stored.id)
    }

    /// Those that are not void.
    pub fn live(&mut self, positions: &[StoredPosition]) -> Vec<GroupPosition> {
        positions
            .iter()
            .filter(|stored| self.of(stored).is_some())
            .map(|stored| stored.position.clone())
            .collect()
    }

    pub async fn store(
        &mut self,
        positions: Vec<GroupPosition>,
        scope: &Scope,
    ) -> Result<Vec<StoredPosition>, GroupError> {
        check_scope(scope, positions.iter().map(|position| &position.stream))?;
        if positions.iter().any(|position| self.get(&position.stream).is_none()) {
            self.host.refresh().await;
            self.known.clear();
        }
        let store = |position: GroupPosition| {
            let GroupPosition { stream: name, shard, .. } = &position;
            let stream = self.get(name).filter(|stream| *shard < stream.shards).ok_or_else(|| {
                Kind::UnknownStream.because(format!(
                    "there is no stream {name} with a shard {shard}; see `tailcast stream list`"
                ))
            })?;
            if position.note.len() > MAX_NOTE_BYTES {
                return Err(
                    Kind::TooLarge.because(format!("a position's note has {MAX_NOTE_BYTES} bytes at most"))
                );
            }
            Ok(StoredPosition {
                id: stream.id,
                committed_in: stream.generation,
                incarnation: stream.local.incarnation,
                position,
            })
        };
        positions.into_iter().map(store).collect()
    }

    /// Where the group goes on. A forced promotion or a restored source may have given the sequences before a position to other records, and
    /// then it goes on with the first of those.
    pub async fn resume(
        &mut self,
        group: &str,
        positions: Vec<StoredPosition>,
    ) -> Result<Vec<GroupPosition>, GroupError> {
        let host = self.host;
        if positions.iter().any(|stored| self.of(stored).is_none_or(|it| it.generation < stored.committed_in))
        {
            host.refresh().await;
            self.known.clear();
        }
        let mut histories = BTreeMap::new();
        let mut resumed = Vec::new();
        for stored in positions {
            let Some(stream) = self.of(&stored) else { continue };
            let written_in = stored.position.generation.unwrap_or(stored.committed_in);
            let fork = if written_in < stream.generation && stream.is_held_by(host.cluster()) {
                let history = match histories.entry(stream.id) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => new.insert(host.history(stream.id).await.map_err(unavailable)?),
                };
                fork(history, &stored.position, written_in, stream.source == *host.cluster())?
            } else {
                set_aside_from(stream, &stored)
            };
            let mut position = stored.position;
            if let Some(fork) = fork {
                tracing::warn!(
                    "group {group:?} goes back from record {} to {fork} in shard {} of stream {}, since other records \
                     have replaced those",
                    position.sequence,
                    position.shard,
                    position.stream
                );
                position = GroupPosition { sequence: fork, generation: None, leader_epoch: None, ..position };
            }
            resumed.push(position);
        }
        Ok(resumed)
    }
}

/// Where the cluster has cut its copy since the commit because that had diverged, if that lies before the position. A
/// copy that is rebuilt whole gets the same records again.
fn set_aside_from(stream: &Definition, stored: &StoredPosition) -> Option<u64> {
    let cut =
        stream.local.cuts.get(&stored.position.shard).filter(|cut| cut.incarnation > stored.incarnation)?;
    Some(cut.aside_from?.sequence.0).filter(|first| (1..stored.position.sequence).contains(first))
}

/// The first record of a generation after `written_in`, if that lies before the position.
fn fork(
    history: &StreamHistory,
    position: &GroupPosition,
    written_in: u32,
    is_source: bool,
) -> Result<Option<u64>, GroupError> {
    let unsure = || {
        Kind::Unavailable.because(format!(
            "shard {} of stream {} has yet to settle after a promotion; see `tailcast status`",
            position.shard, position.stream
        ))
    };
    let shard = history.shards.get(position.shard as usize).and_then(Option::as_ref);
    let shard = shard.filter(|_| !history.is_recovering).ok_or_else(unsure)?;
    let epochs = shard.epochs.iter().flat_map(|epochs| epochs.as_slice());
    match epochs.into_iter().find(|epoch| epoch.term.generation > written_in) {
        Some(later) => Ok(Some(later.start.sequence.0).filter(|first| *first < position.sequence)),
        // The new generation will begin at the source's end.
        None if is_source => Ok(Some(shard.latest.sequence.0).filter(|first| *first < position.sequence)),
        // A copy cannot tell where yet. A member that knows of generations notices a fork by itself.
        None if position.generation.is_some() && position.sequence <= shard.latest.sequence.0 => Ok(None),
        None => Err(unsure()),
    }
}
