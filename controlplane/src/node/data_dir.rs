//! The node's own directory: its lock and its identity.

use super::json_file;
use crate::keys::new_key;
use anyhow::{Context, Result, bail};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};
use tailcast_quic::settings::{Identity, SERVER_NAME};
use tailcast_store::sync_directory;

#[derive(Serialize, Deserialize)]
struct NodeFile {
    certificate: String,
    key: String,
}

pub struct DataDir {
    pub root: PathBuf,
    pub identity: Identity,
    /// Whether a node has run here before.
    pub is_restart: bool,
    /// The kernel drops the lock when the process ends, however it ends.
    _lock: File,
}

impl DataDir {
    pub fn open(root: PathBuf) -> Result<Self> {
        let unusable =
            || format!("cannot use {} as the data directory; choose another with --data", root.display());
        make_directory(&root).with_context(unusable)?;
        let lock =
            File::options().create(true).append(true).open(root.join("lock")).with_context(unusable)?;
        match crate::process::after_predecessor(|| lock.try_lock()) {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "the data directory {} is in use by another node; stop it, or choose another with --data",
                    root.display()
                )
            }
            Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
        }
        let (path, is_restart) = (root.join("node.json"), root.join("node.json").exists());
        Ok(Self { identity: load_identity(&path)?, root, is_restart, _lock: lock })
    }
}

/// Makes a directory and its parents so that they survive a power cut.
pub fn make_directory(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    make_directory(parent)?;
    fs::create_dir_all(path)?;
    sync_directory(parent)
}

fn load_identity(path: &Path) -> Result<Identity> {
    if !path.try_exists()? {
        let key = new_key().context("cannot make a key")?;
        let certificate = rcgen::CertificateParams::new([SERVER_NAME.to_owned()])?.self_signed(&key)?;
        let (certificate, key) = (STANDARD.encode(certificate.der()), STANDARD.encode(key.serialize_der()));
        json_file::create(path, &NodeFile { certificate, key }, 0o600)?;
    }
    let damaged = || format!("{} is damaged; remove it", path.display());
    let NodeFile { certificate, key } = json_file::load(path)?.with_context(damaged)?;
    Ok(Identity {
        certificate: STANDARD.decode(certificate).with_context(damaged)?,
        key: STANDARD.decode(key).with_context(damaged)?,
    })
}
