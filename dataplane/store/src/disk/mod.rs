//! Runs file jobs without blocking the caller.
//!
//! Reads and lone appends run on io_uring, or on threads where that is forbidden or unfit. Groups of appends and direct
//! appends always run on threads, since they are many calls that need nothing of the loop in between.

mod call;
mod group;
mod grouper;
mod kept_file;
mod pool;
mod task;

pub use call::{Call, call};
pub(crate) use kept_file::KeptFile;
pub use pool::Pool;
pub(crate) use task::Work;
pub use task::{Appended, Done, Job};

use group::{Finished, Group};
use grouper::{Grouper, Start};
use std::{
    collections::VecDeque,
    io,
    os::fd::{AsFd, BorrowedFd},
    task::Waker,
};
use tailcast_uring::Ring;
use task::{Next, Task};

const RING_ENTRIES: u32 = 256;
/// For groups and direct appends. Without io_uring all appends need threads, and each may wait for a server.
const THREADS: usize = 8;
const THREADS_WITHOUT_RING: usize = 64;
/// Reads that run at once. The rest of the ring is kept for appends, so a commit never waits for room in it.
const MAX_READS: usize = 32;
/// While appends of fewer bytes than this are all that is being written, one read runs at a time. The loop itself
/// copies what the kernel has read ahead, so a batch of reads holds up each step of a commit. Under heavier writing a
/// lone read would wait behind every write, and a reader might never catch up.
const LIGHT_APPEND_BYTES: usize = 128 << 10;

/// How a disk runs its jobs. The last two apply only to files on a [`Device`](crate::Device).
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskOptions {
    pub try_io_uring: bool,
    /// An append of at least this many bytes is written past the page cache.
    pub direct_bytes: Option<usize>,
    /// Once more small appends than this are under way, they share a sync.
    pub lone_appends: Option<usize>,
}

impl DiskOptions {
    /// Below this, a direct write's two further waits for the disk cost more than the copy that it saves.
    pub const DIRECT_BYTES: usize = 128 << 10;
    pub const LONE_APPENDS: usize = 8;
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskCounters {
    pub groups: u64,
    pub direct_bytes: u64,
}

/// Where a job's system calls are made.
enum Backend<T> {
    Ring(Box<Ring<Task<T>>>),
    /// The threads for reads, which are apart so that no append waits behind one.
    Threads(Box<Pool<Group<T>, Finished<T>>>),
    /// What is running, and waits for [`Disk::step`].
    Stepped(Vec<Group<T>>),
}

/// One loop's disk. Each job carries a `T` to its completion.
pub struct Disk<T> {
    backend: Backend<T>,
    threads: Pool<Group<T>, Finished<T>>,
    direct_bytes: Option<usize>,
    grouper: Option<Grouper<T>>,
    /// Those that run alone.
    appends: VecDeque<(T, Job)>,
    appending: usize,
    appending_bytes: usize,
    reads: VecDeque<(T, Job)>,
    reading: usize,
    finished: VecDeque<(T, Done)>,
    counters: DiskCounters,
}

impl<T: Send + 'static> Disk<T> {
    /// `waker` is woken when a thread finishes a job.
    pub fn new(options: DiskOptions, waker: Waker) -> Self {
        let ring = options.try_io_uring.then(|| Ring::new(RING_ENTRIES).ok()).flatten();
        let pool = |threads| Pool::new(threads, waker.clone(), Group::run);
        match ring {
            Some(ring) => Self::on(Backend::Ring(ring.into()), pool(THREADS), options),
            None => Self::on(Backend::Threads(pool(MAX_READS).into()), pool(THREADS_WITHOUT_RING), options),
        }
    }

    /// A disk that makes no call until [`Disk::step`] says so, for simulations and models.
    pub fn stepped(options: DiskOptions) -> Self {
        Self::on(Backend::Stepped(Vec::new()), Pool::inline(Group::run), options)
    }

