//! The tasks that one thread runs: a single one, or a group of appends that share a sync.
//!
//! A group writes each of its files in turn, and then syncs their file system once. Each append then goes on by itself,
//! so under a lease it still counts only once its own token has been renamed.

use super::{
    call::{Call, call},
    task::{Done, Next, Task},
};
use std::{
    collections::VecDeque,
    io,
    time::{Duration, Instant},
};
use tailcast_uring::Op;

pub(super) struct Group<T> {
    /// Those that are on their way to the shared sync.
    writing: VecDeque<(Task<T>, Op)>,
    /// Each waits with its own sync, which is not made. The first was opened before any of them wrote.
    written: Vec<(Task<T>, Op)>,
    is_file_system_synced: bool,
    /// Those that need nothing of the others.
    alone: VecDeque<Next<T>>,
    finished: Finished<T>,
}

pub(super) struct Finished<T> {
    pub jobs: Vec<(T, Done)>,
    /// How long the shared sync took, if it was a group of appends.
    pub sync_time: Option<Duration>,
}

impl<T> Group<T> {
    fn empty(sync_time: Option<Duration>) -> Self {
        Self {
            writing: VecDeque::new(),
            written: Vec::new(),
            is_file_system_synced: false,
            alone: VecDeque::new(),
            finished: Finished { jobs: Vec::new(), sync_time },
        }
    }

    pub fn of_one(next: Next<T>) -> Self {
        Self { alone: [next].into(), ..Self::empty(None) }
    }

    /// The appends are to one file system.
    pub fn of(appends: impl Iterator<Item = (Task<T>, Op)>) -> Self {
        Self { writing: appends.collect(), ..Self::empty(Some(Duration::ZERO)) }
    }

    /// Whether it has no call left to make.
    pub fn is_finished(&self) -> bool {
        self.writing.is_empty() && self.written.is_empty() && self.alone.is_empty()
    }

    /// The jobs that have ended so far, in that order.
    pub fn ended(&self) -> &[(T, Done)] {
        &self.finished.jobs
    }

    /// Makes all its calls, blocking.
    pub fn run(mut self) -> Finished<T> {
        while !self.is_finished() {
            let began = (self.writing.is_empty() && !self.written.is_empty()).then(Instant::now);
            self.step(call);
            if let Some((time, began)) = self.finished.sync_time.as_mut().zip(began) {
                *time += began.elapsed();
            }
        }
        self.finished
    }

    /// Has `call` make the next system call.
    pub fn step(&mut self, call: impl FnOnce(Call<'_>) -> io::Result<usize>) {
        if let Some((task, op)) = self.writing.pop_front() {
            match advance(task, op, call) {
                Next::Run(task, op) if task.is_written() => self.written.push((task, op)),
                Next::Run(task, op) => self.writing.push_front((task, op)),
                ended => self.go_on_alone(ended),
            }
        } else if !self.written.is_empty() {
            self.sync(call);
        } else {
            match self.alone.pop_front() {
                Some(Next::Run(task, op)) => self.go_on_alone(advance(task, op, call)),
                ended => ended.into_iter().for_each(|ended| self.go_on_alone(ended)),
            }
        }
    }

    /// It takes two calls. Without a journal, ext4 writes some of its metadata only after `syncfs` has flushed the
    /// disk's cache, so the first file's own sync follows and flushes that again.
    fn sync(&mut self, call: impl FnOnce(Call<'_>) -> io::Result<usize>) {
        let result = match (&mut self.written[0].1, self.is_file_system_synced) {
            (Op::Sync { file, .. }, false) => call(Call::SyncFileSystem(file)),
            (op, _) => call(Call::Plain(op)),
        };
        if result.is_ok() && !std::mem::replace(&mut self.is_file_system_synced, true) {
            return;
        }
        for (task, op) in std::mem::take(&mut self.written) {
            self.go_on_alone(match &result {
                Ok(_) => task.advance_after_group_sync(op),
                // The call does not say whose bytes have failed.
                Err(error) => task.fail_after(op, io::Error::new(error.kind(), error.to_string())),
            });
        }
    }

    fn go_on_alone(&mut self, next: Next<T>) {
        match next {
            Next::Run(..) => self.alone.push_front(next),
            Next::Undo(task, error) => self.go_on_alone(task.undo(error)),
            Next::Done(tag, done) => self.finished.jobs.push((tag, done)),
        }
    }
}

fn advance<T>(task: Task<T>, mut op: Op, call: impl FnOnce(Call<'_>) -> io::Result<usize>) -> Next<T> {
    let result = call(if task.writes_directly() { Call::Direct(&mut op) } else { Call::Plain(&mut op) });
    task.advance(op, result)
}
