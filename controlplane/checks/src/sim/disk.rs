//! A cluster's storage. Real files stand for the page cache, and this keeps what has reached the disk beneath it.
//!
//! A failed sync behaves as on Linux: the bytes stay readable, and no later sync writes them. Renames of tokens,
//! removals and truncations are durable at once. A sync of the whole file system can fail for any of its files, and such a
//! file's own next sync then fails too. A direct write is no more durable than any other.

use fastrand::Rng;
use rustc_hash::FxHashMap;
use std::{
    ffi::{CStr, OsStr},
    fs::{self, File},
    io,
    ops::Range,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, MetadataExt},
    },
    path::{Path, PathBuf},
};
use tailcast_store::{Appended, BLOCK_BYTES, Call, Device, Medium, Op, call, files_of};

const SECTOR_BYTES: usize = 512;

/// What is wrong with one node's disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    Full,
    FailingSyncs,
    Slow,
}

#[derive(Default)]
struct Inode {
    durable: Vec<u8>,
    /// Written by that node and not synced.
    dirty: Vec<(usize, Range<usize>)>,
    /// Given up by a failed sync of that node, which has not written there since.
    lost: Vec<(usize, Range<usize>)>,
    /// The nodes whose bytes a sync of the file system has lost, and that the file's own sync has yet to tell.
    untold: Vec<usize>,
}

impl Inode {
    /// A sector reaches the disk whole, so one that holds a write also holds that node's earlier writes to it.
    fn keep_some_sectors(&mut self, cached: &[u8], mut is_kept: impl FnMut() -> bool) {
        let dirty = std::mem::take(&mut self.dirty);
        for (index, (node, range)) in dirty.iter().enumerate() {
            for sector in (range.start / SECTOR_BYTES..range.end.div_ceil(SECTOR_BYTES)).filter(|_| is_kept())
            {
                for (_, written) in dirty[..=index].iter().filter(|(writer, _)| writer == node) {
                    let part = written.start.max(sector * SECTOR_BYTES)
                        ..written.end.min((sector + 1) * SECTOR_BYTES);
                    if !part.is_empty() {
                        self.durable[part.clone()].copy_from_slice(&cached[part]);
                    }
                }
            }
        }
    }
}

#[derive(Default)]
pub struct Storage {
    inodes: FxHashMap<u64, Inode>,
    /// Files whose directory has not been synced since they got their name.
    unnamed: Vec<PathBuf>,
    /// The files that each node has written and not synced, in that order, by their inode numbers.
    written: Vec<(usize, u64, File)>,
}

/// One node's use of it.
pub struct Mount<'a> {
    pub storage: &'a mut Storage,
    pub node: usize,
    pub trouble: Option<Trouble>,
    pub rng: &'a mut Rng,
}

fn failure() -> io::Error {
    io::Error::other("the simulated disk has failed")
}

fn path_of(path: &CStr) -> &Path {
    Path::new(OsStr::from_bytes(path.to_bytes()))
}

impl Storage {
    /// Also returns the file's length.
    fn inode(&mut self, file: &File) -> io::Result<(&mut Inode, usize)> {
        let metadata = file.metadata()?;
        let inode = self.inodes.entry(metadata.ino()).or_default();
        let len = metadata.len() as usize;
        inode.durable.truncate(len);
        inode.dirty.iter_mut().for_each(|(_, range)| *range = range.start.min(len)..range.end.min(len));
        Ok((inode, len))
    }

    /// Makes a file whose bytes and name are on the disk.
    pub fn put(&mut self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        fs::write(path, bytes)?;
        *self.inode(&File::open(path)?)?.0 = Inode { durable: bytes.into(), ..Inode::default() };
        Ok(())
    }

    /// Whether all that the node wrote for this append has been synced. A file that is gone has nothing to lose.
    pub fn is_durable(&self, node: usize, Appended { path, range }: &Appended) -> bool {
        let inode = path.metadata().ok().and_then(|metadata| self.inodes.get(&metadata.ino()));
        !inode.into_iter().flat_map(|inode| inode.dirty.iter().chain(&inode.lost)).any(
            |(writer, unsynced)| {
                *writer == node && range.start.max(unsynced.start as u64) < range.end.min(unsynced.end as u64)
            },
        )
    }

    /// Of all that was not synced, any names and any sectors may have reached the disk.
    pub fn cut_power(&mut self, shards: &[PathBuf], rng: &mut Rng) -> io::Result<()> {
        self.written.clear();
        for path in self.unnamed.drain(..).filter(|_| rng.bool()) {
            // A failed append may have removed it.
            let _ = fs::remove_file(path);
        }
        for shard in shards {
            for name in files_of(shard)? {
                let path = shard.join(name.to_string());
                let cached = fs::read(&path)?;
                let (inode, len) = self.inode(&File::open(&path)?)?;
                let synced = inode.durable.len();
                let luck = [0, 50, 90, 100][rng.usize(..4)];
                inode.durable.resize(len, 0);
                inode.keep_some_sectors(&cached, || rng.u8(..100) < luck);
                inode.durable.truncate([synced, len, rng.usize(synced..=len)][rng.usize(..3)]);
                fs::write(&path, &inode.durable)?;
            }
        }
        Ok(())
    }
}

