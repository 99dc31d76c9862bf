//! The calls by which recovery makes what it has found durable.

use rustix::fs::{Advice, fadvise};
use std::{fs::File, io, path::Path};

/// The kernel drops only folios that lie wholly within a range, and none is larger than this.
const FOLIO_BYTES: u64 = 2 << 20;

/// A simulation has its own.
pub trait Medium {
    /// Syncs the file, and has later reads of the bytes at and after `from` give what the disk holds.
    fn settle(&mut self, file: &File, from: u64) -> io::Result<()>;

    fn sync_directory(&mut self, directory: &Path) -> io::Result<()>;
}

pub(crate) struct Kernel;

impl Medium for Kernel {
    fn settle(&mut self, file: &File, from: u64) -> io::Result<()> {
        file.sync_data()?;
        Ok(fadvise(file, from - from % FOLIO_BYTES, None, Advice::DontNeed)?)
    }

    fn sync_directory(&mut self, directory: &Path) -> io::Result<()> {
        sync_directory(directory)
    }
}

pub fn sync_directory(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}
