//! The node's credential and its cluster's secret.

use super::{Node, json_file, storage::Storage};
use crate::config::Config;
use anyhow::{Context, Result, anyhow, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, SystemTime},
};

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

pub struct Security {
    pub file: Arc<CredentialFile>,
    pub secret: Secret,
    /// Connections, requests and gossip that the control plane has turned away.
    denied: Arc<AtomicU64>,
}

/// It lies in the storage, which all of the cluster's nodes have and no one else should.
fn secret(storage: &Storage) -> Result<Secret> {
    let (path, mut bytes) = (storage.root.join("secret.json"), [0; SECRET_BYTES]);
    if !path.try_exists()? {
        getrandom::fill(&mut bytes).context("cannot draw a random number")?;
        json_file::create(&path, &SecretFile { secret: STANDARD.encode(bytes) }, 0o600)?;
    }
    let SecretFile { secret } = json_file::await_load(&path)?;
    let bytes = STANDARD.decode(secret).ok().filter(|bytes| bytes.len() == SECRET_BYTES);
    Ok(Secret::new(
        &bytes.with_context(|| {
            format!("{} is damaged; stop the cluster's nodes and remove it", path.display())
        })?,
    ))
}

pub fn open_credential(
    Config { node, cluster, .. }: &Config,
    path: &std::path::Path,
) -> Result<CredentialFile> {
    let file = CredentialFile::open(path).map_err(|why| anyhow!(why))?;
    let holder = &file.current().holder;
    ensure!(
        holder.name == *node && holder.cluster.as_ref() == Some(cluster),
        "{} is not this node's; make one with `tailcast certs node --cluster {cluster} --node {node}`",
        path.display()
    );
    Ok(file)
}

impl Security {
    /// `None` if the config names no credential.
    pub fn open(config: &Config, storage: &Storage) -> Result<Option<Self>> {
        let Some(path) = &config.credential else { return Ok(None) };
        let file = open_credential(config, path)?;
        Ok(Some(Self { file: file.into(), secret: secret(storage)?, denied: Arc::default() }))
    }

    pub fn guard(&self, cluster: &Name) -> Guard {
        Guard { cluster: cluster.clone(), credential: self.file.current(), secret: self.secret.clone() }
    }

    pub fn denials(&self) -> &Arc<AtomicU64> {
        &self.denied
    }

    pub fn seconds_left(&self) -> i64 {
        let seconds = |time: Time| (time.0 / 1_000_000_000) as i64;
        seconds(self.file.current().holder.expires) - seconds(SystemTime::now().into())
    }

    pub fn problem(&self) -> Option<String> {
        let expiring = (self.seconds_left() < RENEW_BEFORE.as_secs() as i64).then(|| {
            format!(
                "the node's credential is good only until {}; renew it with `tailcast certs node`",
                self.file.current().holder.expiry()
            )
        });
        self.file.problem().or(expiring)
    }
}

impl Node {
    pub fn tickets(&self, stream: StreamId) -> Tickets {
        let of = |security: &Security| security.secret.tickets(stream, SystemTime::now().into());
        self.security.as_ref().map(of).unwrap_or_default()
    }

    pub fn count_denial(&self) {
        if let Some(security) = &self.security {
            security.denied.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// Passes a renewed credential on to the loops. Running connections keep the one that they began with.
pub async fn follow_renewals(node: Arc<Node>) {
    let Some(security) = &node.security else { return };
    let mut in_use = None;
    loop {
        let current = security.file.current();
        let before = in_use.replace(current.clone());
        if before.as_ref().is_none_or(|before| !Arc::ptr_eq(before, &current)) {
            node.loops.send_all(|| Command::Trust(current.clone())).await;
            before.inspect(|_| {
                tracing::info!("took up the renewed credential, good until {}", current.holder.expiry())
            });
        }
        tokio::time::sleep(RELOAD_EVERY).await;
    }
}
