//! The revocations that the cluster knows of: one file each in its storage, and what a new one ends on this node.

use crate::{
    change_log::{ChangeLog, Topic},
    lock::lock,
    loops::Loops,
    security::Security,
    served::ServedStreams,
    storage::{Storage, Urgency, make_directory},
};
use anyhow::{Context, Result, anyhow, ensure};
use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};
use tailcast_engine::Command;
use tailcast_service::json_file;
use tailcast_trust::{Actor, Revocation, Signed};
use tokio::task::spawn_blocking;

const FORMAT: u32 = 1;
const MAX_REVOCATIONS: usize = 10_000;
/// For those that another node of the cluster has stored.
const LOOK_EVERY: Duration = Duration::from_secs(2);

type Known = BTreeMap<Revocation, Signed>;

pub struct RevocationList {
    storage: Arc<Storage>,
    security: Arc<Security>,
    loops: Arc<Loops>,
    served: Arc<ServedStreams>,
    changes: Arc<ChangeLog>,
    known: Mutex<Known>,
    /// Held from learning of a revocation until it has taken effect.
    acting: tokio::sync::Mutex<()>,
    problem: Mutex<Option<String>>,
}

impl RevocationList {
    /// The stored ones are in force when it returns.
    pub async fn start(
        storage: Arc<Storage>,
        security: Arc<Security>,
        loops: Arc<Loops>,
        served: Arc<ServedStreams>,
        changes: Arc<ChangeLog>,
    ) -> Arc<Self> {
        let list = Arc::new(Self {
            storage,
            security,
            loops,
            served,
            changes,
            known: Mutex::default(),
            acting: Default::default(),
            problem: Mutex::default(),
        });
        if list.security.credential().is_some() {
            let _ = list.sync().await;
            tokio::spawn(list.clone().run());
        }
        list
    }

    pub fn all(&self) -> Vec<Signed> {
        lock(&self.known).values().cloned().collect()
    }

    pub fn problems(&self) -> Vec<String> {
        Vec::from_iter(lock(&self.problem).clone())
    }

    /// An operator's. It is in force on this node even if it cannot be stored.
    pub async fn add(self: &Arc<Self>, signed: Signed) -> Result<()> {
        let new = self.check(signed)?;
        self.act_on([new].into()).await;
        self.sync().await
    }

    /// Another node's. It does not wait for the storage, so that one that hangs cannot keep them from spreading.
    pub async fn hear(&self, heard: Vec<Signed>) {
        let is_known =
            |signed: &Signed| signed.text.parse().is_ok_and(|it| lock(&self.known).contains_key(&it));
        let unknown = heard.into_iter().filter(|signed| !is_known(signed)).take(MAX_REVOCATIONS);
        let new =
            unknown.filter_map(|signed| self.check(signed).inspect_err(|why| tracing::warn!("{why}")).ok());
        self.act_on(new.collect()).await;
    }

    fn check(&self, signed: Signed) -> Result<(Revocation, Signed)> {
        let file = self.security.credential();
        let file =
            file.context("the node has no credential and lets anyone in, so there is nothing to revoke")?;
        let revocation = file.current().revocation_in(&signed).map_err(anyhow::Error::msg)?;
        let known = lock(&self.known);
        ensure!(
            known.len() < MAX_REVOCATIONS || known.contains_key(&revocation),
            "a deployment has {MAX_REVOCATIONS} revocations at most; replace the authority instead"
        );
        Ok((revocation, signed))
    }

    /// New requests are refused first, then connections and tickets end, and then mappings.
    async fn act_on(&self, mut new: Known) {
        let Some(file) = self.security.credential().filter(|_| !new.is_empty()) else { return };
        let _acting = self.acting.lock().await;
        let revoked = {
            let mut known = lock(&self.known);
            new.retain(|revocation, _| !known.contains_key(revocation));
            known.extend(new.clone());
            known.keys().cloned().collect()
        };
        if new.is_empty() {
            return;
        }
        file.set_revocations(revoked);
        self.changes.announce(Topic::Revocations);
        self.loops.send_all(|| Command::Trust(file.current())).await;
        if let Err(error) = self.served.withdraw_exports().await {
            tracing::error!("cannot take the caches back from their consumers: {error:#}");
        }
    }

    async fn run(self: Arc<Self>) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let _ = self.sync().await;
        }
    }

    /// Stores those that the storage lacks, and acts on those that only the storage has. A failure is kept as a problem.
    async fn sync(self: &Arc<Self>) -> Result<()> {
        let list = self.clone();
        let (found, result) = spawn_blocking(move || list.sync_files()).await?;
        self.act_on(found).await;
        *lock(&self.problem) = result.as_ref().err().map(|error| format!("{error:#}"));
        result
    }

    /// It blocks.
    fn sync_files(&self) -> (Known, Result<()>) {
        let directory = self.storage.root().join("revocations");
        let entries = fs::read_dir(&directory).into_iter().flatten().flatten().map(|entry| entry.path());
        let mut stored: BTreeSet<PathBuf> =
            entries.filter(|path| path.extension() == Some("json".as_ref())).collect();
        let is_missing = |(revocation, signed): (&Revocation, &Signed)| {
            let path = directory.join(file_name(revocation));
            (!stored.remove(&path)).then(|| (path, revocation.clone(), signed.clone()))
        };
        let missing = Vec::from_iter(lock(&self.known).iter().filter_map(is_missing));
        let mut result = Ok(());
        for (path, revocation, signed) in missing {
            let store = || {
                make_directory(&directory).with_context(|| format!("cannot make {}", directory.display()))?;
                self.storage.reserve().create(&path, &json_file::encode(FORMAT, &signed)?, Urgency::Urgent)
            };
            match store() {
                Ok(true) => self.security.audit().change(
                    &Actor::default(),
                    &format!("revoked {}", revocation.describe()),
                    None,
                ),
                Ok(false) => {}
                Err(error) => result = Err(error),
            }
        }
        let mut found = Known::new();
        for path in stored {
            let signed = json_file::load::<Signed>(&path).ok().flatten();
            match signed.and_then(|signed| Some((signed.text.parse().ok()?, signed))) {
                Some((revocation, signed)) => drop(found.insert(revocation, signed)),
                None => {
                    result = Err(anyhow!(
                        "{} is damaged or of a later release, so its credential is let in; remove it, and run `tailcast \
                         certs revoke` again",
                        path.display()
                    ))
                }
            }
        }
        (found, result)
    }
}

/// Two names may be longer than a file's name can be.
fn file_name(revocation: &Revocation) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, revocation.to_string().as_bytes());
    digest.as_ref()[..16].iter().map(|byte| format!("{byte:02x}")).chain([".json".into()]).collect()
}
