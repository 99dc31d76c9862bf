//! Plain, blocking system calls.

use rustix::{
    buffer::spare_capacity,
    fs::{Mode, OFlags, fcntl_getfl, fcntl_setfl, syncfs},
    io::pread,
};
use std::{fs::File, io, os::unix::fs::FileExt};
use tailcast_uring::Op;

/// One call for a thread to make.
pub enum Call<'a> {
    Plain(&'a mut Op),
    /// An [`Op::Write`] of whole blocks, past the page cache.
    Direct(&'a mut Op),
    /// Syncs the file system that holds the file. It fails if any file's bytes have failed to reach the disk since this
    /// one was opened.
    SyncFileSystem(&'a File),
}

pub fn call(call: Call<'_>) -> io::Result<usize> {
    match call {
        Call::Direct(Op::Write { file, at, bytes, range }) => {
            write_directly(file, &bytes[range.clone()], *at)
        }
        Call::Plain(op) | Call::Direct(op) => plain(op),
        Call::SyncFileSystem(file) => Ok(syncfs(file).map(|()| 0)?),
    }
}

/// Nobody else uses the descriptor meanwhile, since a job holds it.
fn write_directly(file: &File, bytes: &[u8], at: u64) -> io::Result<usize> {
    let flags = fcntl_getfl(file)?;
    fcntl_setfl(file, flags | OFlags::DIRECT)?;
    let written = file.write_at(bytes, at);
    fcntl_setfl(file, flags)?;
    written
}

fn plain(op: &mut Op) -> io::Result<usize> {
    match op {
        Op::Open { path, flags, opened } => {
            let flags = OFlags::from_bits_retain(*flags as u32) | OFlags::CLOEXEC;
            *opened = Some(rustix::fs::open(&*path, flags, Mode::from_raw_mode(0o666))?.into());
            Ok(0)
        }
        Op::Read { file, at, bytes } => Ok(pread(file, spare_capacity(bytes), *at)?),
        Op::Rename { from, to } => Ok(rustix::fs::rename(&*from, &*to).map(|()| 0)?),
        Op::Write { file, at, bytes, range } => file.write_at(&bytes[range.clone()], *at),
        Op::Sync { file, data_only } => {
            if *data_only { file.sync_data() } else { file.sync_all() }.map(|()| 0)
        }
    }
}
