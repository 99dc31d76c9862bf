//! Moves an owned shard on: starts its next append, takes the result, and passes the new bytes to its readers.

use crate::{
    stream::{Owned, Role},
    turn::{Loop, Tag},
};
use std::{
    collections::hash_map::Entry,
    sync::{Arc, Weak},
};
use tailcast_proto::ShardKey;
use tailcast_store::Done;

impl Loop {
    pub fn write_shards(&mut self) -> bool {
        let due = std::mem::take(&mut self.streams.due);
        due.iter().for_each(|key| self.write_shard(*key));
        !due.is_empty()
    }

    fn write_shard(&mut self, key: ShardKey) {
        let Some((owned, _)) = self.streams.owned(key) else { return };
        owned.is_due = false;
        self.hear_replicas(key);
        self.keep_lease(key);
        let job = match self.streams.owned(key) {
            Some((Owned { role: Role::Source(_), .. }, _)) => self.commit(key),
            Some((owned, _)) if !owned.awaits_lease() && !owned.collection.is_restarting => self.copy(key),
            _ => None,
        };
        let Some((owned, _)) = self.streams.owned(key) else { return };
        if owned.shard.log.lease().is_some() && owned.shard.log.broken().is_some() {
            return self.release(key);
        }
        if let Some(job) = job {
            owned.commit_began = self.now;
            self.appending.entry(key.stream).or_default().0 += 1;
            self.disk.push(Tag::Append(key, Arc::downgrade(&owned.tenure)), job);
        }
        if owned.growth.0 != owned.shard.end() {
            owned.growth = (owned.shard.end(), Some(self.now));
            owned.unpublished.get_or_insert((owned.shard.end(), self.now));
        }
        let is_mirror = owned.is_mirror;
        self.release_readers(key);
        if !is_mirror {
            self.replicate(key);
        }
    }

    pub fn appended(&mut self, key: ShardKey, tenure: &Weak<()>, done: Done) {
        if let Entry::Occupied(mut appending) = self.appending.entry(key.stream) {
            appending.get_mut().0 -= 1;
            if appending.get().0 == 0
                && let (_, Some(reply)) = appending.remove()
            {
                reply(());
            }
        }
        let Some((owned, lane)) = self.streams.owned(key).filter(|_| tenure.strong_count() > 0) else {
            return;
        };
        let Owned { shard, role, .. } = owned;
        let began_at = shard.log.end();
        let result = match role {
            Role::Source(appender) => appender.committed(&mut shard.log, done).map(|(bytes, end)| {
                shard.shadow.write(lane, shard.end(), &bytes, self.now);
                shard.latest = end;
                bytes.len()
            }),
            Role::Copy(hop) => hop
                .writer
                .appended(shard, done, self.now)
                .inspect(|_| hop.gap = None)
                .inspect_err(|_| hop.must_refetch = true),
        };
        let problem = result.as_ref().err().map(ToString::to_string);
        if let (Some(problem), None) = (&problem, &owned.disk_problem) {
            tracing::warn!("{problem}");
        }
        owned.disk_problem = problem;
        self.commit_micros.saturating_record((self.now - owned.commit_began).as_micros() as u64);
        self.commit_delays.record(self.now - owned.commit_began);
        match result {
            Ok(bytes) => {
                self.counters.commits += 1;
                self.counters.durable_bytes += bytes as u64;
                self.index_sealed(key, began_at);
            }
            Err(failed) if failed.is_fenced => self.counters.commits_fenced += 1,
            Err(_) => self.counters.disk_errors += 1,
        }
        self.streams.mark_due(key);
    }
}
