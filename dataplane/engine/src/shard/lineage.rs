//! Keeps a copy to one history: it compares each upstream's epochs with its own before it takes a byte.

use crate::common::Trouble;
use std::ops::Range;
use tailcast_copy::{Agreement, Shard};
use tailcast_proto::{History, Mark, Offset};

const BEHIND: &str = "the upstream cluster has yet to catch up with this one";

pub(super) struct Lineage {
    /// Whether the feed says which history its bytes are of. An earlier release does not.
    is_feed_known: bool,
    /// Bytes that an earlier owner put in the cluster's cache and not in the files. Their epochs are not known.
    inherited: Range<Offset>,
    /// What the last comparison found, if that stopped the copy.
    stop: Option<Stop>,
    /// The last upstream that answered has less than the copy, and is not its feed.
    is_ahead: bool,
}

#[derive(Clone, Copy)]
enum Stop {
    Superseded(Mark),
    Diverged(Mark),
    StaleCache,
}

impl Lineage {
    /// `published` is how far the cluster's cache has the shard, or [`Offset::MAX`] if it has none of it.
    pub fn new(shard: &Shard, published: Offset) -> Self {
        let inherited = shard.end()..if published == Offset::MAX { Offset(0) } else { published };
        Self { is_feed_known: false, inherited, stop: None, is_ahead: false }
    }

    pub fn is_feed_known(&self) -> bool {
        self.is_feed_known
    }

    pub fn has_stopped(&self) -> bool {
        self.stop.is_some()
    }

    /// Whether the upstream's bytes continue the shard. An error is the problem to report.
    pub fn check(&mut self, upstream: Option<&History>, shard: &Shard) -> Result<(), String> {
        let Some(upstream) = upstream else {
            return self.stop.map_or(Ok(()), |_| Err("the upstream cluster does not say what it has".into()));
        };
        self.is_ahead = upstream.end < shard.end();
        let begins_in_inherited = upstream.epochs.before(self.inherited.end).last().is_some_and(|epoch| {
            epoch.start.offset >= self.inherited.start
                && shard.log.epochs().is_none_or(|ours| ours.end_of(epoch.id).is_none())
        });
        self.stop = match Agreement::of(shard, upstream) {
            Agreement::UpstreamBehind => return Err(BEHIND.into()),
            Agreement::Superseded(fork) => Some(Stop::Superseded(fork)),
            Agreement::Diverged(fork) => Some(Stop::Diverged(fork)),
            Agreement::Agreed => begins_in_inherited.then_some(Stop::StaleCache),
        };
        self.stop.map_or(Ok(()), |_| Err("its history has parted from the upstream cluster's".into()))
    }

    /// Takes the epochs of a feed that has passed [`Lineage::check`].
    pub fn adopt(&mut self, feed: Option<History>, shard: &mut Shard) {
        self.is_feed_known = feed.is_some();
        self.is_ahead = false;
        if let Some(History { epochs, end }) = feed {
            // The files before an earlier release's may list epochs of which this says nothing.
            let is_silent = epochs.as_slice().is_empty() && end > shard.end();
            shard.log.set_epochs((!is_silent).then_some(epochs));
        }
    }

    /// The shard has skipped to the oldest file of an upstream that has passed [`Lineage::check`].
    pub fn skip_into(&mut self, upstream: Option<History>, shard: &mut Shard) {
        self.adopt(upstream, shard);
        self.note_file(shard);
    }

    /// The feed has named a new file, which may begin an epoch.
    pub fn note_file(&self, shard: &mut Shard) {
        if !self.is_feed_known {
            shard.log.set_epochs(None);
        }
    }

    /// `whole_end` says how far the files will come without a feed.
    pub fn trouble(&self, shard: &Shard, whole_end: impl Fn() -> Offset) -> Option<Trouble> {
        let Some(stop) = self.stop else {
            // It has seen bytes that it can no longer store, and that nobody may have any more.
            let is_stuck = self.is_ahead && shard.log.end() < shard.end() && shard.log.end() == whole_end();
            return is_stuck.then_some(Trouble::StaleCache);
        };
        match stop {
            Stop::StaleCache => Some(Trouble::StaleCache),
            // What differs has passed through its cache, and has never reached its files.
            Stop::Diverged(fork) if whole_end() <= fork.offset => Some(Trouble::Superseded(fork)),
            Stop::Diverged(fork) if shard.latest.sequence > fork.sequence => Some(Trouble::Diverged(fork)),
            // What is to be set aside must first reach the files.
            _ if shard.log.end() < whole_end() => None,
            Stop::Superseded(fork) => Some(Trouble::Superseded(fork)),
            // It has no record of its own to lose, or only recovery can tell whether it has.
            Stop::Diverged(fork) if shard.latest.offset == shard.end() => Some(Trouble::Superseded(fork)),
            Stop::Diverged(_) => Some(Trouble::StaleCache),
        }
    }
}
