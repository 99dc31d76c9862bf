//! Where a cluster keeps its catalog and its streams: a sole node's data directory, or a shared file system.

use super::{
    calls::{Calls, Purpose},
    data_dir::{DataDir, check_writable, make_directory},
    own_files::OwnFiles,
    reserve::Reserve,
};
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};
use tailcast_api::Definition;
use tailcast_config::Config;
use tailcast_proto::{Name, ShardId};
use tailcast_schedule::{ShardDirectory, StorageKind};
use tailcast_service::{json_file, process::after_predecessor};

/// Follows the name in the directory of a stream's snapshots. No name has this character.
pub const COMPANION: &str = "@snapshots";

#[derive(Serialize, Deserialize)]
struct ClusterFile {
    cluster: Name,
}

pub struct Storage {
    root: PathBuf,
    kind: StorageKind,
    lock: File,
    own_files: OwnFiles,
    calls: Calls,
    /// Of the node's own directory.
    identity: PathBuf,
}

impl Storage {
    pub fn open(config: &Config, data: &DataDir) -> Result<Self> {
        let root = std::path::absolute(config.storage.as_deref().unwrap_or(data.root()))?;
        let is_shared = config.storage.is_some();
        check_root(&root, data.root())?;
        let lock = File::options()
            .create(true)
            .read(true)
            .append(true)
            .open(root.join("storage.lock"))
            .with_context(|| unusable(&root))?;
        take_lock(&lock, &root, is_shared)?;
        let kind = if is_shared { StorageKind::Shared } else { StorageKind::Sole };
        let identity = data.root().join("node.json");
        let storage =
            Self { root, kind, lock, own_files: OwnFiles::default(), calls: Calls::default(), identity };
        storage.claim(&config.cluster)?;
        for directory in ["catalog", "streams", "topology"].into_iter().chain(is_shared.then_some("nodes")) {
            let path = storage.root.join(directory);
            make_directory(&path)
                .and_then(|()| storage.own_files.remember(&path))
                .with_context(|| format!("cannot make {directory} in {}", storage.root.display()))?;
        }
        storage
            .remember_own_files(data)
            .with_context(|| format!("cannot read {}", storage.root.display()))?;
        // A node starts on a full disk too.
        let _ = storage.reserve().refill();
        Ok(storage)
    }

    fn remember_own_files(&self, data: &DataDir) -> io::Result<()> {
        for path in [data.root(), &self.identity, &self.root, &self.root.join("cluster.json")] {
            self.own_files.remember(path)?;
        }
        self.own_files.remember_lock(&data.root().join("lock"), false)?;
        self.own_files.remember_lock(&self.root.join("storage.lock"), self.kind == StorageKind::Shared)
    }

    /// Others add the files that they keep in the storage.
    pub fn own_files(&self) -> &OwnFiles {
        &self.own_files
    }

    /// Whether the node's directory or the storage has been removed or emptied. It blocks.
    pub fn lacks_own_files(&self) -> bool {
        [&self.identity, &self.root.join("cluster.json"), &self.catalog()]
            .into_iter()
            .any(|path| OwnFiles::is_gone(path))
    }

    /// Makes those that are gone as they were, but for the catalog's entries and the streams. It blocks.
    pub fn rewrite_own_files(&self) -> Result<()> {
        self.own_files.rewrite()
    }

