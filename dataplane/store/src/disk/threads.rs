//! Runs tasks with plain, blocking system calls.

use super::{
    Pool,
    task::{Done, Next},
};
use rustix::fs::{Mode, OFlags};
use std::{io, os::unix::fs::FileExt, task::Waker};
use tailcast_uring::Op;

const THREADS: usize = 8;

pub(super) type Threads<T> = Pool<Next<T>, (T, Done)>;

pub(super) fn start<T: Send + 'static>(waker: Waker) -> Threads<T> {
    Pool::new(THREADS, waker, run)
}

pub(super) fn run<T>(mut next: Next<T>) -> (T, Done) {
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

/// Makes one system call, blocking.
pub fn call(op: &mut Op) -> io::Result<usize> {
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
