//! Which history a cursor has read, and how a cluster's compares with that. It does no I/O.

use tailcast_api::ShardHistory;
use tailcast_proto::{Epoch, Epochs, History, Mark, Offset};

/// A cursor keeps its newest epochs. If more than these are lost at once, it takes every record for lost.
const KEPT_EPOCHS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The cluster has all that the cursor has passed.
    Continues,
    /// The cluster has only a start of that, and may yet go on in either way.
    Behind,
    /// The cluster has other bytes, of an earlier term. It will give them up once it hears of the promotion.
    Outranked,
    /// The cluster has other bytes from here on.
    Forked(Mark),
}

#[derive(Default)]
pub(super) struct Lineage {
    /// `None` while they are not known, as after a checkpoint of an earlier release.
    epochs: Option<Epochs>,
    /// The cursor depends on the bytes below this, even while it stands before it: inside a compressed batch, or on
    /// its way to the end that it was told to start from.
    reach: Offset,
    /// The history in which a consumer that does not follow found its head.
    goal: Option<Box<History>>,
    /// Whether the present fetcher is known to continue it. Until then nothing is read.
    is_confirmed: bool,
}

fn newest(epochs: &[Epoch]) -> Epochs {
    epochs[epochs.len().saturating_sub(KEPT_EPOCHS)..].iter().copied().collect()
}

impl Lineage {
    pub fn resumed(history: History) -> Self {
        Self { epochs: Some(history.epochs), reach: history.end.min(Offset::MAX), ..Self::default() }
    }

    pub fn reaching(reach: Offset) -> Self {
        Self { reach, ..Self::default() }
    }

    pub fn epochs(&self) -> Option<&Epochs> {
        self.epochs.as_ref()
    }

    /// Where it ends, for a cursor whose next frame is at `next`. The same holds for `next` below.
    pub fn end(&self, next: Offset) -> Offset {
        next.max(self.reach)
    }

    pub fn history(&self, next: Offset) -> Option<History> {
        Some(History { epochs: self.epochs.clone()?, end: self.end(next) })
    }

    #[inline]
    pub fn is_confirmed(&self) -> bool {
        self.is_confirmed
    }

    pub fn doubt(&mut self) {
        self.is_confirmed = false;
    }

    /// Takes the cluster's epochs, if it has none of its own.
    pub fn confirm(&mut self, next: Offset, theirs: Option<&Epochs>) {
        self.is_confirmed = true;
        if self.epochs.is_none() {
            // A list that begins later says nothing of these bytes.
            let held = theirs.map(|epochs| epochs.before(self.end(next))).filter(|held| !held.is_empty());
            self.epochs = held.map(newest);
        }
    }

    pub fn compare(&self, next: Offset, theirs: &ShardHistory) -> Verdict {
        if let Some((ours, theirs)) = self.history(next).zip(theirs.history())
            && let Some(fork) = ours.fork(&theirs)
        {
            return if ours.term() > theirs.term() { Verdict::Outranked } else { Verdict::Forked(fork) };
        }
        if theirs.end < self.end(next) { Verdict::Behind } else { Verdict::Continues }
    }

    /// Takes the first frame of a file, which lies at `at`. Returns whether that names other epochs. It allocates only
    /// then.
    pub fn note_file(&mut self, at: Offset, body: &[u8], is_sound: impl FnOnce() -> bool) -> bool {
        let is_known =
            |epochs: &Epochs| at < self.reach || epochs.last_id() == Epochs::last_id_in_file_start(body);
        let is_new = !self.epochs.as_ref().is_some_and(is_known);
        if is_new {
            self.epochs = is_sound().then(|| newest(Epochs::of_file_start(body).as_slice()));
        }
        is_new
    }

    /// The cursor has passed over bytes without seeing them.
    pub fn forget(&mut self) {
        self.epochs = None;
    }

    pub fn rewind(&mut self, fork: Offset) {
        self.epochs = self.epochs.as_ref().map(|epochs| newest(epochs.before(fork)));
        self.reach = self.reach.min(fork);
    }

    pub fn set_goal(&mut self, goal: History) {
        self.goal = Some(goal.into());
    }

    /// Where `actual` parts from the history in which the consumer was to end.
    pub fn fork_before_goal(&self, actual: &History) -> Option<Mark> {
        self.goal.as_ref()?.fork(actual)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{EpochList, epochs, shard_history};
    use tailcast_proto::Sequence;

    fn mark(offset: u64) -> Mark {
        Mark { offset: Offset(offset), sequence: Sequence(offset / 10) }
    }

    fn verdict(ours: &Lineage, next: u64, theirs: EpochList<'_>, end: u64) -> Verdict {
        ours.compare(Offset(next), &shard_history(epochs(theirs, mark), mark(end)))
    }

    fn after_file(list: EpochList<'_>) -> Lineage {
        let mut lineage = Lineage::default();
        let mut body = Vec::new();
        epochs(list, mark).put_in_file_start(&mut body);
        assert!(lineage.note_file(Offset(0), &body, || true));
        assert!(!lineage.note_file(Offset(0), &body, || true));
        lineage
    }

    #[test]
    fn a_cluster_that_is_behind_is_not_trusted_until_it_has_caught_up() {
        let ours = after_file(&[(1, 0, 0)]);
        assert_eq!(verdict(&ours, 200, &[(1, 0, 0)], 100), Verdict::Behind);
        assert_eq!(verdict(&ours, 200, &[(1, 0, 0), (2, 100, 1)], 110), Verdict::Forked(mark(100)));
        assert_eq!(verdict(&ours, 200, &[(1, 0, 0), (2, 200, 1)], 210), Verdict::Continues);
    }

    #[test]
    fn a_former_source_that_has_not_heard_of_the_promotion_takes_no_records_away() {
        let ours = after_file(&[(1, 0, 0), (2, 100, 1)]);
        assert_eq!(verdict(&ours, 150, &[(1, 0, 0)], 200), Verdict::Outranked);
    }

    #[test]
    fn a_checkpoint_inside_a_lost_batch_has_forked_and_one_without_epochs_has_not() {
        let theirs = [(1, 0, 0), (2, 100, 0)];
        let inside = Lineage::resumed(History { epochs: epochs(&theirs[..1], mark), end: Offset(150) });
        assert_eq!(verdict(&inside, 100, &theirs, 300), Verdict::Forked(mark(100)));
        assert_eq!(verdict(&Lineage::default(), 200, &theirs, 300), Verdict::Continues);
    }
}
