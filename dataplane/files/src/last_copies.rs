//! Which of the files that leave a mirror may exist nowhere else.

use crate::listing::log_of;
use std::collections::{HashMap, HashSet};
use tailcast_proto::files::Generation;

#[derive(Default)]
pub(crate) struct LastCopies {
    /// The record with the first bytes of each generation, if this run has seen it.
    first_records: HashMap<u64, u64>,
    /// The logs that have lost bytes since the last listing.
    lost: HashSet<String>,
}

impl LastCopies {
    pub fn note_start(&mut self, id: u64, sequence: u64) {
        self.first_records.insert(id, sequence);
    }

    pub fn note_loss(&mut self, log: &str) {
        self.lost.insert(log.into());
    }

    /// The generations of `before` that have no path in `after`, each with whether the mirror's file is a last copy.
    ///
    /// It is one if the stream, whose oldest record is `oldest`, no longer has all of its bytes, and neither a rename nor
    /// rotation explains why it has gone: so its whole log has vanished, or has lost bytes.
    pub fn leaving<'a>(
        &mut self,
        before: &'a [Generation],
        after: &[Generation],
        oldest: u64,
    ) -> Vec<(&'a Generation, bool)> {
        let present = || after.iter().filter(|generation| generation.path.is_some());
        let ids: HashSet<u64> = present().map(|generation| generation.id).collect();
        let logs: HashSet<&str> = present().map(|generation| log_of(&generation.origin)).collect();
        let inodes: HashMap<_, _> = present()
            .map(|generation| ((generation.inode, generation.created_ns), log_of(&generation.origin)))
            .collect();
        let lost = std::mem::take(&mut self.lost);
        let is_last = |generation: &Generation| {
            let log = log_of(&generation.origin);
            let is_renamed =
                inodes.get(&(generation.inode, generation.created_ns)).is_some_and(|now| *now != log);
            let is_in_stream = self.first_records.get(&generation.id).unwrap_or(&0) >= &oldest;
            !is_in_stream && !is_renamed && (!logs.contains(log) || lost.contains(log))
        };
        let leaving =
            before.iter().filter(|generation| generation.path.is_some() && !ids.contains(&generation.id));
        let leaving = leaving.map(|generation| (generation, is_last(generation))).collect();
        let listed: HashSet<u64> = after.iter().map(|generation| generation.id).collect();
        self.first_records.retain(|id, _| listed.contains(id));
        leaving
    }
}
