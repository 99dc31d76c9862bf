//! Threads that block, so that a loop need not.

use std::{
    sync::{Arc, Mutex, mpsc},
    task::Waker,
};

enum Workers<I, O> {
    Threads(mpsc::Sender<I>),
    Inline(fn(I) -> O, mpsc::Sender<O>),
}

pub struct Pool<I, O> {
    workers: Workers<I, O>,
    done: mpsc::Receiver<O>,
    /// Tasks that have been pushed and not popped. Callers bound it.
    pub unfinished: usize,
}

impl<I: Send + 'static, O: Send + 'static> Pool<I, O> {
    /// Call it before pinning, or the threads inherit the loop's core. `waker` is woken for each result.
    pub fn new(threads: usize, waker: Waker, run: fn(I) -> O) -> Self {
        let (tasks, waiting) = mpsc::channel();
        let (finished, done) = mpsc::channel();
        let waiting = Arc::new(Mutex::new(waiting));
        for _ in 0..threads {
            let waiting = waiting.clone();
            let finished = finished.clone();
            let waker = waker.clone();
            let next = move || waiting.lock().ok()?.recv().ok();
            std::thread::spawn(move || {
                while next().is_some_and(|task| finished.send(run(task)).is_ok()) {
                    waker.wake_by_ref();
                }
            });
        }
        Self { workers: Workers::Threads(tasks), done, unfinished: 0 }
    }

    /// Runs each task inside `push`, so that a simulation has no threads.
    pub fn inline(run: fn(I) -> O) -> Self {
        let (finished, done) = mpsc::channel();
        Self { workers: Workers::Inline(run, finished), done, unfinished: 0 }
    }

    pub fn push(&mut self, task: I) {
        self.unfinished += 1;
        match &self.workers {
            Workers::Threads(tasks) => tasks.send(task).expect("the threads outlive the sender"),
            Workers::Inline(run, finished) => finished.send(run(task)).expect("the pool holds the receiver"),
        }
    }

    pub fn pop(&mut self) -> Option<O> {
        if self.unfinished == 0 { None } else { self.done.try_recv().ok().inspect(|_| self.unfinished -= 1) }
    }
}
