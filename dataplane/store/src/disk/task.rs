//! A job as a chain of system calls. Every back end runs the same chain.

use super::kept_file::KeptFile;
use crate::{Buffer, Device, buffer::BLOCK_BYTES, medium::SECTOR_BYTES};
use rustix::fs::OFlags;
use std::{
    ffi::CString,
    fs::File,
    io,
    ops::Range,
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
    pub(crate) device: Option<Device>,
    /// The position in the file.
    pub(crate) at: u64,
    /// The file, if it is open already.
    pub(crate) file: Option<File>,
    pub(crate) bytes: Buffer,
}

impl Job {
    /// How much it reads, unless it is an append.
    pub fn read_len(&self) -> Option<usize> {
        if let Work::Read(len) = self.work { Some(len) } else { None }
    }

    /// Where it can share a sync with other appends. A file that a lease stages gets its name only after its sync.
    pub(super) fn group_device(&self) -> Option<Device> {
        self.device.filter(|_| self.at > 0 || !matches!(self.work, Work::Leased { .. }))
    }

    /// Whether it is an append of at least `least` bytes whose whole blocks can be written directly.
    pub(super) fn can_be_direct(&self, least: usize) -> bool {
        self.device.is_some() && self.bytes.len() >= least && self.bytes.is_aligned_for(self.at)
    }
}

/// A finished job. An append has been synced, along with its directory if it began the file.
#[derive(Debug)]
pub struct Done {
    pub(crate) job: Job,
    /// That of an append, for the next one.
    pub(crate) file: KeptFile,
    pub(crate) result: io::Result<()>,
    /// An append failed, and the file could not be cut back to its old length.
    pub(crate) left_debris: bool,
    pub(super) direct_bytes: usize,
}

/// Where a successful append has put its bytes.
#[derive(Debug)]
pub struct Appended {
    pub path: PathBuf,
    pub range: Range<u64>,
}

impl Done {
    pub(super) fn appended(&self) -> Option<Appended> {
        let Job { path, at, bytes, .. } = &self.job;
        (self.result.is_ok() && self.job.read_len().is_none())
            .then(|| Appended { path: path.clone(), range: *at..at + bytes.len() as u64 })
    }

