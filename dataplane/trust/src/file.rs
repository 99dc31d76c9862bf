//! A credential that follows its file, so that renewing it takes no restart.

use crate::{Credential, Holder, Need, Revocations, lock, plain_pem};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use std::{
    fmt,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant, SystemTime},
};
use x509_parser::parse_x509_certificate;

const MAX_BYTES: u64 = 1 << 20;
const REREAD_AFTER: Duration = Duration::from_secs(1);
const WARN_EVERY: Duration = Duration::from_secs(3600);

struct State {
    pem: Vec<u8>,
    credential: Arc<Credential>,
    read_at: Instant,
    problem: Option<String>,
    warned_at: Option<Instant>,
}

pub struct CredentialFile {
    path: PathBuf,
    state: Mutex<State>,
}

impl fmt::Debug for CredentialFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut pem = Vec::new();
    let reading = File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut pem));
    reading.map(|_| pem).map_err(|error| format!("{error}; check the path and who may read it"))
}

/// Whether the file's first certificate is one that signs others.
pub fn is_authority(path: &Path) -> bool {
    let first = read(path).ok().and_then(|pem| CertificateDer::from_pem_slice(&plain_pem(&pem)).ok());
    first.is_some_and(|first| parse_x509_certificate(&first).is_ok_and(|(_, it)| it.is_ca()))
}

fn blame(path: &Path, why: &str) -> String {
    format!("cannot use the credential {}: {why}", path.display())
}

impl CredentialFile {
    pub fn open(path: &Path) -> Result<Self, String> {
        let open = || {
            let pem = read(path)?;
            let path = std::path::absolute(path).map_err(|error| error.to_string())?;
            let credential = Credential::parse(&pem)?.into();
            Ok(Self {
                path,
                state: Mutex::new(State {
                    pem,
                    credential,
                    read_at: Instant::now(),
                    problem: None,
                    warned_at: None,
                }),
            })
        };
        open().map_err(|why: String| blame(path, &why))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// It may read the file, which blocks. A file that is bad, or is now another node's, leaves the last good one.
    pub fn current(&self) -> Arc<Credential> {
        let state = &mut *self.state();
        if state.read_at.elapsed() >= REREAD_AFTER {
            state.read_at = Instant::now();
            state.problem =
                read(&self.path).and_then(|pem| state.renew(pem)).err().map(|why| blame(&self.path, &why));
        }
        state.credential.clone()
    }

    /// From now on these are not trusted, whatever the file comes to hold.
    pub fn set_revocations(&self, revoked: Revocations) {
        let mut state = self.state();
        state.credential = state.credential.without(revoked.into()).into();
    }

    /// See [`Credential::check`].
    pub fn check(&self, peer: &Holder, need: Need<'_>) -> Result<(), String> {
        self.current().check(peer, need, SystemTime::now().into())
    }

    /// Says once an hour that a client's credential ends soon. A node lists that among its problems.
    pub fn take_warning(&self) -> Option<String> {
        let mut state = self.state();
        let holder = &state.credential.holder;
        let is_due = holder.cluster.is_none() && state.warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY);
        let warning = is_due.then(|| holder.expiry_warning(SystemTime::now().into()))??;
        state.warned_at = Some(Instant::now());
        Some(warning)
    }

    /// Why the file is not the credential in use.
    pub fn problem(&self) -> Option<String> {
        self.state().problem.clone()
    }
}

impl State {
    fn renew(&mut self, pem: Vec<u8>) -> Result<(), String> {
        if pem != self.pem {
            let new = Credential::parse(&pem)?;
            let old = &self.credential.holder;
            if old.cluster.is_some() && (&new.holder.cluster, &new.holder.name) != (&old.cluster, &old.name) {
                return Err(format!("it is no longer node {}'s; put that back", old.name));
            }
            self.pem = pem;
            self.credential = new.without(self.credential.revocations().clone()).into();
            self.warned_at = None;
        }
        Ok(())
    }
}