    fn on(backend: Backend<T>, threads: Pool<Group<T>, Finished<T>>, options: DiskOptions) -> Self {
        Self {
            backend,
            threads,
            direct_bytes: options.direct_bytes,
            grouper: options.lone_appends.map(Grouper::new),
            appends: VecDeque::new(),
            appending: 0,
            appending_bytes: 0,
            reads: VecDeque::new(),
            reading: 0,
            finished: VecDeque::new(),
            counters: DiskCounters::default(),
        }
    }

    /// How many jobs or groups of jobs wait for a step.
    pub fn held(&self) -> usize {
        if let Backend::Stepped(held) = &self.backend { held.len() } else { 0 }
    }

    /// Has `call` make the next system call of what is held at `index`. Returns the appends that now count.
    pub fn step(&mut self, index: usize, call: impl FnOnce(Call<'_>) -> io::Result<usize>) -> Vec<Appended> {
        let Backend::Stepped(held) = &mut self.backend else { return Vec::new() };
        let mut group = held.swap_remove(index);
        let before = group.ended().len();
        group.step(call);
        let appended = group.ended()[before..].iter().filter_map(|(_, done)| done.appended()).collect();
        if group.is_finished() {
            self.threads.push(group)
        } else {
            held.push(group)
        }
        appended
    }

    /// Readable while completions wait, if io_uring is in use.
    pub fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        if let Backend::Ring(ring) = &self.backend { Some(ring.as_fd()) } else { None }
    }

    pub fn counters(&self) -> DiskCounters {
        self.counters
    }

    /// Queues a job. Callers bound the queue by running one append per shard, and a few reads per channel.
    pub fn push(&mut self, tag: T, job: Job) {
        let is_direct = self.is_direct(&job);
        match &mut self.grouper {
            _ if job.read_len().is_some() => self.reads.push_back((tag, job)),
            Some(grouper) if !is_direct && job.group_device().is_some() => grouper.push(tag, job),
            _ => self.appends.push_back((tag, job)),
        }
    }

    fn is_direct(&self, job: &Job) -> bool {
        self.direct_bytes.is_some_and(|least| job.can_be_direct(least))
    }

    /// Starts what it can. Returns false if it should be called again without waiting.
    pub fn submit(&mut self) -> bool {
        while let Some(start) =
            self.grouper.as_mut().and_then(|it| it.poll(self.appending + self.appends.len()))
        {
            match start {
                Start::Alone(tag, job) => self.appends.push_back((tag, job)),
                Start::Group(jobs) => {
                    self.counters.groups += 1;
                    self.run_on_thread(Group::of(
                        jobs.into_iter().map(|(tag, job)| Task::start(tag, job, false)),
                    ));
                }
            }
        }
        while !matches!(&self.backend, Backend::Ring(ring) if ring.room() == 0)
            && let Some((tag, job)) = self.next_job()
        {
            let is_direct = self.is_direct(&job);
            let is_read = job.read_len().is_some();
            let (task, op) = Task::start(tag, job, is_direct);
            match &mut self.backend {
                Backend::Ring(ring) if !is_direct => ring.push(task, op),
                Backend::Threads(readers) if is_read => readers.push(Group::of_one(Next::Run(task, op))),
                _ => self.run_on_thread(Group::of_one(Next::Run(task, op))),
            }
        }
        if let Backend::Ring(ring) = &mut self.backend { ring.submit() } else { true }
    }

    fn run_on_thread(&mut self, group: Group<T>) {
        if let Backend::Stepped(held) = &mut self.backend {
            held.push(group)
        } else {
            self.threads.push(group)
        }
    }

    fn next_job(&mut self) -> Option<(T, Job)> {
        if self.appends.is_empty() && self.reading < self.max_reads() {
            return self.reads.pop_front().inspect(|_| self.reading += 1);
        }
        self.appends.pop_front().inspect(|(_, job)| {
            self.appending += 1;
            self.appending_bytes += job.bytes.len();
        })
    }

