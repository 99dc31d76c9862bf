//! File operations on io_uring.
//!
//! An operation owns its file and buffer from submission to completion, which is what makes the ring safe to
//! use. This crate knows nothing of shards or of the order in which operations must run.

use io_uring::{IoUring, opcode, squeue, types};
use std::{
    ffi::CString,
    fs::File,
    io,
    ops::Range,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd},
};

/// One system call, and everything that it points at.
#[derive(Debug)]
pub enum Op {
    /// `open(2)` with `flags`. On success `opened` holds the file.
    Open { path: CString, flags: i32, opened: Option<File> },
    /// Reads at `at` into the spare capacity of `bytes`, which grows by what was read.
    Read { file: File, at: u64, bytes: Vec<u8> },
    /// Writes `bytes[range]` at `at`.
    Write { file: File, at: u64, bytes: Vec<u8>, range: Range<usize> },
    /// `fdatasync(2)` if `data_only`, else `fsync(2)`.
    Sync { file: File, data_only: bool },
    /// `rename(2)`.
    Rename { from: CString, to: CString },
}

impl Op {
    fn entry(&mut self) -> squeue::Entry {
        let fd = |file: &File| types::Fd(file.as_raw_fd());
        let clamp = |len: usize| u32::try_from(len).unwrap_or(u32::MAX);
        match self {
            Self::Open { path, flags, .. } => opcode::OpenAt::new(types::Fd(libc::AT_FDCWD), path.as_ptr())
                .flags(*flags | libc::O_CLOEXEC)
                .mode(0o666)
                .build(),
            Self::Read { file, at, bytes } => {
                let rest = bytes.spare_capacity_mut();
                opcode::Read::new(fd(file), rest.as_mut_ptr().cast(), clamp(rest.len())).offset(*at).build()
            }
            Self::Write { file, at, bytes, range } => {
                let rest = &bytes[range.clone()];
                opcode::Write::new(fd(file), rest.as_ptr(), clamp(rest.len())).offset(*at).build()
            }
            Self::Rename { from, to } => {
                let here = types::Fd(libc::AT_FDCWD);
                opcode::RenameAt::new(here, from.as_ptr(), here, to.as_ptr()).build()
            }
            Self::Sync { file, data_only } => {
                let flags = if *data_only { types::FsyncFlags::DATASYNC } else { types::FsyncFlags::empty() };
                opcode::Fsync::new(fd(file)).flags(flags).build()
            }
        }
    }
}

/// A ring with room for a fixed number of operations, each tagged with a `T`.
pub struct Ring<T> {
    ring: IoUring,
    running: Vec<Option<(T, Op)>>,
    free: Vec<usize>,
}

impl<T> Ring<T> {
    /// Fails where the kernel lacks io_uring or forbids it.
    pub fn new(capacity: u32) -> io::Result<Self> {
        let ring = IoUring::new(capacity)?;
        let mut probe = io_uring::Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        // The newest of our operations, from Linux 5.11.
        if !probe.is_supported(opcode::RenameAt::CODE) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        // Linux gives a ring four workers for each processor, and an operation that blocks keeps one. With as many as
        // it has entries, none waits for another. They start only when needed. Linux refuses this before 5.15.
        let _ = ring.submitter().register_iowq_max_workers(&mut [capacity, 0]);
        Ok(Self {
            ring,
            running: (0..capacity).map(|_| None).collect(),
            free: (0..capacity as usize).collect(),
        })
    }

    /// How many more operations fit.
    pub fn room(&self) -> usize {
        self.free.len()
    }

    /// Queues `op` for the next `submit`. The caller checks `room` first.
    pub fn push(&mut self, tag: T, op: Op) {
        let index = self.free.pop().expect("the caller checked for room");
        let (_, op) = self.running[index].insert((tag, op));
        let entry = op.entry().user_data(index as u64);
        // SAFETY: the entry points at a descriptor and heap memory that `running[index]` owns and leaves alone
        // until the completion arrives. `drop` leaks them if it never does.
        unsafe { self.ring.submission().push(&entry) }.expect("the queue is as long as `running`");
    }

    /// Starts queued operations. Returns false if the kernel left some for a later call.
    pub fn submit(&mut self) -> bool {
        if !self.ring.submission().is_empty() {
            // A refusal (EAGAIN, EBUSY, EINTR) keeps the entries queued, which the result reports.
            let _ = self.ring.submit();
        }
        self.ring.submission().is_empty()
    }

    /// Takes one finished operation and the count that its system call returned.
    pub fn pop(&mut self) -> Option<(T, Op, io::Result<usize>)> {
        let done = self.ring.completion().next()?;
        let index = done.user_data() as usize;
        let (tag, mut op) = self.running[index].take().expect("each entry completes once");
        self.free.push(index);
        let result = usize::try_from(done.result()).map_err(|_| io::Error::from_raw_os_error(-done.result()));
        if let (Op::Open { opened, .. }, Ok(_)) = (&mut op, &result) {
            // SAFETY: a successful open returns a new descriptor that nothing else owns.
            *opened = Some(unsafe { File::from_raw_fd(done.result()) });
        }
        if let (Op::Read { bytes, .. }, Ok(count)) = (&mut op, &result) {
            // SAFETY: the kernel has written that many bytes at the start of the spare capacity, which was all that it
            // was given.
            unsafe { bytes.set_len(bytes.len() + count) };
        }
        Some((tag, op, result))
    }
}

impl<T> AsFd for Ring<T> {
    /// Readable while completions wait.
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring keeps its descriptor open for as long as `self` is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) }
    }
}

impl<T> Drop for Ring<T> {
    fn drop(&mut self) {
        // The kernel may still use the buffers of unfinished operations.
        self.running.drain(..).flatten().for_each(|(_, op)| std::mem::forget(op));
    }
}
