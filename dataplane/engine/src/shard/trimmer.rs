//! Drops the files that a shard no longer needs: first from its log, and then from the disk.

use std::{
    io,
    time::{Duration, Instant},
};
use tailcast_proto::{Offset, Time};
use tailcast_store::{Log, Retention};

/// A file stays this long after it is due, so that a burst does not overtake readers who are keeping up.
const GRACE: Duration = Duration::from_secs(1);
/// It stays this long at most for a child cluster that is still being sent it.
const COPY_GRACE: Duration = Duration::from_secs(10);

/// Files that the log has forgotten and that may still be on disk.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Leftovers {
    #[default]
    None,
    Waiting,
    /// `has_more` is set if the log forgot more after the removal began.
    Removing {
        has_more: bool,
    },
}

#[derive(Default)]
pub(super) struct Trimmer {
    /// The start that the shard should have, and since when.
    due: Option<(Offset, Instant)>,
    leftovers: Leftovers,
    /// The log has skipped a gap, so an append beside the leftovers would leave the files with a hole.
    is_restarting: bool,
    problem: Option<String>,
}

impl Trimmer {
    pub fn is_restarting(&self) -> bool {
        self.is_restarting
    }

    pub fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }

    /// Has the log forget what `retention` no longer keeps, once the grace for that is over. `is_copying_before`
    /// says whether a child cluster has yet to be sent bytes before an offset.
    pub fn trim(
        &mut self,
        log: &mut Log,
        retention: &Retention,
        (now, time): (Instant, Time),
        is_copying_before: impl Fn(Offset) -> bool,
    ) {
        if self.due.is_none() {
            let start = log.kept_from(retention, time);
            self.due = (start > log.start().offset).then_some((start, now));
        }
        let is_over = |(start, since): &mut (Offset, Instant)| {
            let waited = now - *since;
            waited >= GRACE && (waited >= COPY_GRACE || !is_copying_before(*start))
        };
        if let Some((start, _)) = self.due.take_if(is_over) {
            log.forget_before(start);
            self.add_leftovers();
        }
    }

    /// The log has given up all that it held, to go on after a gap.
    pub fn restart(&mut self) {
        self.is_restarting = true;
        self.add_leftovers();
    }

    fn add_leftovers(&mut self) {
        self.leftovers = match self.leftovers {
            Leftovers::None | Leftovers::Waiting => Leftovers::Waiting,
            Leftovers::Removing { .. } => Leftovers::Removing { has_more: true },
        };
    }

    /// Returns whether the caller should now remove the files before the log's start, and pass on the result.
    pub fn begin_removal(&mut self) -> bool {
        let is_waiting = self.leftovers == Leftovers::Waiting;
        if is_waiting {
            self.leftovers = Leftovers::Removing { has_more: false };
        }
        is_waiting
    }

    pub fn handle_removed(&mut self, log: &Log, result: io::Result<()>) {
        let directory = log.directory().display();
        self.problem = result
            .err()
            .map(|error| format!("cannot remove old files from {directory}: {error}. Repair the disk"));
        let has_more = self.problem.is_some() || self.leftovers == Leftovers::Removing { has_more: true };
        self.leftovers = if has_more { Leftovers::Waiting } else { Leftovers::None };
        self.is_restarting &= has_more;
    }
}
