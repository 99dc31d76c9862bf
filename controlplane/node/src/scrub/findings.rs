//! The damage that has been found and is not repaired yet, and the counts that the metrics show.

use crate::lock::lock;
use std::{
    collections::BTreeMap,
    ops::Range,
    sync::Mutex,
    time::{Duration, Instant},
};
use tailcast_proto::{Offset, ShardKey};

/// Damage beyond this is tried once, and found again by the next scrub.
const MAX_FINDINGS: usize = 1024;
const MAX_LISTED: usize = 10;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(60);

/// The first damage in a file.
struct Finding {
    problem: String,
    is_missing: bool,
    pause: Duration,
    retry_at: Instant,
}

#[derive(Clone, Copy, Default)]
pub struct ScrubCounts {
    pub scrubbed_bytes: u64,
    pub repaired_files: u64,
    pub damaged_files: usize,
}

#[derive(Default)]
struct State {
    findings: BTreeMap<(ShardKey, Offset), Finding>,
    counts: ScrubCounts,
}

impl State {
    fn take(&mut self, key: ShardKey, file: &Range<Offset>) -> Option<Finding> {
        self.findings
            .extract_if((key, file.start)..(key, file.end), |_, _| true)
            .last()
            .map(|(_, finding)| finding)
    }
}

#[derive(Default)]
pub struct Findings(Mutex<State>);

impl Findings {
    pub fn problems(&self) -> Vec<String> {
        let findings = &lock(&self.0).findings;
        let more = findings.len().checked_sub(MAX_LISTED).filter(|more| *more > 0);
        let more =
            more.map(|more| format!("{more} more files are damaged; `tailcast verify --data` lists them"));
        findings.values().take(MAX_LISTED).map(|finding| finding.problem.clone()).chain(more).collect()
    }

    pub fn counts(&self) -> ScrubCounts {
        let state = lock(&self.0);
        ScrubCounts { damaged_files: state.findings.len(), ..state.counts }
    }

    pub(super) fn count_scrubbed(&self, bytes: u64) {
        lock(&self.0).counts.scrubbed_bytes += bytes;
    }

    pub(super) fn count_repaired(&self) {
        lock(&self.0).counts.repaired_files += 1;
    }

    pub(super) fn has(&self, key: ShardKey, file: &Range<Offset>) -> bool {
        lock(&self.0).findings.range((key, file.start)..(key, file.end)).next().is_some()
    }

    /// Replaces what was known of the file. `at` lies within it.
    pub(super) fn note(
        &self,
        key: ShardKey,
        file: &Range<Offset>,
        at: Offset,
        is_missing: bool,
        problem: String,
    ) {
        let mut state = lock(&self.0);
        let earlier = state.take(key, file);
        if earlier.as_ref().is_none_or(|earlier| earlier.problem != problem) {
            tracing::error!("{problem}");
        }
        let is_missing = is_missing || earlier.as_ref().is_some_and(|earlier| earlier.is_missing);
        let pause = earlier.map_or(FIRST_RETRY, |earlier| earlier.pause);
        if state.findings.len() < MAX_FINDINGS {
            state
                .findings
                .insert((key, at), Finding { problem, is_missing, pause, retry_at: Instant::now() + pause });
        }
    }

    /// Returns whether bytes were missing, if anything was wrong.
    pub(super) fn forget(&self, key: ShardKey, range: &Range<Offset>) -> Option<bool> {
        lock(&self.0).take(key, range).map(|finding| finding.is_missing)
    }

    /// The one that has waited longest for another try. Its next comes after twice the pause.
    pub(super) fn poll_retry(&self, now: Instant) -> Option<(ShardKey, Offset)> {
        let findings = &mut lock(&self.0).findings;
        let due = findings.iter_mut().filter(|(_, finding)| finding.retry_at <= now);
        let (place, finding) = due.min_by_key(|(_, finding)| finding.retry_at)?;
        finding.pause = LAST_RETRY.min(finding.pause * 2);
        finding.retry_at = now + finding.pause;
        Some(*place)
    }
}