    fn max_reads(&self) -> usize {
        let is_light = self.appending_bytes < LIGHT_APPEND_BYTES
            && !self.grouper.as_ref().is_some_and(Grouper::is_group_running);
        match self.backend {
            // Their pool has the limit, and does not count those that hang.
            Backend::Threads(_) => usize::MAX,
            _ if self.appending > 0 && is_light => 1,
            _ => MAX_READS,
        }
    }

    /// Takes one finished job.
    pub fn pop(&mut self) -> Option<(T, Done)> {
        if self.finished.is_empty() {
            let Finished { jobs, sync_time } = match self.pop_ring() {
                Some(job) => return Some(job).inspect(|(_, done)| self.count_lone(done)),
                None => self.threads.pop().or_else(|| self.pop_reader())?,
            };
            match self.grouper.as_mut().zip(sync_time) {
                Some((grouper, sync_time)) => grouper.handle_group_finished(sync_time),
                None => jobs.iter().for_each(|(_, done)| self.count_lone(done)),
            }
            self.finished = jobs.into();
        }
        self.finished.pop_front()
    }

    fn count_lone(&mut self, done: &Done) {
        if done.job.read_len().is_some() {
            self.reading -= 1;
        } else {
            self.appending -= 1;
            self.appending_bytes -= done.job.bytes.len();
        }
        self.counters.direct_bytes += done.direct_bytes as u64;
    }

    fn pop_reader(&mut self) -> Option<Finished<T>> {
        if let Backend::Threads(readers) = &mut self.backend { readers.pop() } else { None }
    }

    fn pop_ring(&mut self) -> Option<(T, Done)> {
        let Backend::Ring(ring) = &mut self.backend else { return None };
        loop {
            let (task, op, result) = ring.pop()?;
            match task.advance(op, result) {
                Next::Run(task, op) => ring.push(task, op),
                // io_uring cannot truncate before Linux 6.9.
                undo @ Next::Undo(..) => self.threads.push(Group::of_one(undo)),
                Next::Done(tag, done) => return Some((tag, done)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Device;

    fn push(disk: &mut Disk<()>, work: Work, len: usize) {
        let bytes = vec![1; len].into();
        disk.push((), Job { work, path: "f".into(), device: Some(Device(0)), at: 1, file: None, bytes });
    }

    /// It has started one append of `len` bytes, and then as many of 40 reads as it will.
    fn reading_beside(len: usize, options: DiskOptions) -> Disk<()> {
        let mut disk = Disk::stepped(options);
        (0..40).for_each(|_| push(&mut disk, Work::Read(1), 0));
        push(&mut disk, Work::Append, len);
        disk.submit();
        disk
    }

    /// Ends a job at its first call, so that it needs no file.
    fn end(disk: &mut Disk<()>, index: usize) {
        disk.step(index, |_| Err(io::ErrorKind::NotFound.into()));
        assert!(disk.pop().is_some());
        disk.submit();
    }

    #[test]
    fn reads_run_one_at_a_time_until_a_small_append_has_ended() {
        let mut disk = reading_beside(LIGHT_APPEND_BYTES - 1, DiskOptions::default());
        assert_eq!(disk.held(), 2);
        end(&mut disk, 1);
        assert_eq!((disk.held(), disk.reads.len()), (2, 38));
        end(&mut disk, 0);
        assert_eq!((disk.held(), disk.appending_bytes), (MAX_READS, 0));
    }

    #[test]
    fn heavy_writing_does_not_hold_reads_back() {
        assert_eq!(reading_beside(LIGHT_APPEND_BYTES, DiskOptions::default()).held(), 1 + MAX_READS);

        let mut disk = reading_beside(1, DiskOptions { lone_appends: Some(1), ..DiskOptions::default() });
        assert_eq!(disk.held(), 2);
        push(&mut disk, Work::Append, 1);
        disk.submit();
        assert_eq!((disk.counters().groups, disk.held()), (1, 2 + MAX_READS));
    }
}