    /// The bytes of a read. An error names the file.
    pub fn into_read(self) -> io::Result<Vec<u8>> {
        let Job { path, at, mut bytes, .. } = self.job;
        let named = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot read {} from byte {at}: {error}", path.display()))
        };
        self.result.map(|()| bytes.lend()).map_err(named)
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
    /// The bytes of an append, and how many of them are written.
    len: usize,
    written: usize,
    /// A write has ended within a sector, which has yet to be completed and synced.
    has_split_sector: bool,
    /// Its whole blocks bypass the page cache.
    is_direct: bool,
    direct_bytes: usize,
    /// Its running call fails with this, whatever that returns.
    failure: Option<io::Error>,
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
    pub fn start(tag: T, job: Job, is_direct: bool) -> (Self, Op) {
        let mut task = Self {
            tag,
            len: job.bytes.len(),
            job,
            stage: Stage::Open,
            written: 0,
            has_split_sector: false,
            is_direct,
            direct_bytes: 0,
            failure: None,
        };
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
            Some(len) => Op::Read { file, at: self.job.at, bytes: Vec::with_capacity(len) },
            None => self.write(file),
        }
    }

    fn position(&self) -> u64 {
        self.job.at + self.written as u64
    }

    /// The next write of an append. A direct one has up to three: to the end of its first block, its whole blocks, and
    /// the rest. So the file is never padded, and no block is written both directly and through the page cache.
    ///
    /// After a write that ended within a sector, that sector is completed and synced before any later one is written.
    /// Otherwise a power cut could keep its first part and later sectors, which recovery would take for damage.
    fn write(&mut self, file: File) -> Op {
        let at = self.position();
        let rest = self.len - self.written;
        let up_to = |unit: u64| rest.min((unit - at % unit) as usize);
        let len = match self.is_direct {
            _ if self.has_split_sector => up_to(SECTOR_BYTES),
            true if self.is_at_whole_block() => rest - rest % BLOCK_BYTES,
            true => up_to(BLOCK_BYTES as u64),
            false => rest,
        };
        let from = self.job.bytes.start() + self.written;
        Op::Write { file, at, bytes: self.job.bytes.lend(), range: from..from + len }
    }

    fn is_at_whole_block(&self) -> bool {
        self.position().is_multiple_of(BLOCK_BYTES as u64) && self.len - self.written >= BLOCK_BYTES
    }

    /// Whether its next call is a write that must bypass the page cache.
    pub fn writes_directly(&self) -> bool {
        self.is_direct && self.stage == Stage::Transfer && self.is_at_whole_block()
    }

    /// Whether its next call is the sync of all its bytes.
    pub fn is_written(&self) -> bool {
        self.stage == Stage::Sync && self.written == self.len
    }

    /// In the place of that call, the whole file system has been synced, and with it the file's directory.
    pub fn advance_after_group_sync(mut self, op: Op) -> Next<T> {
        if self.job.at == 0 {
            self.stage = Stage::SyncDirectory;
        }
        self.advance(op, Ok(0))
    }

    /// The sync of the file system has failed. The file's own is still made, which collects any error that the kernel
    /// keeps for it, so that the next append does not get that.
    pub fn fail_after(mut self, op: Op, error: io::Error) -> Next<T> {
        self.failure = Some(error);
        Next::Run(self, op)
    }

    pub fn advance(mut self, op: Op, result: io::Result<usize>) -> Next<T> {
        let result = self.failure.take().map_or(result, Err);
        let count = match result {
            Ok(0) if self.stage == Stage::Transfer => {
                return self.fail(op, io::Error::new(io::ErrorKind::UnexpectedEof, "the file ends too soon"));
            }
            Ok(count) => count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted && self.stage <= Stage::Transfer => {
                return Next::Run(self, op);
            }
            // The file system takes no direct writes, or none of this block size.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput && self.writes_directly() => {
                self.is_direct = false;
                return Next::Run(self, op);
            }
            Err(error) => return self.fail(op, error),
        };
        let next = match op {
            Op::Open { opened: Some(file), .. } if self.stage == Stage::Open => Some(self.transfer(file)),
            Op::Open { opened: Some(file), .. } => {
                self.enter(Stage::SyncDirectory, Op::Sync { file, data_only: false })
            }
            Op::Read { file, at, bytes } if Some(bytes.len()) < self.job.read_len() => {
                Some(Op::Read { file, at: at + count as u64, bytes })
            }
            Op::Read { mut bytes, .. } => {
                bytes.truncate(self.job.read_len().unwrap_or_default());
                self.job.bytes = bytes.into();
                None
            }
            Op::Write { file, bytes, .. } => {
                self.job.bytes.give_back(bytes);
                self.after_write(file, count)
            }
            Op::Sync { file, data_only: true } if self.written < self.len => Some(self.transfer(file)),
            Op::Sync { file, data_only: true } => {
                if matches!(self.job.work, Work::Append) && is_removed(&file) {
                    return self.finish(Err(io::ErrorKind::NotFound.into()), false);
                }
                self.job.file = Some(file);
                self.after_sync()
            }
            _ => self.after_sync(),
        };
        match next {
            Some(op) => Next::Run(self, op),
            None => self.succeed(),
        }
    }

    fn after_write(&mut self, file: File, count: usize) -> Option<Op> {
        self.direct_bytes += if self.writes_directly() { count } else { 0 };
        self.written += count;
        let is_split = !self.position().is_multiple_of(SECTOR_BYTES);
        let was_split = std::mem::replace(&mut self.has_split_sector, is_split);
        if self.written == self.len || (was_split && !is_split) {
            return self.enter(Stage::Sync, Op::Sync { file, data_only: true });
        }
        Some(self.write(file))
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
        match op {
            Op::Write { file, bytes, .. } => {
                self.job.bytes.give_back(bytes);
                self.job.file = Some(file);
            }
            Op::Sync { file, data_only: true } => self.job.file = Some(file),
            _ => {}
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

    fn finish(mut self, result: io::Result<()>, left_debris: bool) -> Next<T> {
        let file = KeptFile::new(self.job.file.take(), self.job.device);
        Next::Done(
            self.tag,
            Done { job: self.job, file, result, left_debris, direct_bytes: self.direct_bytes },
        )
    }
}
