//! A job as a chain of system calls. Both back ends run the same chain.

use crate::medium::SECTOR_BYTES;
use rustix::fs::OFlags;
use std::{
    ffi::CString,
    fs::File,
    io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};
use tailcast_uring::Op;

#[derive(Debug)]
pub(crate) enum Work {
    /// Fills `bytes`, which gets this length.
    Read(usize),
    /// An append by the file's only writer, which undoes it if it fails.
    Append,
    /// An append that others may be making too, with the same bytes.
    Copy,
    /// An append that counts only if the lease's token can be renamed afterwards.
    Leased { staging: PathBuf, token: PathBuf, next_token: PathBuf },
}

/// Work on one file.
#[derive(Debug)]
pub struct Job {
    pub(crate) work: Work,
    pub(crate) path: PathBuf,
    /// The position in the file.
    pub(crate) at: u64,
    /// The file, if it is open already.
    pub(crate) file: Option<File>,
    pub(crate) bytes: Vec<u8>,
}

impl Job {
    /// How much it reads, unless it is an append.
    pub fn read_len(&self) -> Option<usize> {
        if let Work::Read(len) = self.work { Some(len) } else { None }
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
    /// The bytes of a read. An error names the file.
    pub fn into_read(self) -> io::Result<Vec<u8>> {
        let Job { path, at, bytes, .. } = self.job;
        let named = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot read {} from byte {at}: {error}", path.display()))
        };
        self.result.map(|()| bytes).map_err(named)
    }
}

/// The call that is running. An append goes through them in this order, leaving out those that it does not need.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Stage {
    Open,
    Transfer,
    Sync,
    Publish,
    OpenDirectory,
    SyncDirectory,
    Find,
    Prove,
}

pub(super) struct Task<T> {
    tag: T,
    job: Job,
    stage: Stage,
    /// The bytes of an append, and how many are written, while a sector that it has split is completed and synced.
    paused: Option<(Vec<u8>, usize)>,
}

pub(super) enum Next<T> {
    Run(Task<T>, Op),
    /// An append failed, and `Task::undo` must run.
    Undo(Task<T>, io::Error),
    Done(T, Done),
}

/// A path with a NUL becomes the empty path, which fails.
fn c_path(path: &Path) -> CString {
    CString::new(path.as_os_str().as_bytes()).unwrap_or_default()
}

fn is_removed(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
}

fn open(path: &Path, flags: OFlags) -> Op {
    Op::Open { path: c_path(path), flags: flags.bits() as i32, opened: None }
}

impl<T> Task<T> {
    pub fn start(tag: T, job: Job) -> (Self, Op) {
        let mut task = Self { tag, job, stage: Stage::Open, paused: None };
        let path = &task.job.path;
        let create = OFlags::WRONLY | OFlags::CREATE;
        let op = match (task.job.file.take(), &task.job.work) {
            (Some(file), _) => task.transfer(file),
            (None, Work::Read(_)) => open(path, OFlags::RDONLY),
            (None, _) if task.job.at > 0 => open(path, OFlags::WRONLY),
            (None, Work::Append) => open(path, create | OFlags::EXCL),
            (None, Work::Copy) => open(path, create),
            (None, Work::Leased { staging, .. }) => open(staging, create | OFlags::EXCL),
        };
        (task, op)
    }

    fn transfer(&mut self, file: File) -> Op {
        self.stage = Stage::Transfer;
        match self.job.read_len() {
            Some(len) => Op::Read { file, at: self.job.at, bytes: vec![0; len], from: 0 },
            None => Op::Write { file, at: self.job.at, bytes: std::mem::take(&mut self.job.bytes), from: 0 },
        }
    }

