//! Small JSON files that carry a format version, and are written once.

use crate::process::after_predecessor;
use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};
use tailcast_store::sync_directory;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

/// Makes the file whole and durable, unless it exists. Of several nodes that try at once, one gets `true`.
pub fn create(path: &Path, content: &impl Serialize, mode: u32) -> Result<bool> {
    let json = serde_json::to_vec_pretty(&Versioned { format: FORMAT, content })?;
    let temporary =
        path.with_extension(format!("{:x}.new", getrandom::u64().context("cannot draw a random number")?));
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(mode).open(&temporary)?;
        file.write_all(&json)?;
        file.sync_all()?;
        fs::hard_link(&temporary, path)?;
        sync_directory(path.parent().unwrap_or(path))
    };
    let written = write();
    // A leftover is never read.
    let _ = fs::remove_file(&temporary);
    match written {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        result => result.map(|()| true).with_context(|| format!("cannot write {}", path.display())),
    }
}

/// `None` if there is no such file.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let json = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        result => result.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let damaged = || format!("{} is damaged; restore it from a backup", path.display());
    let Versioned { format, content } =
        serde_json::from_slice::<Versioned<serde_json::Value>>(&json).with_context(damaged)?;
    if format != FORMAT {
        bail!("{} has format {format}; run a release that knows it", path.display());
    }
    serde_json::from_value(content).map(Some).with_context(damaged)
}

/// For a file that must be there, but that another node may have made only just now.
pub fn await_load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    after_predecessor(|| load::<T>(path)?.with_context(|| format!("cannot see {}", path.display())))
}
