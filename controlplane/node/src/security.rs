//! The node's credential and its cluster's secret.

use crate::{loops::Loops, storage::Storage};
use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, SystemTime},
};
use tailcast_config::Config;
use tailcast_service::json_file;

use tailcast_engine::{Command, Guard};
use tailcast_proto::{Name, StreamId, Time};
use tailcast_trust::{CredentialFile, Secret, Tickets};

const RELOAD_EVERY: Duration = Duration::from_secs(1);
pub const RENEW_BEFORE: Duration = Duration::from_secs(14 * 86_400);
const SECRET_BYTES: usize = 32;

#[derive(Serialize, Deserialize)]
struct SecretFile {
    secret: String,
}

struct Keys {
    file: Arc<CredentialFile>,
    secret: Secret,
}

#[derive(Default)]
pub struct Security {
    /// `None` on a node without a credential, where anyone may do anything.
    keys: Option<Keys>,
    /// Connections, requests and gossip that the control plane has turned away.
    denied: AtomicU64,
}

/// It lies in the storage, which all of the cluster's nodes have and no one else should.
fn secret(storage: &Storage) -> Result<Secret> {
    let path = storage.root().join("secret.json");
    let mut bytes = [0; SECRET_BYTES];
    if !path.try_exists()? {
        getrandom::fill(&mut bytes).context("cannot draw a random number")?;
        json_file::create(&path, &SecretFile { secret: STANDARD.encode(bytes) }, 0o600)?;
    }
    let secret = read_secret(&path)?;
    storage.own_files().remember(&path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(secret)
}

fn read_secret(path: &Path) -> Result<Secret> {
    let damaged = || format!("{} is damaged; stop the cluster's nodes and remove it", path.display());
    let SecretFile { secret } = match json_file::await_load(path) {
        // It is made anew, so it needs no backup.
        Err(error) if error.is::<serde_json::Error>() => bail!(damaged()),
        loaded => loaded?,
    };
    let bytes = STANDARD.decode(secret).ok().filter(|bytes| bytes.len() == SECRET_BYTES);
    Ok(Secret::new(&bytes.with_context(damaged)?))
}

/// Fails if the secret in a storage directory would keep a node from starting.
pub fn check_secret(storage: &Path) -> Result<()> {
    let path = storage.join("secret.json");
    if path.exists() { read_secret(&path).map(drop) } else { Ok(()) }
}

/// The command that makes or renews a node's credential, with a placeholder for the authority's file.
pub fn certs_command(path: &Path, cluster: &Name, node: &Name) -> String {
    format!(
        "`tailcast certs node {} --cluster {cluster} --node {node} --authority AUTHORITY`",
        tailcast_config::units::shell_word(path)
    )
}

pub fn open_credential(Config { node, cluster, .. }: &Config, path: &Path) -> Result<CredentialFile> {
    let command = certs_command(path, cluster, node);
    // The reader of credentials does not know whose this is to be, so its own remedy is a general one.
    let file =
        CredentialFile::open(path).map_err(|why| anyhow!("{why}. This node's is made by {command}"))?;
    let holder = &file.current().holder;
    ensure!(
        holder.name == *node && holder.cluster.as_ref() == Some(cluster),
        "{} is not this node's; correct `credential`, `node` or `cluster`, or replace the file with {command}",
        path.display()
    );
    Ok(file)
}

impl Security {
    pub fn open(config: &Config, storage: &Storage) -> Result<Self> {
        let Some(path) = &config.credential else { return Ok(Self::default()) };
        let file = open_credential(config, path)?.into();
        Ok(Self { keys: Some(Keys { file, secret: secret(storage)? }), ..Self::default() })
    }

    pub fn credential(&self) -> Option<&Arc<CredentialFile>> {
        self.keys.as_ref().map(|keys| &keys.file)
    }

    pub fn gossip_key(&self) -> Option<ring::hmac::Key> {
        self.keys.as_ref().map(|keys| keys.secret.gossip_key())
    }

    pub fn guard(&self, cluster: &Name) -> Option<Guard> {
        let Keys { file, secret } = self.keys.as_ref()?;
        Some(Guard { cluster: cluster.clone(), credential: file.current(), secret: secret.clone() })
    }

    pub fn tickets(&self, stream: StreamId) -> Tickets {
        self.keys
            .as_ref()
            .map(|keys| keys.secret.tickets(stream, SystemTime::now().into()))
            .unwrap_or_default()
    }

    pub fn count_denial(&self) {
        if self.keys.is_some() {
            self.denied.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn denials(&self) -> u64 {
        self.denied.load(Ordering::Relaxed)
    }

    pub fn seconds_left(&self) -> Option<i64> {
        let seconds = |time: Time| (time.0 / 1_000_000_000) as i64;
        Some(seconds(self.credential()?.current().holder.expires) - seconds(SystemTime::now().into()))
    }

    pub fn problem(&self) -> Option<String> {
        let file = self.credential()?;
        let holder = &file.current().holder;
        let cluster = holder.cluster.as_ref()?;
        let expiring = (self.seconds_left()? < RENEW_BEFORE.as_secs() as i64).then(|| {
            format!(
                "the node's credential is good only until {}; renew it with {}",
                holder.expiry(),
                certs_command(file.path(), cluster, &holder.name)
            )
        });
        file.problem().or(expiring)
    }
}

/// Passes a renewed credential on to the loops. Running connections keep the one that they began with.
pub async fn follow_renewals(file: Arc<CredentialFile>, loops: Arc<Loops>) {
    let mut in_use = None;
    loop {
        let current = file.current();
        let before = in_use.replace(current.clone());
        if before.as_ref().is_none_or(|before| !Arc::ptr_eq(before, &current)) {
            loops.send_all(|| Command::Trust(current.clone())).await;
            before.inspect(|_| {
                tracing::info!("took up the renewed credential, good until {}", current.holder.expiry())
            });
        }
        tokio::time::sleep(RELOAD_EVERY).await;
    }
}