    pub fn advance(mut self, op: Op, result: io::Result<usize>) -> Next<T> {
        let count = match result {
            Ok(0) if self.stage == Stage::Transfer => {
                return self.fail(op, io::Error::new(io::ErrorKind::UnexpectedEof, "the file ends too soon"));
            }
            Ok(count) => count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted && self.stage <= Stage::Transfer => {
                return Next::Run(self, op);
            }
            Err(error) => return self.fail(op, error),
        };
        let next = match op {
            Op::Open { opened: Some(file), .. } if self.stage == Stage::Open => Some(self.transfer(file)),
            Op::Open { opened: Some(file), .. } => {
                self.enter(Stage::SyncDirectory, Op::Sync { file, data_only: false })
            }
            Op::Read { file, at, bytes, from } if from + count < bytes.len() => {
                Some(Op::Read { file, at: at + count as u64, bytes, from: from + count })
            }
            Op::Write { file, at, bytes, from } if from + count < bytes.len() => {
                Some(self.write_rest(file, at + count as u64, bytes, from + count))
            }
            Op::Read { bytes, .. } => {
                self.job.bytes = bytes;
                None
            }
            Op::Write { file, bytes, .. } => {
                self.job.bytes = bytes;
                self.enter(Stage::Sync, Op::Sync { file, data_only: true })
            }
            Op::Sync { file, data_only: true } => match self.paused.take() {
                Some((bytes, from)) => self
                    .enter(Stage::Transfer, Op::Write { file, at: self.job.at + from as u64, bytes, from }),
                None if matches!(self.job.work, Work::Append) && is_removed(&file) => {
                    return self.finish(Err(io::ErrorKind::NotFound.into()), false);
                }
                None => {
                    self.job.file = Some(file);
                    self.after_sync()
                }
            },
            _ => self.after_sync(),
        };
        match next {
            Some(op) => Next::Run(self, op),
            None => self.succeed(),
        }
    }

    /// After a write that ended within a sector, that sector is completed and synced before any later one is written.
    /// Otherwise a power cut could keep its first part and later sectors, which recovery would take for damage.
    fn write_rest(&mut self, file: File, at: u64, bytes: Vec<u8>, from: usize) -> Op {
        let end = from + (at.next_multiple_of(SECTOR_BYTES) - at) as usize;
        if end == from || end >= bytes.len() {
            return Op::Write { file, at, bytes, from };
        }
        let piece = bytes[from..end].to_vec();
        self.paused = Some((bytes, end));
        Op::Write { file, at, bytes: piece, from: 0 }
    }

    fn enter(&mut self, stage: Stage, op: Op) -> Option<Op> {
        self.stage = stage;
        Some(op)
    }

    /// The next step that makes synced bytes count.
    fn after_sync(&mut self) -> Option<Op> {
        let Job { work, path, at, .. } = &self.job;
        let stage = self.stage;
        let rename = |from, to| Op::Rename { from: c_path(from), to: c_path(to) };
        match work {
            Work::Leased { staging, .. } if *at == 0 && stage < Stage::Publish => {
                self.enter(Stage::Publish, rename(staging, path))
            }
            _ if *at == 0 && stage < Stage::OpenDirectory => self.enter(
                Stage::OpenDirectory,
                open(path.parent().unwrap_or(path), OFlags::RDONLY | OFlags::DIRECTORY),
            ),
            // This changes nothing, and fails if the file is gone. Asking for its links could block the loop here.
            Work::Copy | Work::Leased { .. } if *at > 0 && stage < Stage::Find => {
                self.enter(Stage::Find, rename(path, path))
            }
            Work::Leased { token, next_token, .. } if stage < Stage::Prove => {
                self.enter(Stage::Prove, rename(token, next_token))
            }
            _ => None,
        }
    }

    fn succeed(self) -> Next<T> {
        if self.job.read_len().is_none() {
            let last = if self.job.at == 0 { Stage::SyncDirectory } else { Stage::Sync };
            assert!(self.stage >= last, "violated: an append counts only once it is synced");
            assert!(
                self.stage == Stage::Prove || !matches!(self.job.work, Work::Leased { .. }),
                "violated: an append under a lease counts only once the lease is proved"
            );
        }
        self.finish(Ok(()), false)
    }

    fn fail(mut self, op: Op, error: io::Error) -> Next<T> {
        if let Op::Write { file, .. } | Op::Sync { file, data_only: true } = op {
            self.job.file = Some(file);
        }
        match self.job {
            Job { work: Work::Append, file: Some(_), .. } => Next::Undo(self, error),
            _ => self.finish(Err(error), false),
        }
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
