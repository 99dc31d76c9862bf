//! The node's credential, its cluster's secret, its clients' quotas, and the count of its refusals.

use crate::{audit::Audit, loops::Loops, settings::Settings, storage::Storage};
use anyhow::{Context, Result, bail, ensure};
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
use tailcast_trust::{
    Actor, CredentialFile, Denial, Holder, Quotas, RENEW_BEFORE, Secret, Tickets, is_authority,
    seal::SealingTicket,
};

const RELOAD_EVERY: Duration = Duration::from_secs(1);
const SECRET_BYTES: usize = 32;

#[derive(Serialize, Deserialize)]
struct SecretFile {
    secret: String,
}

struct Keys {
    file: Arc<CredentialFile>,
    secret: Secret,
}

impl Keys {
    /// The one that tickets come from at present.
    fn ticket_secret(&self) -> Secret {
        self.secret.after(self.file.current().revocations())
    }
}

#[derive(Default)]
pub struct Security {
    /// `None` on a node without a credential, where anyone may do anything.
    keys: Option<Keys>,
    /// Connections, requests and gossip that the control plane has turned away.
    denied: AtomicU64,
    quotas: Arc<Quotas>,
    audit: Arc<Audit>,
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
fn certs_command(path: &Path, cluster: &Name, node: &Name) -> String {
    format!(
        "`tailcast certs node {} --cluster {cluster} --node {node} --authority AUTHORITY`",
        tailcast_config::units::shell_word(path)
    )
}

/// The same for a node that has one, whose hosts and rights must stay.
pub fn renewal_command(path: &Path, cluster: &Name, holder: &Holder) -> String {
    format!("{}{}`", certs_command(path, cluster, &holder.name).trim_end_matches('`'), holder.flags(None))
}

pub fn open_credential(Config { node, cluster, .. }: &Config, path: &Path) -> Result<CredentialFile> {
    let command = certs_command(path, cluster, node);
    // The reader of credentials does not know whose this is to be, so its own remedy is a general one.
    let file = match CredentialFile::open(path) {
        Ok(file) => file,
        Err(_) if is_authority(path) => bail!(
            "{} is an authority, which belongs on no node; make this node's credential with {}, and name that in `credential`",
            path.display(),
            certs_command(Path::new("FILE"), cluster, node)
        ),
        Err(why) => bail!("{why}. This node's is made by {command}"),
    };
    let holder = &file.current().holder;
    ensure!(
        holder.name == *node && holder.cluster.as_ref() == Some(cluster),
        "{} is not this node's, but that of {holder}; correct `credential`, `node` or `cluster`. If nobody else uses the \
         file, you can also replace it with {command}",
        path.display()
    );
    Ok(file)
}

impl Security {
    pub fn open(config: &Config, storage: &Storage, audit: Arc<Audit>) -> Result<Self> {
        let open =
            |path| anyhow::Ok(Keys { file: open_credential(config, path)?.into(), secret: secret(storage)? });
        let security =
            Self { keys: config.credential.as_deref().map(open).transpose()?, audit, ..Self::default() };
        security.set_quotas(config);
        Ok(security)
    }

    fn set_quotas(&self, config: &Config) {
        let (default, named) = config.quotas.resolve();
        self.quotas.set(default, named);
    }

    pub fn quotas(&self) -> &Arc<Quotas> {
        &self.quotas
    }

    pub fn audit(&self) -> &Arc<Audit> {
        &self.audit
    }

    pub fn credential(&self) -> Option<&Arc<CredentialFile>> {
        self.keys.as_ref().map(|keys| &keys.file)
    }

    pub fn gossip_key(&self) -> Option<ring::hmac::Key> {
        self.keys.as_ref().map(|keys| keys.secret.gossip_key())
    }

    pub fn guard(&self, config: &Config) -> Option<Guard> {
        let Keys { file, secret } = self.keys.as_ref()?;
        let audit = self.audit.clone();
        Some(Guard {
            cluster: config.cluster.clone(),
            credential: file.current(),
            secret: secret.clone(),
            quotas: self.quotas.clone(),
            requires_sealed_reads: config.security.require_sealed_reads,
            audit: Arc::new(move |denial| audit.refusal(&denial)),
        })
    }

    pub fn tickets(&self, stream: StreamId) -> Tickets {
        let tickets = |keys: &Keys| keys.ticket_secret().tickets(stream, SystemTime::now().into());
        self.keys.as_ref().map(tickets).unwrap_or_default()
    }

    /// Both kinds of ticket. A holder whose revocation has arrived since its request was let in gets neither.
    pub fn issue(&self, stream: StreamId, holder: &Holder) -> (Tickets, Option<SealingTicket>) {
        let Some(Keys { file, secret }) = &self.keys else { return Default::default() };
        let revoked = file.current().revocations().clone();
        if revoked.covers(holder) {
            return Default::default();
        }
        let secret = secret.after(&revoked);
        let now = SystemTime::now().into();
        (secret.tickets(stream, now).without_next(), Some(secret.sealing_ticket(stream, holder, now)))
    }

    pub fn revocations(&self) -> usize {
        self.credential().map_or(0, |file| file.current().revocations().count())
    }

    /// Counts a refusal, and puts it into the audit log.
    pub fn deny(&self, denial: Denial) {
        self.denied.fetch_add(1, Ordering::Relaxed);
        self.audit.refusal(&denial);
    }

    pub fn denials(&self) -> u64 {
        self.denied.load(Ordering::Relaxed)
    }

    pub fn seconds_left(&self) -> Option<i64> {
        let seconds = |time: Time| (time.0 / 1_000_000_000) as i64;
        Some(seconds(self.credential()?.current().holder.expires) - seconds(SystemTime::now().into()))
    }

    pub fn is_revoked(&self) -> bool {
        self.credential().is_some_and(|file| {
            let credential = file.current();
            credential.revocations().covers(&credential.holder)
        })
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.credential_problem().into_iter().chain(self.audit.problem())
    }

    fn credential_problem(&self) -> Option<String> {
        let file = self.credential()?;
        let credential = file.current();
        let holder = &credential.holder;
        let command = renewal_command(file.path(), holder.cluster.as_ref()?, holder);
        if self.is_revoked() {
            return Some(format!("the node's credential has been revoked; make a new one with {command}"));
        }
        let expiring = (self.seconds_left()? < RENEW_BEFORE.as_secs() as i64).then(|| {
            format!("the node's credential is good only until {}; renew it with {command}", holder.expiry())
        });
        file.problem().or(expiring)
    }

    /// Takes up a renewed credential and reloaded quotas. Running connections keep the credential that they began with.
    pub async fn follow_changes(self: Arc<Self>, settings: Arc<Settings>, loops: Arc<Loops>) {
        let Some(file) = self.credential() else { return };
        let mut config = settings.current();
        let mut in_use = None;
        loop {
            let current = file.current();
            let before = in_use.replace(current.clone());
            if before.as_ref().is_none_or(|before| !Arc::ptr_eq(before, &current)) {
                loops.send_all(|| Command::Trust(file.current())).await;
            }
            if before.is_some_and(|before| before.holder.key != current.holder.key) {
                let text = format!("took up the renewed credential, good until {}", current.holder.expiry());
                tracing::info!("{text}");
                self.audit.change(
                    &Actor { holder: Some(current.holder.clone().into()), address: None },
                    &text,
                    None,
                );
            }
            if !Arc::ptr_eq(&std::mem::replace(&mut config, settings.current()), &config) {
                self.set_quotas(&config);
            }
            tokio::time::sleep(RELOAD_EVERY).await;
        }
    }
}
