//! Small JSON files that carry a format version, and are written once.

use crate::process::after_predecessor;
use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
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
    let json = encode(FORMAT, content)?;
    publish(path, &json, mode, &temporary_for(path)?)
        .with_context(|| format!("cannot write {}", path.display()))
}

pub fn encode(format: u32, content: &impl Serialize) -> Result<Vec<u8>> {
    Ok(serde_json::to_vec_pretty(&Versioned { format, content })?)
}

/// A name beside `path` that nobody else uses.
pub fn temporary_for(path: &Path) -> io::Result<PathBuf> {
    Ok(path.with_extension(format!("{:x}.new", getrandom::u64().map_err(io::Error::other)?)))
}

/// The writing half of [`create`]. If `temporary` exists, its blocks are written over, which takes no free space on
/// most file systems. It is gone afterwards.
pub fn publish(path: &Path, json: &[u8], mode: u32, temporary: &Path) -> io::Result<bool> {
    let write = || {
        let mut file = File::options().write(true).create(true).truncate(false).mode(mode).open(temporary)?;
        file.write_all(json)?;
        file.set_len(json.len() as u64)?;
        file.sync_all()?;
        fs::hard_link(temporary, path)?;
        sync_directory(path.parent().unwrap_or(path))
    };
    let written = write();
    // A leftover is never read.
    let _ = fs::remove_file(temporary);
    match written {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        result => result.map(|()| true),
    }
}

/// `None` if there is no such file.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    load_up_to(FORMAT, path)
}

/// Like [`load`], for a file whose formats up to `newest` can all be read as `T`.
pub fn load_up_to<T: DeserializeOwned>(newest: u32, path: &Path) -> Result<Option<T>> {
    let json = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        result => result.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let damaged = || format!("{} is damaged; restore it from a backup", path.display());
    let Versioned { format, content } =
        serde_json::from_slice::<Versioned<serde_json::Value>>(&json).with_context(damaged)?;
    if !(FORMAT..=newest).contains(&format) {
        bail!("{} has format {format}; run a release that knows it", path.display());
    }
    serde_json::from_value(content).map(Some).with_context(damaged)
}

/// For a file that must be there, but that another node may have made only just now.
pub fn await_load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    after_predecessor(|| load::<T>(path)?.with_context(|| format!("cannot see {}", path.display())))
}
