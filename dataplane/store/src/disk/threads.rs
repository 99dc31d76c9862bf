//! Runs tasks with plain, blocking system calls.

use super::task::{Done, Next};
use rustix::fs::{Mode, OFlags};
use std::{
    io,
    os::unix::fs::FileExt,
    sync::{Arc, Mutex, mpsc},
    task::Waker,
};
use tailcast_uring::Op;

const THREADS: usize = 8;

pub(super) struct Threads<T> {
    tasks: mpsc::Sender<Next<T>>,
    done: mpsc::Receiver<(T, Done)>,
}

impl<T: Send + 'static> Threads<T> {
    /// Call it before pinning, or the threads inherit the loop's core.
    pub fn new(waker: Waker) -> Self {
        let ((tasks, waiting), (finished, done)) = (mpsc::channel(), mpsc::channel());
        let waiting = Arc::new(Mutex::new(waiting));
        for _ in 0..THREADS {
            let (waiting, finished, waker) = (waiting.clone(), finished.clone(), waker.clone());
            let next = move || waiting.lock().ok()?.recv().ok();
            std::thread::spawn(move || {
                while next().is_some_and(|task| finished.send(run(task)).is_ok()) {
                    waker.wake_by_ref();
                }
            });
        }
        Self { tasks, done }
    }

    pub fn push(&mut self, task: Next<T>) {
        self.tasks.send(task).expect("the threads outlive the sender");
    }

    pub fn pop(&mut self) -> Option<(T, Done)> {
        self.done.try_recv().ok()
    }
}

fn run<T>(mut next: Next<T>) -> (T, Done) {
    loop {
        next = match next {
            Next::Run(task, mut op) => {
                let result = call(&mut op);
                task.advance(op, result)
            }
            Next::Undo(task, error) => task.undo(error),
            Next::Done(tag, done) => return (tag, done),
        }
    }
}

fn call(op: &mut Op) -> io::Result<usize> {
    match op {
        Op::Open { path, flags, opened } => {
            let flags = OFlags::from_bits_retain(*flags as u32) | OFlags::CLOEXEC;
            *opened = Some(rustix::fs::open(&*path, flags, Mode::from_raw_mode(0o666))?.into());
            Ok(0)
        }
        Op::Read { file, at, bytes, from } => file.read_at(&mut bytes[*from..], *at),
        Op::Rename { from, to } => Ok(rustix::fs::rename(&*from, &*to).map(|()| 0)?),
        Op::Write { file, at, bytes, from } => file.write_at(&bytes[*from..], *at),
        Op::Sync { file, data_only } => {
            if *data_only { file.sync_data() } else { file.sync_all() }.map(|()| 0)
        }
    }
}
