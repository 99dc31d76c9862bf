//! The node's own directory: its lock and its identity.

use anyhow::{Context, Result, bail};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};
use tailcast_quic::settings::{Identity, SERVER_NAME};
use tailcast_service::json_file;
use tailcast_service::keys::new_key;
use tailcast_store::sync_directory;

#[derive(Serialize, Deserialize)]
struct NodeFile {
    certificate: String,
    key: String,
}

pub struct DataDir {
    root: PathBuf,
    identity: Identity,
    is_restart: bool,
    /// The kernel drops the lock when the process ends, however it ends.
    _lock: File,
}

impl DataDir {
    pub fn open(root: PathBuf) -> Result<Self> {
        let unusable = || unusable(&root);
        make_directory(&root).with_context(unusable)?;
        let lock =
            File::options().create(true).append(true).open(root.join("lock")).with_context(unusable)?;
        match tailcast_service::process::after_predecessor(|| lock.try_lock()) {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "the data directory {} is in use by another node; stop it, or choose another with --data",
                    root.display()
                )
            }
            Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
        }
        let path = root.join("node.json");
        let is_restart = root.join("node.json").exists();
        Ok(Self { identity: load_identity(&path)?, root, is_restart, _lock: lock })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Whether a node has run here before.
    pub fn is_restart(&self) -> bool {
        self.is_restart
    }
}

fn unusable(root: &Path) -> String {
    format!("cannot use {} as the data directory; choose another with --data", root.display())
}

/// Fails where [`DataDir::open`] would, and changes nothing. It returns whether a node runs there now.
pub fn check_data(root: &Path) -> Result<bool> {
    let nearest = root.ancestors().find(|path| path.exists()).unwrap_or(root);
    check_writable(nearest).with_context(|| unusable(root))?;
    if root.join("node.json").exists() {
        load_identity(&root.join("node.json"))?;
    }
    match File::options().read(true).append(true).open(root.join("lock")) {
        Ok(lock) => Ok(matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error).with_context(|| unusable(root)),
    }
}

pub fn check_writable(directory: &Path) -> io::Result<()> {
    use rustix::fs::{Access, access};
    if !directory.metadata()?.is_dir() {
        return Err(io::ErrorKind::NotADirectory.into());
    }
    Ok(access(directory, Access::WRITE_OK | Access::EXEC_OK)?)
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
        let certificate = STANDARD.encode(certificate.der());
        let key = STANDARD.encode(key.serialize_der());
        json_file::create(path, &NodeFile { certificate, key }, 0o600)?;
    }
    let damaged = || format!("{} is damaged; remove it", path.display());
    let NodeFile { certificate, key } = match json_file::load(path) {
        // It is made anew, so it needs no backup.
        Err(error) if error.is::<serde_json::Error>() => bail!(damaged()),
        loaded => loaded?.with_context(damaged)?,
    };
    Ok(Identity {
        certificate: STANDARD.decode(certificate).with_context(damaged)?,
        key: STANDARD.decode(key).with_context(damaged)?,
    })
}
