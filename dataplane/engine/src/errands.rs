//! Work on files that blocks, and so runs on other threads: seeks, indexes and removals.

use crate::{stream::Owned, turn::Loop};
use std::{io, path::PathBuf, sync::Weak, task::Waker};
use tailcast_proto::{
    Mark, Offset, ShardKey,
    message::{Message, Refusal, Target},
};
use tailcast_quic::ChannelId;
use tailcast_store::{Pool, Seek, remove_before};

const THREADS: usize = 2;
/// Beyond this, consumers are told to come back and indexes are left until they are needed.
const MAX_WAITING: usize = 1024;

pub(crate) enum Errand {
    /// Without a channel it only builds the index.
    Seek(Option<ChannelId>, Seek),
    Remove {
        key: ShardKey,
        tenure: Weak<()>,
        directory: PathBuf,
        before: Offset,
    },
}

pub(crate) enum Outcome {
    Found(Option<ChannelId>, Mark),
    Removed(ShardKey, Weak<()>, io::Result<()>),
}

pub(crate) type Errands = Pool<Errand, Outcome>;

pub(crate) fn start(waker: Waker) -> Errands {
    Pool::new(THREADS, waker, run)
}

pub(crate) fn run(errand: Errand) -> Outcome {
    match errand {
        Errand::Seek(channel, seek) => Outcome::Found(channel, seek.run()),
        Errand::Remove { key, tenure, directory, before } => {
            Outcome::Removed(key, tenure, remove_before(&directory, before))
        }
    }
}

impl Loop {
    pub fn locate(&mut self, channel: ChannelId, key: ShardKey, target: Target) {
        let Some((owned, _)) = self.streams.owned(key) else { return };
        if let Target::Sequence(wanted) = target
            && let Some(mark) = owned.hop().and_then(|hop| hop.writer.live_mark(wanted, &owned.shard))
        {
            return self.answer(channel, &Message::Mark(mark));
        }
        let mark = match owned.shard.log.seek(target) {
            None => owned.shard.log.start(),
            Some(seek) if seek.is_needless() => seek.start,
            Some(_) if self.errands.unfinished >= MAX_WAITING => {
                return self.refuse(channel, Refusal::Busy, "the node has too many seeks under way");
            }
            Some(seek) => return self.errands.push(Errand::Seek(Some(channel), seek)),
        };
        self.answer(channel, &Message::Mark(mark));
    }

    /// Indexes the file before the one that an append has begun at `start`, while it is still in memory.
    pub fn index_sealed(&mut self, key: ShardKey, start: Offset) {
        let is_sealed =
            |owned: &Owned| start > Offset(0) && owned.shard.log.files_in(start..start + 1).next().is_some();
        let Some((owned, _)) = self.streams.owned(key).filter(|(owned, _)| is_sealed(owned)) else { return };
        let seek = owned.shard.log.seek_in(Offset(start.0 - 1), Target::Sequence(Default::default()));
        if let Some(seek) = seek.filter(|seek| !seek.is_needless() && self.errands.unfinished < MAX_WAITING) {
            self.errands.push(Errand::Seek(None, seek));
        }
    }

    pub fn finish_errands(&mut self) -> bool {
        let mut any = false;
        while let Some(outcome) = self.errands.pop() {
            any = true;
            match outcome {
                Outcome::Found(Some(channel), mark) if self.channels.contains_key(&channel) => {
                    self.answer(channel, &Message::Mark(mark))
                }
                Outcome::Removed(key, tenure, result) if tenure.strong_count() > 0 => {
                    self.removed(key, result)
                }
                Outcome::Found(..) | Outcome::Removed(..) => {}
            }
        }
        any
    }
}