    fn claim(&self, cluster: &Name) -> Result<()> {
        let path = self.root.join("cluster.json");
        if !path.try_exists()? && json_file::create(&path, &ClusterFile { cluster: cluster.clone() }, 0o666)?
        {
            return Ok(());
        }
        check_cluster(&path, cluster)
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn calls(&self) -> &Calls {
        &self.calls
    }

    /// Whether the whole of it has stopped answering, so that a further call would only take up a thread.
    pub fn is_hung(&self) -> bool {
        self.calls.is_overdue(Purpose::Probe)
    }

    pub fn kind(&self) -> StorageKind {
        self.kind
    }

    pub fn topologies(&self) -> PathBuf {
        self.root.join("topology")
    }

    pub fn reserve(&self) -> Reserve {
        Reserve::new(self.root.join("reserve"))
    }

    pub fn catalog(&self) -> PathBuf {
        self.root.join("catalog")
    }

    /// The id keeps apart the streams that have had one name. The name is there for people.
    pub fn stream(&self, stream: &Definition) -> PathBuf {
        self.root.join("streams").join(format!(
            "{}{}.{}",
            stream.name,
            if stream.is_companion { COMPANION } else { "" },
            stream.id
        ))
    }

    pub fn shard(&self, stream: &Definition, shard: ShardId) -> ShardDirectory {
        ShardDirectory::new(self.stream(stream), &self.aside(), stream, shard, self.kind)
    }

    /// It has a directory for each incarnation that has set records aside, which is laid out like `streams`.
    pub fn aside(&self) -> PathBuf {
        self.root.join("aside")
    }

    /// The stream's directories in there, as far as the storage answers.
    pub fn set_aside(&self, stream: &Definition) -> Vec<PathBuf> {
        if self.is_hung() {
            return Vec::new();
        }
        let directory = self.stream(stream);
        let incarnations = fs::read_dir(self.aside()).into_iter().flatten().flatten();
        let possible = incarnations.map(|entry| entry.path().join(directory.file_name().unwrap_or_default()));
        let mut found: Vec<PathBuf> = possible.filter(|path| path.is_dir()).collect();
        found.sort();
        found
    }

    /// Removes the files of a stream that the cluster no longer holds, or sets them aside if it has cuts.
    pub fn remove_stream(&self, stream: &Definition) -> Result<()> {
        let directory = self.stream(stream);
        let removed = if stream.local.cuts.is_empty() || stream.deleted || !directory.exists() {
            fs::remove_dir_all(&directory)
        } else {
            let aside = self.aside().join(stream.local.incarnation.to_string());
            tracing::warn!(
                "stream {} was promoted and then left this cluster, so its files go to {}",
                stream.name,
                aside.display()
            );
            make_directory(&aside)
                .and_then(|()| fs::rename(&directory, aside.join(directory.file_name().unwrap_or_default())))
        };
        match removed {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result.with_context(|| format!("cannot remove {}", directory.display())),
        }
    }

    /// Whether another process holds the lock. A file system without locks says no.
    pub fn has_other_users(&self) -> bool {
        let _ = self.lock.unlock();
        let is_held = matches!(self.lock.try_lock(), Err(TryLockError::WouldBlock));
        let _ = self.lock.unlock();
        let _ = after_predecessor(|| self.lock.try_lock_shared());
        is_held
    }
}

/// A sole node writes without fencing, so it keeps all others out.
fn take_lock(lock: &File, root: &Path, is_shared: bool) -> Result<()> {
    // Any other error is from a file system without locks, on which leases do the job.
    let take = || match if is_shared { lock.try_lock_shared() } else { lock.try_lock() } {
        Err(TryLockError::WouldBlock) => bail!(
            "{} is in use both as a sole node's data and as shared storage; set `storage` on every node that uses it",
            root.display()
        ),
        _ => Ok(()),
    };
    after_predecessor(take)
}

/// Making the directory would hide a file system that is not mounted, and a new storage would hide the streams that
/// the node had by itself.
fn check_root(root: &Path, data: &Path) -> Result<()> {
    ensure!(root.is_dir(), "the storage {} is not a directory; mount it, or make it", root.display());
    let has_streams = fs::read_dir(data.join("streams")).is_ok_and(|mut streams| streams.next().is_some());
    ensure!(
        !has_streams || root.join("cluster.json").exists() || root == data,
        "{} holds this node's streams, and the storage {} is new; move `cluster.json`, `catalog`, `topology` and `streams` there, or choose another data directory to begin with none",
        data.display(),
        root.display()
    );
    Ok(())
}

fn check_cluster(path: &Path, cluster: &Name) -> Result<()> {
    let ClusterFile { cluster: owner } = json_file::await_load(path)?;
    ensure!(
        owner == *cluster,
        "{} says that this data belongs to cluster {owner}, not {cluster}; set `cluster = \"{owner}\"`, or use another directory",
        path.display()
    );
    Ok(())
}

/// Fails where [`Storage::open`] would, and changes nothing. The lock of a node that `is_running` is its own.
pub fn check_storage(config: &Config, data: &Path, is_running: bool) -> Result<()> {
    let root = std::path::absolute(config.storage.as_deref().unwrap_or(data))?;
    if config.storage.is_some() {
        check_root(&root, data)?;
        check_writable(&root).with_context(|| unusable(&root))?;
    }
    if let (false, Ok(lock)) =
        (is_running, File::options().read(true).append(true).open(root.join("storage.lock")))
    {
        take_lock(&lock, &root, config.storage.is_some())?;
    }
    let path = root.join("cluster.json");
    if path.exists() { check_cluster(&path, &config.cluster) } else { Ok(()) }
}

fn unusable(root: &Path) -> String {
    format!("cannot use {} as storage; let the node's user write there", root.display())
}