impl Mount<'_> {
    fn has(&mut self, trouble: Trouble) -> bool {
        self.trouble == Some(trouble) && self.rng.u8(..4) > 0
    }

    pub fn call(&mut self, call: Call<'_>) -> io::Result<usize> {
        match call {
            Call::Plain(op) => self.run(op),
            Call::Direct(op) => {
                let Op::Write { at, bytes, range, .. } = &*op else {
                    panic!("violated: a direct call is a write")
                };
                let edges = [*at as usize, range.len(), bytes[range.clone()].as_ptr().addr()];
                assert!(
                    edges.map(|edge| edge % BLOCK_BYTES) == [0; 3],
                    "violated: a direct write is of whole blocks"
                );
                if self.rng.u8(..50) == 0 { Err(io::ErrorKind::InvalidInput.into()) } else { self.run(op) }
            }
            Call::SyncFileSystem(_) => self.sync_file_system().map(|()| 0),
        }
    }

    fn run(&mut self, op: &mut Op) -> io::Result<usize> {
        match op {
            Op::Write { .. } if self.has(Trouble::Full) => Err(io::ErrorKind::StorageFull.into()),
            Op::Write { file, at, bytes, range } => {
                let rest = &bytes[range.clone()];
                let number = file.metadata()?.ino();
                if !self.storage.written.iter().any(|known| (known.0, known.1) == (self.node, number)) {
                    self.storage.written.push((self.node, number, file.try_clone()?));
                }
                let len = if self.rng.u8(..8) == 0 { self.rng.usize(1..=rest.len()) } else { rest.len() };
                let written = *at as usize..*at as usize + len;
                let (inode, _) = self.storage.inode(file)?;
                inode.lost.retain(|(writer, lost)| *writer != self.node || lost.end <= written.start);
                inode.dirty.push((self.node, written));
                file.write_all_at(&rest[..len], *at).map(|()| len)
            }
            Op::Sync { file, data_only: true } => {
                let has_failed = self.take_failure(file)?;
                self.sync(file).and(if has_failed { Err(failure()) } else { Ok(0) })
            }
            Op::Sync { file, .. } => self.name_all(file.metadata()?.ino()).map(|()| 0),
            Op::Open { path, .. } | Op::Rename { to: path, .. } => {
                let path = path_of(path).to_owned();
                let is_new = path.extension().is_some_and(|extension| extension == "log") && !path.exists();
                call(Call::Plain(op)).inspect(|_| self.storage.unnamed.extend(is_new.then_some(path)))
            }
            Op::Read { .. } => call(Call::Plain(op)),
        }
    }

    fn take_failure(&mut self, file: &File) -> io::Result<bool> {
        let node = self.node;
        Ok(self.storage.inode(file)?.0.untold.extract_if(.., |other| *other == node).count() > 0)
    }

    fn sync_file_system(&mut self) -> io::Result<()> {
        let node = self.node;
        let mut result = Ok(());
        for (.., file) in Vec::from_iter(self.storage.written.extract_if(.., |written| written.0 == node)) {
            if let Err(error) = self.sync(&file) {
                self.storage.inode(&file)?.0.untold.push(node);
                result = Err(error);
            }
        }
        result.inspect(|()| self.storage.unnamed.clear())
    }

    /// Files are opened for writing only, so their bytes are read through /proc.
    fn sync(&mut self, file: &File) -> io::Result<()> {
        let node = self.node;
        let fails = self.has(Trouble::FailingSyncs);
        let number = file.metadata()?.ino();
        self.storage.written.retain(|written| (written.0, written.1) != (node, number));
        let (inode, _) = self.storage.inode(file)?;
        if fails {
            inode.lost.extend(inode.dirty.extract_if(.., |(writer, _)| *writer == node));
            return Err(failure());
        }
        let readable = File::open(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file)))?;
        for (_, range) in inode.dirty.drain(..) {
            inode.durable.resize(inode.durable.len().max(range.end), 0);
            readable.read_exact_at(&mut inode.durable[range.clone()], range.start as u64)?;
        }
        Ok(())
    }

    fn name_all(&mut self, directory: u64) -> io::Result<()> {
        let is_inside =
            |path: &Path| path.parent().and_then(|parent| parent.metadata().ok()).map(|found| found.ino());
        self.storage.unnamed.retain(|path| is_inside(path) != Some(directory));
        Ok(())
    }
}

impl Medium for Mount<'_> {
    fn sync_and_evict(&mut self, file: &File, from: u64) -> io::Result<()> {
        // An earlier failure may have been told to the process that is gone.
        self.take_failure(file)?;
        self.sync(file)?;
        let (inode, len) = self.storage.inode(file)?;
        inode.durable.resize(len, 0);
        file.write_all_at(inode.durable.get(from as usize..).unwrap_or_default(), from)
    }

    fn sync_directory(&mut self, directory: &Path) -> io::Result<()> {
        self.name_all(directory.metadata()?.ino())
    }

    fn device(&self, _: &Path) -> Option<Device> {
        Some(Device(0))
    }

    fn is_coherent(&self) -> bool {
        true
    }

    fn copy(&mut self, from: &Path, len: u64, to: &Path) -> io::Result<()> {
        if self.has(Trouble::Full) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let mut bytes = fs::read(from)?;
        bytes.truncate(len as usize);
        self.storage.put(to, &bytes)
    }
}
