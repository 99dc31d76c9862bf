//! Where a cluster keeps its catalog and its streams: a sole node's data directory, or a shared file system.

use super::{
    data_dir::{DataDir, make_directory},
    json_file,
};
use crate::config::Config;
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File, TryLockError},
    io,
    path::PathBuf,
};
use tailcast_api::{Definition, NodeAccess};
use tailcast_proto::Name;

/// Follows the name in the directory of a stream's snapshots. No name has this character.
pub const COMPANION: &str = "@snapshots";

#[derive(Serialize, Deserialize)]
struct ClusterFile {
    cluster: Name,
}

pub struct Storage {
    pub root: PathBuf,
    pub is_shared: bool,
    /// A sole node writes without fencing, so it keeps all others out.
    _lock: File,
}

impl Storage {
    pub fn open(config: &Config, data: &DataDir) -> Result<Self> {
        let (root, is_shared) =
            (std::path::absolute(config.storage.as_ref().unwrap_or(&data.root))?, config.storage.is_some());
        // Making it would hide a file system that is not mounted.
        ensure!(root.is_dir(), "the storage {} is not a directory; mount it, or make it", root.display());
        let unusable = || format!("cannot use {} as storage", root.display());
        let lock = File::options()
            .create(true)
            .read(true)
            .append(true)
            .open(root.join("storage.lock"))
            .with_context(unusable)?;
        // Any other error is from a file system without locks, on which leases do the job.
        if let Err(TryLockError::WouldBlock) =
            if is_shared { lock.try_lock_shared() } else { lock.try_lock() }
        {
            bail!(
                "{} is in use both as a sole node's data and as shared storage; set `storage` on every node that uses it",
                root.display()
            );
        }
        let storage = Self { root, is_shared, _lock: lock };
        storage.claim(&config.cluster)?;
        for directory in ["catalog", "streams", "topology"].into_iter().chain(is_shared.then_some("nodes")) {
            make_directory(&storage.root.join(directory))
                .with_context(|| format!("cannot make {directory} in {}", storage.root.display()))?;
        }
        Ok(storage)
    }

    fn claim(&self, cluster: &Name) -> Result<()> {
        let path = self.root.join("cluster.json");
        if !path.try_exists()? && json_file::create(&path, &ClusterFile { cluster: cluster.clone() }, 0o666)?
        {
            return Ok(());
        }
        let ClusterFile { cluster: owner } = json_file::await_load(&path)?;
        ensure!(
            owner == *cluster,
            "{} says that this data belongs to cluster {owner}, not {cluster}; set `cluster = \"{owner}\"`, or use another directory",
            path.display()
        );
        Ok(())
    }

    pub fn catalog(&self) -> PathBuf {
        self.root.join("catalog")
    }

    /// The id keeps the lives of a name apart. The name is there for people.
    pub fn stream(&self, stream: &Definition) -> PathBuf {
        self.root.join("streams").join(format!(
            "{}{}.{}",
            stream.name,
            if stream.is_companion { COMPANION } else { "" },
            stream.id
        ))
    }

    /// A file that exists only where this run of the node can write, so a copy of the storage does not pass.
    pub fn proof(&self, node: &NodeAccess) -> PathBuf {
        self.root.join("nodes").join(format!("{}@{:x}", node.name, node.instance))
    }

    pub fn leave_proof(&self, node: &NodeAccess) -> io::Result<()> {
        let earlier_run = format!("{}@", node.name);
        for entry in fs::read_dir(self.root.join("nodes"))?.flatten() {
            if entry.file_name().to_string_lossy().starts_with(&earlier_run) {
                fs::remove_file(entry.path())?;
            }
        }
        File::create_new(self.proof(node)).map(drop)
    }
}
