//! Whether a copy may take bytes from an upstream, by their two histories.

use crate::Shard;
use tailcast_proto::{Epoch, History, Mark, Offset};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agreement {
    /// Whatever the upstream sends under this list continues the copy.
    Agreed,
    /// The upstream has yet to come as far as the copy, or to give way to the copy's later term.
    UpstreamBehind,
    /// From here on the copy's bytes have lost to a promotion.
    Superseded(Mark),
    /// From here on the two differ, and no promotion says which is right.
    Diverged(Mark),
}

impl Agreement {
    pub fn of(shard: &Shard, upstream: &History) -> Self {
        let ours = shard.history();
        let fork =
            ours.as_ref().and_then(|ours| ours.fork(upstream)).or_else(|| unknown_file(shard, upstream));
        Self::judge(ours, shard.end(), fork, upstream)
    }

    /// For a copy whose epochs are known.
    pub fn between(ours: &History, upstream: &History) -> Self {
        Self::judge(Some(ours.clone()), ours.end, ours.fork(upstream), upstream)
    }

    fn judge(ours: Option<History>, end: Offset, fork: Option<Mark>, upstream: &History) -> Self {
        if let Some(fork) = fork {
            return match ours.map(|ours| ours.term()).unwrap_or_default().cmp(&upstream.epochs.term()) {
                std::cmp::Ordering::Less => Self::Superseded(fork),
                std::cmp::Ordering::Equal => Self::Diverged(fork),
                std::cmp::Ordering::Greater => Self::UpstreamBehind,
            };
        }
        let is_same_epoch = |ours: History| ours.held().last() == upstream.epochs.before(ours.end).last();
        if upstream.end >= end || ours.is_none_or(is_same_epoch) {
            Self::Agreed
        } else {
            Self::UpstreamBehind
        }
    }
}

/// The upstream's first epoch that the copy has passed without a file beginning there. That shows a fork even where the
/// copy knows no epochs, or where the upstream has only been told of this one.
fn unknown_file(shard: &Shard, upstream: &History) -> Option<Mark> {
    let log = &shard.log;
    let is_unknown = |epoch: &&Epoch| {
        let at = epoch.start.offset;
        at >= log.start().offset
            && log.files_in(at..at + 1).next().is_none_or(|file| file.start != epoch.start)
    };
    let is_listed = |epoch: &&Epoch| log.epochs().is_some_and(|ours| ours.end_of(epoch.id).is_some());
    let unlisted = upstream.epochs.before(shard.end()).iter().rev().take_while(|epoch| !is_listed(epoch));
    unlisted.filter(is_unknown).last().map(|epoch| epoch.start)
}
