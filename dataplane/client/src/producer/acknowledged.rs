//! Which of a shard's records a producer has been promised, and whether a source still has them. It does no I/O.

use std::ops::Range;
use tailcast_api::ShardHistory;
use tailcast_proto::{Epoch, Epochs, Sequence, Term};

/// The sequences that a source lacks, from the first to the last that was acknowledged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Loss {
    /// Other records take their place.
    Replaced(Range<u64>),
    /// The source ends before them. It may have been restored just now, and get them back from a copy.
    Missing(Range<u64>),
}

pub(super) struct Acknowledged {
    /// Other producers' records may lie between.
    sequences: Range<u64>,
    /// In which the last was acknowledged.
    term: Term,
    /// The shard's after the last was acknowledged, once they are known.
    epochs: Option<Epochs>,
}

impl Acknowledged {
    pub fn new(sequences: Range<u64>, term: Term) -> Self {
        Self { sequences, term, epochs: None }
    }

    pub fn extend(&mut self, end: u64) {
        self.sequences.end = self.sequences.end.max(end);
    }

    /// The acknowledgements now come from another channel, and so perhaps from another epoch.
    pub fn renew(&mut self, term: Term) {
        self.term = term;
        self.epochs = None;
    }

    pub fn set_epochs(&mut self, epochs: Option<Epochs>) {
        self.epochs = epochs;
    }

    pub fn loss_in(&self, source: &ShardHistory) -> Option<Loss> {
        let from = |first: Sequence| {
            Some(first.0.max(self.sequences.start)..self.sequences.end).filter(|lost| !lost.is_empty())
        };
        let fork = source.epochs.as_ref().and_then(|theirs| self.fork(theirs.as_slice()));
        fork.and_then(from).map(Loss::Replaced).or_else(|| from(source.latest.sequence).map(Loss::Missing))
    }

    fn is_foreign(&self, epoch: &Epoch) -> bool {
        match &self.epochs {
            Some(ours) => ours.end_of(epoch.id).is_none(),
            None => epoch.term > self.term,
        }
    }

    /// The sequence from which `theirs` are not the epochs that acknowledged the records.
    fn fork(&self, theirs: &[Epoch]) -> Option<Sequence> {
        let shared = theirs.iter().rposition(|epoch| !self.is_foreign(epoch));
        let foreign = theirs.get(shared.map_or(0, |at| at + 1))?.start.sequence;
        let ours = self.epochs.as_ref().map_or(&[][..], Epochs::as_slice);
        // Two sources may each have begun an epoch, ours first. A list that begins late only lacks the earlier ones.
        let our_next = match shared {
            Some(at) => ours.iter().skip_while(|epoch| epoch.id != theirs[at].id).nth(1),
            None => ours.first().filter(|_| foreign.0 < self.sequences.end),
        };
        Some(our_next.map_or(foreign, |epoch| epoch.start.sequence.min(foreign)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{EpochList, epochs, shard_history};
    use tailcast_proto::{Mark, Offset};

    fn mark(sequence: u64) -> Mark {
        Mark { offset: Offset(10 * sequence), sequence: Sequence(sequence) }
    }

    /// Records 50 to 199 were acknowledged.
    fn loss(ours: Option<EpochList<'_>>, theirs: EpochList<'_>, end: u64) -> Option<Loss> {
        let mut acknowledged = Acknowledged::new(50..200, Term::default());
        acknowledged.set_epochs(ours.map(|list| epochs(list, mark)));
        acknowledged.loss_in(&shard_history(epochs(theirs, mark), mark(end)))
    }

    #[test]
    fn a_restart_or_a_handover_loses_nothing() {
        for ours in [None, Some(&[(1, 0, 0)][..])] {
            assert_eq!(loss(ours, &[(1, 0, 0)], 200), None);
            assert_eq!(loss(ours, &[(1, 0, 0), (2, 200, 1)], 300), None);
            assert_eq!(loss(ours, &[(9, 250, 0)], 300), None, "an earlier release wrote in between");
        }
    }

    #[test]
    fn a_forced_promotion_is_found_even_before_the_epochs_were_learned() {
        for ours in [None, Some(&[(1, 0, 0)][..])] {
            assert_eq!(loss(ours, &[(1, 0, 0), (2, 100, 1)], 300), Some(Loss::Replaced(100..200)));
            assert_eq!(loss(ours, &[(1, 0, 0), (2, 10, 1)], 10), Some(Loss::Replaced(50..200)));
        }
        let losing_side = [(1, 0, 0), (2, 90, 1)];
        assert_eq!(loss(Some(&losing_side), &[(1, 0, 0), (3, 250, 1)], 250), Some(Loss::Replaced(90..200)));
    }

    #[test]
    fn a_restored_source_has_replaced_records_only_once_it_has_written() {
        let ours = Some(&[(1, 0, 0), (2, 150, 0)][..]);
        assert_eq!(loss(ours, &[(1, 0, 0)], 100), Some(Loss::Missing(100..200)));
        assert_eq!(loss(ours, &[(1, 0, 0), (3, 100, 0)], 400), Some(Loss::Replaced(100..200)));
    }
}
