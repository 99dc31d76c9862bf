//! Threads that block, so that a loop need not.
//!
//! A call to storage that hangs cannot be cancelled. So while tasks wait, a thread that stays in one task is replaced,
//! and ends when that task does.

use rustix::{
    process::getpid,
    thread::{sched_getaffinity, sched_setaffinity},
};
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc,
    },
    task::Waker,
    time::{Duration, Instant},
};

/// These start with the pool, and any more when there is work for them.
const FIRST_THREADS: usize = 8;
/// A thread that is in the same task at two looks is replaced.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// While this many replaced threads have yet to end, tasks wait for the others.
const MAX_REPLACED: usize = 256;

/// What all the threads of a pool use.
struct Shared<I, O> {
    waiting: Mutex<mpsc::Receiver<I>>,
    finished: mpsc::Sender<O>,
    waker: Waker,
    run: fn(I) -> O,
}

#[derive(Default)]
struct Progress {
    /// Advances at the start and at the end of each task, so it is odd during one.
    steps: AtomicU64,
    is_replaced: AtomicBool,
}

impl<I, O> Shared<I, O> {
    fn work(&self, progress: &Progress) {
        // A thread that a loop starts would stay on that loop's core.
        let _ = sched_getaffinity(Some(getpid())).and_then(|cores| sched_setaffinity(None, &cores));
        while !progress.is_replaced.load(Relaxed) {
            let Some(task) = self.waiting.lock().ok().and_then(|tasks| tasks.recv().ok()) else { return };
            progress.steps.fetch_add(1, Relaxed);
            let result = (self.run)(task);
            progress.steps.fetch_add(1, Relaxed);
            if self.finished.send(result).is_err() {
                return;
            }
            self.waker.wake_by_ref();
        }
    }
}

struct Threads<I, O> {
    tasks: mpsc::Sender<I>,
    shared: Arc<Shared<I, O>>,
    most: usize,
    /// Those that are not replaced, each with its steps at the last look.
    working: Vec<(Arc<Progress>, u64)>,
    looked_at: Instant,
}

impl<I: Send + 'static, O: Send + 'static> Threads<I, O> {
    /// `None` if the system allows no more threads.
    fn start_one(&self) -> Option<(Arc<Progress>, u64)> {
        let progress = Arc::new(Progress::default());
        let shared = self.shared.clone();
        let own = progress.clone();
        std::thread::Builder::new().name("disk".into()).spawn(move || shared.work(&own)).ok()?;
        Some((progress, 0))
    }

    fn grow_to(&mut self, count: usize) {
        while self.working.len() < count.min(self.most)
            && let Some(thread) = self.start_one()
        {
            self.working.push(thread);
        }
    }

    fn replace_stuck(&mut self, unfinished: usize) {
        if unfinished <= self.working.len() || self.looked_at.elapsed() < LOOK_EVERY {
            return;
        }
        self.looked_at = Instant::now();
        for index in 0..self.working.len() {
            let (progress, seen) = &mut self.working[index];
            let steps = progress.steps.load(Relaxed);
            let is_stuck = std::mem::replace(seen, steps) == steps && steps % 2 == 1;
            let running = Arc::strong_count(&self.shared) - 1;
            if is_stuck
                && running < self.working.len() + MAX_REPLACED
                && let Some(thread) = self.start_one()
            {
                std::mem::replace(&mut self.working[index], thread).0.is_replaced.store(true, Relaxed);
            }
        }
    }
}

enum Workers<I, O> {
    Threads(Threads<I, O>),
    Inline(fn(I) -> O, mpsc::Sender<O>),
}

pub struct Pool<I, O> {
    workers: Workers<I, O>,
    done: mpsc::Receiver<O>,
    /// Tasks that have been pushed and not popped. Callers bound it.
    pub unfinished: usize,
}

impl<I: Send + 'static, O: Send + 'static> Pool<I, O> {
    /// It runs up to `most` tasks at once, apart from those that hang. `waker` is woken for each result.
    pub fn new(most: usize, waker: Waker, run: fn(I) -> O) -> Self {
        let (tasks, waiting) = mpsc::channel();
        let (finished, done) = mpsc::channel();
        let shared = Arc::new(Shared { waiting: Mutex::new(waiting), finished, waker, run });
        let mut threads = Threads { tasks, shared, most, working: Vec::new(), looked_at: Instant::now() };
        threads.grow_to(FIRST_THREADS);
        Self { workers: Workers::Threads(threads), done, unfinished: 0 }
    }

    /// Runs each task inside `push`, so that a simulation has no threads.
    pub fn inline(run: fn(I) -> O) -> Self {
        let (finished, done) = mpsc::channel();
        Self { workers: Workers::Inline(run, finished), done, unfinished: 0 }
    }

    pub fn push(&mut self, task: I) {
        self.unfinished += 1;
        match &mut self.workers {
            Workers::Threads(threads) => {
                threads.tasks.send(task).expect("the pool holds the receiver");
                threads.grow_to(self.unfinished);
            }
            Workers::Inline(run, finished) => finished.send(run(task)).expect("the pool holds the receiver"),
        }
    }

    /// Call it now and then even if nothing has woken the caller, so that it can notice threads that hang.
    pub fn pop(&mut self) -> Option<O> {
        if self.unfinished == 0 {
            return None;
        }
        if let Workers::Threads(threads) = &mut self.workers {
            threads.replace_stuck(self.unfinished);
        }
        self.done.try_recv().ok().inspect(|_| self.unfinished -= 1)
    }
}
