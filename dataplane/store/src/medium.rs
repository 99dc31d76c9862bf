//! The calls by which recovery makes what it has found durable.

use crate::{Device, device::is_remote_kind};
use rustix::fs::{Advice, fadvise, fstatfs};
use std::{
    fs::File,
    io::{self, Read},
    ops::Range,
    os::unix::fs::FileExt,
    path::Path,
};

/// What a disk writes whole or not at all.
pub(crate) const SECTOR_BYTES: u64 = 512;
/// The kernel drops only folios that lie wholly within a range, and none is larger than this.
const FOLIO_BYTES: u64 = 2 << 20;
const REWRITE_BYTES: u64 = 1 << 20;

/// A simulation has its own.
pub trait Medium {
    /// Has the next sync cover `bytes` of the file, which another host may have written and never synced.
    fn adopt(&mut self, _file: &File, _bytes: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    /// Syncs the file, and has later reads of the bytes at and after `from` give what the disk holds.
    fn sync_and_evict(&mut self, file: &File, from: u64) -> io::Result<()>;

    fn sync_directory(&mut self, directory: &Path) -> io::Result<()>;

    /// Whether a file never seems shorter than it is, so that waiting for more is of no use.
    fn is_coherent(&self) -> bool {
        false
    }

    /// See [`Device::of`].
    fn device(&self, directory: &Path) -> Option<Device>;

    /// Makes a new file of the first `len` bytes of another, and syncs it.
    fn copy(&mut self, from: &Path, len: u64, to: &Path) -> io::Result<()>;
}

pub struct Kernel;

impl Medium for Kernel {
    /// An NFS client asks the server to commit only what it has written itself, and sends nothing if that is nothing
    /// (`__nfs_commit_inode` in Linux). So the same bytes are written again.
    fn adopt(&mut self, file: &File, bytes: Range<u64>) -> io::Result<()> {
        if bytes.is_empty() || !is_remote_kind(&fstatfs(file)?) {
            return Ok(());
        }
        let mut piece = Vec::new();
        for at in bytes.clone().step_by(REWRITE_BYTES as usize) {
            piece.resize(REWRITE_BYTES.min(bytes.end - at) as usize, 0);
            file.read_exact_at(&mut piece, at)?;
            file.write_all_at(&piece, at)?;
        }
        Ok(())
    }

    fn sync_and_evict(&mut self, file: &File, from: u64) -> io::Result<()> {
        file.sync_data()?;
        Ok(fadvise(file, from - from % FOLIO_BYTES, None, Advice::DontNeed)?)
    }

    fn sync_directory(&mut self, directory: &Path) -> io::Result<()> {
        sync_directory(directory)
    }

    fn device(&self, directory: &Path) -> Option<Device> {
        Device::of(directory)
    }

    fn copy(&mut self, from: &Path, len: u64, to: &Path) -> io::Result<()> {
        let mut copy = File::create_new(to)?;
        io::copy(&mut File::open(from)?.take(len), &mut copy)?;
        copy.sync_data()
    }
}

/// Whether a write failed for want of space or quota.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

pub fn sync_directory(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}
