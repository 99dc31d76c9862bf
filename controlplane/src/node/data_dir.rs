//! The data directory: its lock, the node's identity, and where things lie in it.

use anyhow::{Context, Result, bail};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{
    env,
    fs::{self, File, TryLockError},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};
use tailcast_api::Definition;
use tailcast_proto::Name;
use tailcast_quic::settings::{Identity, SERVER_NAME};
use tailcast_store::sync_directory;

const FORMAT: u32 = 1;

/// A JSON file with its format version.
#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

#[derive(Serialize, Deserialize)]
struct NodeFile {
    cluster: Name,
    certificate: String,
    key: String,
}

pub struct DataDir {
    pub root: PathBuf,
    pub identity: Identity,
    /// The kernel drops the lock when the process ends, however it ends.
    _lock: File,
}

impl DataDir {
    pub fn open(root: Option<&Path>, cluster: &Name) -> Result<Self> {
        let root = std::path::absolute(root.map_or_else(default_root, |root| Ok(root.to_owned()))?)?;
        let unusable =
            || format!("cannot use {} as the data directory; choose another with --data", root.display());
        make_directory(&root).with_context(unusable)?;
        let lock =
            File::options().create(true).append(true).open(root.join("lock")).with_context(unusable)?;
        match super::after_predecessor(|| lock.try_lock()) {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "the data directory {} is in use by another node; stop it, or choose another with --data",
                    root.display()
                )
            }
            Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
        }
        let identity = load_identity(&root.join("node.json"), cluster)?;
        let data = Self { root, identity, _lock: lock };
        make_directory(&data.catalog()).and_then(|()| make_directory(&data.root.join("streams")))?;
        Ok(data)
    }

    pub fn catalog(&self) -> PathBuf {
        self.root.join("catalog")
    }

    /// The id keeps the lives of a name apart. The name is there for people.
    pub fn stream(&self, stream: &Definition) -> PathBuf {
        self.root.join("streams").join(format!("{}.{}", stream.name, stream.id))
    }
}

fn default_root() -> Result<PathBuf> {
    let set = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = set("XDG_DATA_HOME").or_else(|| Some(set("HOME")?.join(".local/share")));
    Ok(base
        .context("there is no home directory to keep data in; choose a directory with --data")?
        .join("tailcast"))
}

/// Makes a directory and its parents so that they survive a power cut.
pub fn make_directory(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    make_directory(parent)?;
    fs::create_dir_all(path)?;
    sync_directory(parent)
}

fn load_identity(path: &Path, cluster: &Name) -> Result<Identity> {
    if !path.try_exists()? {
        let made = rcgen::generate_simple_self_signed([SERVER_NAME.to_owned()])
            .context("cannot make a certificate")?;
        let (certificate, key) =
            (STANDARD.encode(made.cert.der()), STANDARD.encode(made.signing_key.serialize_der()));
        save(path, &NodeFile { cluster: cluster.clone(), certificate, key })?;
    }
    let file: NodeFile = load(path)?;
    if file.cluster != *cluster {
        let (path, owner) = (path.display(), file.cluster);
        bail!(
            "{path} says that this data belongs to cluster {owner}, not {cluster}; set `cluster = \"{owner}\"`, or use another directory"
        );
    }
    let decode =
        |text| STANDARD.decode(text).with_context(|| format!("{} is damaged; remove it", path.display()));
    Ok(Identity { certificate: decode(file.certificate)?, key: decode(file.key)? })
}

/// Replaces a JSON file atomically and durably. Only its owner may read it.
pub fn save(path: &Path, content: &impl Serialize) -> Result<()> {
    let (temporary, json) =
        (path.with_extension("new"), serde_json::to_vec_pretty(&Versioned { format: FORMAT, content })?);
    let write = || {
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
        file.write_all(&json)?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        sync_directory(path.parent().unwrap_or(path))
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

pub fn load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let json = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let damaged = || format!("{} is damaged; restore it from a backup or another cluster", path.display());
    let Versioned { format, content } =
        serde_json::from_slice::<Versioned<serde_json::Value>>(&json).with_context(damaged)?;
    if format != FORMAT {
        bail!("{} has format {format}; run a release that knows it", path.display());
    }
    serde_json::from_value(content).with_context(damaged)
}
