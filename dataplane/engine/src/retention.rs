//! Drops the files that a shard no longer needs, and deals with a parent that has dropped what a copy lacks.

use crate::{
    channels::Purpose,
    errands::Errand,
    stream::{Owned, Role},
    turn::Loop,
};
use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_proto::{FileName, Offset, Sequence, ShardKey};
use tailcast_store::Retention;

/// A file stays this long after it is due, so that a burst does not overtake readers who are keeping up.
const GRACE: Duration = Duration::from_secs(1);
/// And this long at most, for a child cluster that is still being sent it.
const COPY_GRACE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Collection {
    /// As in [`Retention`].
    pub snapshot: Sequence,
    pub upstream: Offset,
    /// The start that the shard should have, and since when.
    due: Option<(Offset, Instant)>,
    /// Files that the log has forgotten may still be on disk.
    has_leftovers: bool,
    is_removing: bool,
    /// Nothing is appended until they are gone, since the files would have a hole.
    pub is_restarting: bool,
    pub problem: Option<String>,
}

impl Loop {
    /// Runs each tick.
    pub fn collect(&mut self) {
        let (now, time, mut ripe, mut idle) = (self.now, self.time(), Vec::new(), Vec::new());
        for stream in self.streams.all.values_mut() {
            for Owned { shard, role, collection, is_mirror, .. } in stream.shards.values_mut() {
                if *is_mirror {
                    shard.log.forget_before(collection.upstream);
                    continue;
                }
                let retention = Retention {
                    snapshot: collection.snapshot,
                    upstream: collection.upstream,
                    ..stream.policy.retention
                };
                if collection.due.is_none() {
                    let start = shard.log.kept_from(&retention, time);
                    collection.due = (start > shard.log.start().offset).then_some((start, now));
                }
                if collection.has_leftovers || collection.due.is_some_and(|(_, since)| now - since >= GRACE) {
                    ripe.push(shard.key);
                }
                if let (Role::Source(appender), Some(_)) = (role, retention.age)
                    && appender.seal_if_old(&shard.log, time)
                {
                    idle.push(shard.key);
                }
            }
        }
        ripe.into_iter().for_each(|key| self.trim(key));
        idle.into_iter().for_each(|key| self.streams.mark_due(key));
    }

    fn trim(&mut self, key: ShardKey) {
        let Some((Owned { shard, collection, .. }, _)) = self.streams.owned(key) else { return };
        let is_needed = |start: Offset| {
            self.channels
                .values()
                .any(|purpose| matches!(purpose, Purpose::Read(range) if range.copies_before(key, start)))
        };
        let is_over = |(start, since): &mut (Offset, Instant)| {
            self.now - *since >= if is_needed(*start) { COPY_GRACE } else { GRACE }
        };
        if let Some((start, _)) = collection.due.take_if(is_over) {
            shard.log.forget_before(start);
            collection.has_leftovers = true;
        }
        self.remove_leftovers(key);
    }

    fn remove_leftovers(&mut self, key: ShardKey) {
        let Some((Owned { shard, collection, tenure, .. }, _)) = self.streams.owned(key) else { return };
        if collection.has_leftovers && !collection.is_removing {
            (collection.has_leftovers, collection.is_removing) = (false, true);
            let (directory, before) = (shard.log.directory().to_owned(), shard.log.start().offset);
            self.errands.push(Errand::Remove { key, tenure: Arc::downgrade(tenure), directory, before });
            self.streams.mark_due(key);
        }
    }

    pub fn removed(&mut self, key: ShardKey, result: io::Result<()>) {
        let Some((Owned { shard, collection, .. }, _)) = self.streams.owned(key) else { return };
        let directory = shard.log.directory().display();
        collection.problem = result
            .err()
            .map(|error| format!("cannot remove old files from {directory}: {error}. Repair the disk"));
        collection.has_leftovers |= collection.problem.is_some();
        collection.is_removing = false;
        collection.is_restarting &= collection.has_leftovers;
        self.streams.mark_due(key);
    }

    /// The parent's oldest file is `oldest`. A copy that holds nothing begins there. Any other stops, unless its stream
    /// says to skip.
    pub fn meet_gap(&mut self, key: ShardKey, oldest: FileName) {
        let skips_gaps = self.streams.all.get(&key.stream).is_some_and(|stream| stream.policy.skips_gaps);
        let Some((Owned { shard, role: Role::Copy(hop), collection, is_mirror, .. }, lane)) =
            self.streams.owned(key)
        else {
            return;
        };
        let end = shard.log.end();
        if shard.log.is_writing() || oldest.start.offset <= end {
            return;
        }
        // A copy knows the sequences only of marks and of files.
        let first = if shard.latest.offset <= end {
            Some(shard.latest)
        } else {
            shard.log.file_at(end).map(|(file, _)| file.start)
        };
        let (first, last) = (first.unwrap_or_default().sequence.0, oldest.start.sequence.0.saturating_sub(1));
        let lost =
            format!("records {first} to {last} were dropped upstream before they were all copied here");
        if !(skips_gaps || *is_mirror || shard.log.files_on_disk() == 0) {
            let text = format!(
                "{lost}; to go on without them, run `tailcast stream update NAME --copy-gaps skip` in the source cluster"
            );
            if hop.gap.replace(text).is_none() {
                tracing::error!("{}: {lost}", shard.log.directory().display());
            }
            return self.streams.mark_due(key);
        }
        hop.gap = None;
        hop.writer.restart_at(oldest, shard, lane, self.now);
        if !*is_mirror {
            tracing::warn!("{}: {lost}, so the copy begins after them", shard.log.directory().display());
            (collection.has_leftovers, collection.is_restarting) = (true, true);
            self.remove_leftovers(key);
        }
    }
}
