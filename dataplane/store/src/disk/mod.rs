//! Runs file jobs without blocking the caller: on io_uring, or on threads where that is forbidden.

mod pool;
mod task;
mod threads;

pub use pool::Pool;
pub(crate) use task::Work;
pub use task::{Done, Job};
pub use threads::call;

use std::{
    collections::VecDeque,
    io,
    os::fd::{AsFd, BorrowedFd},
    task::Waker,
};
use tailcast_uring::{Op, Ring};
use task::{Next, Task};
use threads::Threads;

const RING_ENTRIES: u32 = 256;
/// Reads that run at once. The rest of the ring is kept for appends, so catching up cannot delay a commit.
const MAX_READS: usize = 32;

/// Where a job's system calls are made.
enum Backend<T> {
    Ring(Box<Ring<Task<T>>>),
    Threads,
    /// The next call of each running job, which waits for [`Disk::step`].
    Stepped(Vec<(Task<T>, Op)>),
}

/// One loop's disk. Each job carries a `T` to its completion.
pub struct Disk<T> {
    backend: Backend<T>,
    /// On any back end, they undo failed appends.
    threads: Threads<T>,
    appends: VecDeque<(T, Job)>,
    reads: VecDeque<(T, Job)>,
    reading: usize,
}

impl<T: Send + 'static> Disk<T> {
    /// `waker` is woken when a thread finishes a job. Without `try_uring`, threads run every job.
    pub fn new(try_uring: bool, waker: Waker) -> Self {
        let ring = try_uring.then(|| Ring::new(RING_ENTRIES).ok()).flatten();
        Self::on(ring.map_or(Backend::Threads, |ring| Backend::Ring(ring.into())), threads::start(waker))
    }

    /// A disk that makes no call until [`Disk::step`] says so, for simulations and models.
    pub fn stepped() -> Self {
        Self::on(Backend::Stepped(Vec::new()), Pool::inline(threads::run))
    }

    fn on(backend: Backend<T>, threads: Threads<T>) -> Self {
        Self { backend, threads, appends: VecDeque::new(), reads: VecDeque::new(), reading: 0 }
    }

    /// How many jobs wait for a step.
    pub fn held(&self) -> usize {
        if let Backend::Stepped(held) = &self.backend { held.len() } else { 0 }
    }

    /// Has `call` make the next system call of the held job at `index`.
    pub fn step(&mut self, index: usize, call: impl FnOnce(&mut Op) -> io::Result<usize>) {
        let Backend::Stepped(held) = &mut self.backend else { return };
        let (task, mut op) = held.swap_remove(index);
        let result = call(&mut op);
        match task.advance(op, result) {
            Next::Run(task, op) => held.push((task, op)),
            last => self.threads.push(last),
        }
    }

    /// Readable while completions wait, if io_uring is in use.
    pub fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        if let Backend::Ring(ring) = &self.backend { Some(ring.as_fd()) } else { None }
    }

    /// Queues a job. Callers bound the queue by running one job per shard or channel.
    pub fn push(&mut self, tag: T, job: Job) {
        if job.read_len().is_some() { &mut self.reads } else { &mut self.appends }.push_back((tag, job));
    }

    /// Starts what it can. Returns false if it should be called again without waiting.
    pub fn submit(&mut self) -> bool {
        while !matches!(&self.backend, Backend::Ring(ring) if ring.room() == 0)
            && let Some((tag, job)) = self.next_job()
        {
            let (task, op) = Task::start(tag, job);
            match &mut self.backend {
                Backend::Ring(ring) => ring.push(task, op),
                Backend::Stepped(held) => held.push((task, op)),
                Backend::Threads => self.threads.push(Next::Run(task, op)),
            }
        }
        if let Backend::Ring(ring) = &mut self.backend { ring.submit() } else { true }
    }

    fn next_job(&mut self) -> Option<(T, Job)> {
        if self.appends.is_empty() && self.reading < MAX_READS {
            return self.reads.pop_front().inspect(|_| self.reading += 1);
        }
        self.appends.pop_front()
    }

    /// Takes one finished job.
    pub fn pop(&mut self) -> Option<(T, Done)> {
        let (tag, done) = self.pop_ring().or_else(|| self.threads.pop())?;
        self.reading -= usize::from(done.job.read_len().is_some());
        Some((tag, done))
    }

    fn pop_ring(&mut self) -> Option<(T, Done)> {
        let Backend::Ring(ring) = &mut self.backend else { return None };
        loop {
            let (task, op, result) = ring.pop()?;
            match task.advance(op, result) {
                Next::Run(task, op) => ring.push(task, op),
                // io_uring cannot truncate before Linux 6.9.
                undo @ Next::Undo(..) => self.threads.push(undo),
                Next::Done(tag, done) => return Some((tag, done)),
            }
        }
    }
}
