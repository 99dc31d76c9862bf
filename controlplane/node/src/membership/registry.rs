//! The nodes' files in the storage: each run's proof, which it touches while it runs, and its entry.

use super::roster::{Entry, Roster, RunId, Sighting};
use crate::storage::{Storage, Urgency};
use anyhow::{Context, Result};
use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};
use tailcast_api::NodeAccess;
use tailcast_proto::Name;
use tailcast_service::json_file;
use tokio::task::spawn_blocking;

const PERIOD: Duration = Duration::from_millis(400);
const ENTRY_SUFFIX: &str = ".json";

/// A file that exists only where this run of the node can write, so a copy of the storage does not pass.
fn proof_path(storage: &Path, run: &RunId) -> PathBuf {
    storage.join("nodes").join(format!("{}@{:x}", run.name, run.instance))
}

pub async fn has_proof(storage: &Path, run: &RunId) -> bool {
    let path = proof_path(storage, run);
    spawn_blocking(move || path.exists()).await.unwrap_or_default()
}

fn entry_path(storage: &Path, run: &RunId) -> PathBuf {
    storage.join("nodes").join(format!("{}@{:x}{ENTRY_SUFFIX}", run.name, run.instance))
}

fn run_of(file: &str) -> Option<RunId> {
    let (name, instance) = file.split_once('@')?;
    Some(RunId { name: name.parse().ok()?, instance: u64::from_str_radix(instance, 16).ok()? })
}

/// Each run that has a proof or an entry, and whether it has an entry.
fn list(storage: &Path) -> io::Result<BTreeMap<RunId, bool>> {
    let mut runs = BTreeMap::new();
    for file in fs::read_dir(storage.join("nodes"))? {
        let file = file?.file_name();
        let file = file.to_string_lossy();
        let stem = file.strip_suffix(ENTRY_SUFFIX);
        if let Some(run) = run_of(stem.unwrap_or(&file)) {
            *runs.entry(run).or_default() |= stem.is_some();
        }
    }
    Ok(runs)
}

/// An entry that cannot be read only leaves its node unlisted, so it stops nothing.
fn read_entry(storage: &Path, run: &RunId) -> Option<Entry> {
    json_file::load(&entry_path(storage, run)).ok().flatten()
}

/// The servers of the nodes that have run on a storage.
pub fn listed_servers(storage: &Path) -> Vec<String> {
    let runs = list(storage).unwrap_or_default().into_keys();
    runs.filter_map(|run| Some(read_entry(storage, &run)?.server.to_string())).collect()
}

/// Its methods that are not async block on the storage.
pub struct Registry {
    storage: Arc<Storage>,
    own: RunId,
    own_entry: Entry,
    roster: Roster,
    /// Held while the files are written, and false once this run has withdrawn them.
    is_entered: tokio::sync::Mutex<bool>,
}

impl Registry {
    pub fn new(storage: Arc<Storage>, node: &NodeAccess) -> Self {
        Self {
            storage,
            own: node.into(),
            own_entry: node.into(),
            roster: Roster::default(),
            is_entered: false.into(),
        }
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn storage(&self) -> &Storage {
        &self.storage
    }

    fn root(&self) -> &Path {
        self.storage.root()
    }

    /// Leaves this run's files and then looks at the others', so that of two nodes that start at once, one sees the
    /// other. It goes on doing both until the run withdraws.
    pub async fn enter(self: &Arc<Self>) -> Result<()> {
        *self.is_entered.lock().await = true;
        self.refresh().await.with_context(|| format!("cannot write to {}", self.root().display()))?;
        let registry = self.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(PERIOD).await;
                // The catalog and the shards report a storage that fails.
                if let Err(error) = registry.refresh().await {
                    tracing::debug!("cannot read the list of nodes: {error:#}");
                }
            }
        });
        Ok(())
    }

    async fn refresh(self: &Arc<Self>) -> Result<()> {
        let is_entered = self.is_entered.lock().await;
        if !*is_entered {
            return Ok(());
        }
        let registry = self.clone();
        spawn_blocking(move || registry.touch_proof().and_then(|()| registry.look())).await?
    }

    /// It makes the proof anew if that is gone. A node of an earlier release removes those of all that have its name.
    fn touch_proof(&self) -> Result<()> {
        let path = proof_path(self.root(), &self.own);
        let open = || File::options().append(true).create(true).open(&path);
        let proof = self.storage.reserve().make_room_for(Urgency::Urgent, open)?;
        Ok(proof.set_modified(SystemTime::now())?)
    }

    fn look(&self) -> Result<()> {
        let mut listed = list(self.root())?;
        if listed.remove(&self.own) != Some(true) {
            self.write_entry(&self.own, &self.own_entry);
        }
        let members = self.roster.members();
        let sight = |(run, has_entry): (RunId, bool)| {
            let member = members.get(&run);
            if let Some(entry) = member.filter(|_| !has_entry) {
                // It is of an earlier release, and would vanish when it dies.
                self.write_entry(&run, entry);
            }
            let entry = has_entry.then(|| self.roster.entry(&run).or_else(|| read_entry(self.root(), &run)));
            let touched = member.is_none().then(|| proof_path(self.root(), &run).metadata()?.modified());
            (run, Sighting { entry: entry.flatten(), touched: touched.and_then(Result::ok) })
        };
        self.roster.see(listed.into_iter().map(sight).collect(), Instant::now());
        Ok(())
    }

    /// A node must start on a full disk too. The next look tries again.
    fn write_entry(&self, run: &RunId, entry: &Entry) {
        if let Err(error) = json_file::create(&entry_path(self.root(), run), entry, 0o666) {
            tracing::debug!("{error:#}");
        }
    }

    /// Whether the last run under this name had our data directory and our address. We hold both, so it has ended.
    pub fn is_restart(&self) -> bool {
        let is_ours = |(run, entry): &(RunId, Option<Entry>)| {
            run.name == self.own.name && entry.as_ref() == Some(&self.own_entry)
        };
        self.roster.runs().iter().any(is_ours)
    }

    /// Removes the files of every run of that name but our own.
    pub async fn remove(&self, name: &Name) -> Result<()> {
        let _turn = self.is_entered.lock().await;
        let (name, own) = (name.clone(), self.own.clone());
        self.roster.forget(&name);
        self.remove_runs(move |run| run.name == name && *run != own).await
    }

    /// Removes this run's files, so that the cluster does not miss it.
    pub async fn withdraw(&self) {
        let mut is_entered = self.is_entered.lock().await;
        *is_entered = false;
        let own = self.own.clone();
        if let Err(error) = self.remove_runs(move |run| *run == own).await {
            tracing::warn!("{error:#}");
        }
    }

    async fn remove_runs(&self, is_chosen: impl Fn(&RunId) -> bool + Send + 'static) -> Result<()> {
        let root = self.root().to_owned();
        let removing = move || {
            let runs = list(&root)?.into_keys().filter(is_chosen);
            // A member's entry is written again for as long as its proof is there.
            for path in runs.flat_map(|run| [proof_path(&root, &run), entry_path(&root, &run)]) {
                match fs::remove_file(path) {
                    Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                    _ => {}
                }
            }
            Ok(())
        };
        let removed = spawn_blocking(removing).await?;
        removed.with_context(|| format!("cannot remove a node's files from {}/nodes", self.root().display()))
    }
}
