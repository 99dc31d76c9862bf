//! A job as a chain of system calls. Both back ends run the same chain.

use rustix::fs::OFlags;
use std::{
    ffi::CString,
    fs::File,
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};
use tailcast_uring::Op;

/// Work on one file.
#[derive(Debug)]
pub struct Job {
    pub(crate) path: PathBuf,
    /// The position in the file.
    pub(crate) at: u64,
    /// The file, if it is open already.
    pub(crate) file: Option<File>,
    /// What to append. For a read, what has been read.
    pub(crate) bytes: Vec<u8>,
    /// How much to read, or `None` for an append.
    pub(crate) read_len: Option<usize>,
}

impl Job {
    pub(super) fn is_read(&self) -> bool {
        self.read_len.is_some()
    }
}

/// A finished job. An append has been synced, along with its directory if it began the file.
#[derive(Debug)]
pub struct Done {
    pub(crate) job: Job,
    pub(crate) result: io::Result<()>,
    /// An append failed, and the file could not be cut back to its old length.
    pub(crate) left_debris: bool,
}

impl Done {
    pub(super) fn is_read(&self) -> bool {
        self.job.is_read()
    }

    /// The bytes of a read: at least one, and perhaps fewer than asked. An error names the file.
    pub fn into_read(self) -> Result<Vec<u8>, String> {
        match self.result {
            Ok(()) => Ok(self.job.bytes),
            Err(error) => {
                Err(format!("cannot read {} at byte {}: {error}", self.job.path.display(), self.job.at))
            }
        }
    }
}

pub(super) struct Task<T> {
    tag: T,
    job: Job,
}

pub(super) enum Next<T> {
    Run(Task<T>, Op),
    /// An append failed, and `Task::undo` must run.
    Undo(Task<T>, io::Error),
    Done(T, Done),
}

fn open(path: &Path, flags: OFlags) -> Op {
    // A path with a NUL becomes the empty path, which fails to open.
    let path = CString::new(path.as_os_str().as_bytes()).unwrap_or_default();
    Op::Open { path, flags: flags.bits() as i32, opened: None }
}

impl<T> Task<T> {
    pub fn start(tag: T, job: Job) -> (Self, Op) {
        let mut task = Self { tag, job };
        let op = match task.job.file.take() {
            Some(file) => task.transfer(file),
            None if task.job.is_read() => open(&task.job.path, OFlags::RDONLY),
            None if task.job.at == 0 => open(&task.job.path, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL),
            None => open(&task.job.path, OFlags::WRONLY),
        };
        (task, op)
    }

    fn transfer(&mut self, file: File) -> Op {
        match self.job.read_len {
            Some(len) => Op::Read { file, at: self.job.at, bytes: vec![0; len] },
            None => Op::Write { file, at: self.job.at, bytes: std::mem::take(&mut self.job.bytes), from: 0 },
        }
    }

    pub fn advance(mut self, op: Op, result: io::Result<usize>) -> Next<T> {
        let count = match result {
            Ok(count) => count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted && !matches!(op, Op::Sync { .. }) => {
                return Next::Run(self, op);
            }
            Err(error) => return self.fail(op, error),
        };
        let op = match op {
            Op::Open { opened: Some(directory), .. } if self.job.file.is_some() => {
                Op::Sync { file: directory, data_only: false }
            }
            Op::Open { opened: Some(file), .. } => self.transfer(file),
            Op::Read { mut bytes, .. } if count > 0 => {
                bytes.truncate(count);
                self.job.bytes = bytes;
                return self.finish(Ok(()), false);
            }
            Op::Write { file, bytes, from, .. } if from + count == bytes.len() => {
                self.job.bytes = bytes;
                Op::Sync { file, data_only: true }
            }
            Op::Write { file, at, bytes, from } if count > 0 => {
                Op::Write { file, at: at + count as u64, bytes, from: from + count }
            }
            Op::Sync { file, data_only: true } => {
                self.job.file = Some(file);
                match self.job.path.parent().filter(|_| self.job.at == 0) {
                    Some(directory) => open(directory, OFlags::RDONLY | OFlags::DIRECTORY),
                    None => return self.finish(Ok(()), false),
                }
            }
            Op::Sync { .. } => return self.finish(Ok(()), false),
            op => return self.fail(op, io::Error::new(io::ErrorKind::UnexpectedEof, "the file ends there")),
        };
        Next::Run(self, op)
    }

    fn fail(mut self, op: Op, error: io::Error) -> Next<T> {
        if let Op::Write { file, .. } | Op::Sync { file, data_only: true } = op {
            self.job.file = Some(file);
        }
        if self.job.file.is_some() { Next::Undo(self, error) } else { self.finish(Err(error), false) }
    }

    /// Removes what a failed append wrote, blocking. After a failed sync the kernel may call unwritten pages
    /// clean, so those bytes must never be synced again and taken for durable.
    pub fn undo(mut self, error: io::Error) -> Next<T> {
        let undone = match self.job.file.take() {
            Some(file) if self.job.at > 0 => file.set_len(self.job.at).and_then(|()| file.sync_data()),
            _ => std::fs::remove_file(&self.job.path),
        };
        self.finish(Err(error), undone.is_err())
    }

    fn finish(self, result: io::Result<()>, left_debris: bool) -> Next<T> {
        Next::Done(self.tag, Done { job: self.job, result, left_debris })
    }
}
