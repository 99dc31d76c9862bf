//! Work on files that blocks, and so runs on other threads: searches, indexes and removals.

use crate::shard::Removal;
use std::{io, task::Waker};
use tailcast_proto::Mark;
use tailcast_quic::ChannelId;
use tailcast_store::{Pool, Seek, remove_before};

const THREADS: usize = 2;
/// Beyond this, consumers are told to come back, and indexes are left until they are needed.
const MAX_WAITING: usize = 1024;

enum Task {
    Search(Option<ChannelId>, Seek),
    Remove(Removal),
}

pub(super) enum Outcome {
    /// The result of a search, and who asked for it.
    Found(Option<ChannelId>, Mark),
    Removed(Removal, io::Result<()>),
}

pub(super) struct BlockingPool(Pool<Task, Outcome>);

impl BlockingPool {
    /// `waker` is woken for each outcome.
    pub fn on_threads(waker: Waker) -> Self {
        Self(Pool::new(THREADS, waker, run))
    }

    /// Runs each task as it is given, so that a simulation has no threads.
    pub fn inline() -> Self {
        Self(Pool::inline(run))
    }

    /// Without a channel the search only builds the file's index. Returns false if too many tasks are waiting.
    pub fn try_search(&mut self, channel: Option<ChannelId>, seek: Seek) -> bool {
        let has_room = self.0.unfinished < MAX_WAITING;
        if has_room {
            self.0.push(Task::Search(channel, seek));
        }
        has_room
    }

    /// Each shard has one removal at a time, which bounds them.
    pub fn remove(&mut self, removal: Removal) {
        self.0.push(Task::Remove(removal));
    }

    pub fn pop(&mut self) -> Option<Outcome> {
        self.0.pop()
    }
}

fn run(task: Task) -> Outcome {
    match task {
        Task::Search(channel, seek) => Outcome::Found(channel, seek.run()),
        Task::Remove(removal) => {
            let result = remove_before(&removal.directory, removal.before);
            Outcome::Removed(removal, result)
        }
    }
}
