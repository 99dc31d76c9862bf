//! Fencing on a file system that several nodes share.
//!
//! A shard's appender holds a *lease*: a directory of its own beside the files, with one token in it. The token is
//! named for the end of the acknowledged bytes. After each sync the appender renames it, and only then acknowledges;
//! a new file is written inside the lease and renamed into place. A successor moves the token out and removes the
//! directory, after which every such step fails. These steps change the namespace, so no cache can answer them.
//!
//! The token that was moved out is a *floor*: the successor rereads the files until they reach it.
//! A taker makes its own lease before it looks for others, so of two that race, at most one keeps its lease.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};
use tailcast_proto::Offset;

const LEASE: &str = "lease-";
const TOKEN: &str = "at-";
const FLOOR: &str = "floor-";
/// A live appender renames its token under us. It does so once a sync, so we soon win.
const ATTEMPTS: usize = 1000;

#[derive(Clone, Debug)]
pub struct Lease {
    directory: PathBuf,
}

fn entries(directory: &Path, prefix: &str) -> io::Result<Vec<(String, PathBuf)>> {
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

/// Whether an error means that the lease has been taken away.
pub(crate) fn is_fence(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::StaleNetworkFileHandle)
}

impl Lease {
    /// Fences every other appender of the shard, and returns the floor, if any has ever been left.
    /// `holder` is never used twice.
    pub(crate) fn take(shard: &Path, holder: &str) -> io::Result<(Self, Option<Offset>)> {
        let lease = Self { directory: shard.join(format!("{LEASE}{holder}")) };
        fs::create_dir(&lease.directory)?;
        for (_, other) in entries(shard, LEASE)?.into_iter().filter(|(other, _)| other != holder) {
            let mut attempts = std::iter::repeat_with(|| revoke(shard, &other)).take(ATTEMPTS);
            attempts.find(Result::is_ok).unwrap_or_else(|| revoke(shard, &other))?;
        }
        Ok((lease, floors(shard)?.into_iter().map(|(end, _)| end).max()))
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

    /// False once the lease is known to be gone. A cached answer only delays the news until the next append.
    pub fn is_held(&self) -> bool {
        !fs::metadata(&self.directory).is_err_and(|error| is_fence(&error))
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
