//! Fencing on a file system that several nodes share.
//!
//! A shard's appender holds a *lease*: a directory of its own beside the files, with one token in it. The token is
//! named for the end of the acknowledged bytes. After each sync the appender renames it, and only then acknowledges;
//! a new file is written inside the lease and renamed into place. A successor moves the token out and removes the
//! directory, after which every such step fails. These steps change the namespace, so no cache can answer them.
//!
//! The token that was moved out is a *floor*: the successor rereads the files until they reach it.
//! A taker makes its own lease before it looks for others, so of two that race, at most one keeps its lease.

use crate::is_full;
use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};
use tailcast_proto::Offset;

const LEASE: &str = "lease-";
const TOKEN: &str = "at-";
const FLOOR: &str = "floor-";
/// A live appender renames its token under us. It does so once a sync, so we soon win.
const ATTEMPTS: usize = 1000;
/// A disk that takes this much is no longer full.
const ROOM_BYTES: usize = 256 << 10;

#[derive(Clone, Debug)]
pub struct Lease {
    directory: PathBuf,
    /// An append has found the disk full. The holder keeps the lease, so as to serve reads and to trim.
    awaits_room: Arc<AtomicBool>,
}

/// Those whose names begin with `prefix`, each with the rest of its name.
pub(crate) fn entries(directory: &Path, prefix: &str) -> io::Result<Vec<(String, PathBuf)>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        let rest = path.file_name().and_then(|name| name.to_str()?.strip_prefix(prefix)).map(String::from);
        found.extend(rest.map(|rest| (rest, path)));
    }
    Ok(found)
}

fn floors(shard: &Path) -> io::Result<Vec<(Offset, PathBuf)>> {
    Ok(entries(shard, FLOOR)?
        .into_iter()
        .filter_map(|(end, path)| Some((Offset(end.parse().ok()?), path)))
        .collect())
}

/// The end of what the shard's former appenders have acknowledged, if any has left that.
pub(crate) fn floor(shard: &Path) -> io::Result<Option<Offset>> {
    Ok(floors(shard)?.into_iter().map(|(end, _)| end).max())
}

pub(crate) fn replace_floors(shard: &Path, floor: Offset) -> io::Result<()> {
    File::create(shard.join(format!("{FLOOR}{}", floor.0)))?;
    floors(shard)?
        .into_iter()
        .filter(|(end, _)| *end != floor)
        .try_for_each(|(_, path)| fs::remove_file(path))
}

/// Fences every appender, and takes no lease.
pub(crate) fn revoke_all(shard: &Path) -> io::Result<()> {
    revoke_others(shard, "")
}

fn revoke_others(shard: &Path, holder: &str) -> io::Result<()> {
    for (_, other) in entries(shard, LEASE)?.into_iter().filter(|(other, _)| other != holder) {
        let mut attempts = std::iter::repeat_with(|| revoke(shard, &other)).take(ATTEMPTS);
        attempts.find(Result::is_ok).unwrap_or_else(|| revoke(shard, &other))?;
    }
    Ok(())
}

/// Whether an error means that the lease has been taken away.
pub(crate) fn is_fence(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::StaleNetworkFileHandle)
}

impl Lease {
    /// Fences every other appender of the shard, and returns the floor, if any has ever been left.
    /// `holder` is never used twice.
    pub(crate) fn take(shard: &Path, holder: &str) -> io::Result<(Self, Option<Offset>)> {
        let lease = Self { directory: shard.join(format!("{LEASE}{holder}")), awaits_room: Arc::default() };
        match fs::create_dir(&lease.directory) {
            // The last lease may be all the room that there is.
            Err(error) if is_full(&error) => {
                entries(shard, LEASE)?.iter().for_each(|(_, other)| drop(revoke(shard, other)));
                fs::create_dir(&lease.directory)?;
            }
            made => made?,
        }
        revoke_others(shard, holder)?;
        Ok((lease, floor(shard)?))
    }

    /// Vouches for the bytes up to `end`, before anyone sees them. It fails if the lease has been taken meanwhile.
    pub(crate) fn begin(&self, shard: &Path, end: Offset) -> io::Result<()> {
        File::create_new(self.token(end))?;
        for (_, outdated) in floors(shard)?.into_iter().filter(|(floor, _)| *floor < end) {
            // One that stays does no harm.
            let _ = fs::remove_file(outdated);
        }
        Ok(())
    }

    /// False once the lease is known to be gone. A cached answer only delays that until the next append. It is also
    /// false once a disk that was full has room, since appends go on only under a new lease.
    pub fn is_held(&self) -> bool {
        let is_gone = fs::metadata(&self.directory).is_err_and(|error| is_fence(&error));
        !is_gone && (!self.awaits_room() || self.try_room().is_err_and(|error| is_full(&error)))
    }

    /// No other lease has ever had it.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn awaits_room(&self) -> bool {
        self.awaits_room.load(Ordering::Relaxed)
    }

    pub(crate) fn await_room(&self) {
        self.awaits_room.store(true, Ordering::Relaxed);
    }

    fn try_room(&self) -> io::Result<()> {
        // A file system that compresses would give zeros no blocks.
        let mut filling = vec![0; ROOM_BYTES];
        fastrand::Rng::with_seed(0).fill(&mut filling);
        let path = self.directory.join("room");
        let mut file = File::create(&path)?;
        let written = file.write_all(&filling).and_then(|()| file.sync_data());
        drop(file);
        written.and(fs::remove_file(path))
    }

    pub(crate) fn token(&self, end: Offset) -> PathBuf {
        self.directory.join(format!("{TOKEN}{}", end.0))
    }

    /// Where a new file is written.
    pub(crate) fn staging(&self) -> PathBuf {
        self.directory.join("new")
    }
}

fn revoke(shard: &Path, lease: &Path) -> io::Result<()> {
    let inside = match entries(lease, "") {
        Err(error) if is_fence(&error) => return Ok(()),
        other => other?,
    };
    for (name, path) in inside {
        match name.strip_prefix(TOKEN) {
            Some(end) => fs::rename(path, shard.join(format!("{FLOOR}{end}")))?,
            None => fs::remove_file(path)?,
        }
    }
    fs::remove_dir(lease)
}
