//! The counts of a run.

use std::collections::BTreeMap;

/// What happened in a run, to show that it was not idle.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub counts: BTreeMap<&'static str, u64>,
    /// Of the time, the size and the receiver of every datagram.
    pub digest: u64,
}

impl Tally {
    pub(super) fn count(&mut self, what: &'static str, count: u64) {
        *self.counts.entry(what).or_default() += count;
    }

    pub fn add(&mut self, other: &Self) {
        other.counts.iter().for_each(|(what, count)| self.count(what, *count));
    }
}
