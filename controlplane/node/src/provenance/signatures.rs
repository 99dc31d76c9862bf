//! The signatures that this node passes on: its own, and those that it has checked.

use super::statement::{Statement, Subject};
use crate::{change_log::ChangeLog, lock::lock};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};
use tailcast_proto::{Name, StreamId};
use tailcast_trust::{Credential, CredentialFile, Holder, Need, Signed};
use tokio::task::block_in_place;

/// Of a stream. Its last definition under each shows a cluster that has missed some promotions how they came about.
pub(super) const MAX_TERMS: usize = 8;
const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Held {
    statement: Statement,
    signed: Signed,
    signer: Arc<Holder>,
}

pub struct Signatures {
    cluster: Name,
    /// Without one, nothing is signed or checked.
    credential: Option<Arc<CredentialFile>>,
    changes: Arc<ChangeLog>,
    held: Mutex<BTreeMap<Subject, Held>>,
}

impl Signatures {
    pub fn new(cluster: Name, credential: Option<Arc<CredentialFile>>, changes: Arc<ChangeLog>) -> Self {
        Self { cluster, credential, changes, held: Mutex::default() }
    }

    /// The signatures that there are of these statements, and of their streams' earlier terms.
    pub fn of(&self, statements: impl Iterator<Item = Statement>) -> Vec<Signed> {
        let Some(credential) = self.credential.as_ref().map(|file| file.current()) else { return Vec::new() };
        let with_earlier = |statement: Statement| {
            let subject = statement.subject();
            let earlier = subject.stream().map(|stream| self.terms(stream)).unwrap_or_default();
            earlier.into_iter().filter(move |earlier| earlier.subject() < subject).chain([statement])
        };
        let all = Vec::from_iter(statements.flat_map(with_earlier));
        if all.is_empty() {
            return Vec::new();
        }
        block_in_place(|| {
            all.into_iter().filter_map(|statement| self.signed(statement, &credential)).collect()
        })
    }

    fn terms(&self, stream: StreamId) -> Vec<Statement> {
        let held = lock(&self.held);
        let terms = held.range(Subject::first_of(stream)..).take_while(|(it, _)| it.stream() == Some(stream));
        terms.map(|(_, held)| held.statement.clone()).collect()
    }

    fn valid(&self, statement: &Statement, credential: &Credential) -> Option<(Signed, Arc<Holder>)> {
        let held = lock(&self.held);
        let held = held.get(&statement.subject()).filter(|held| held.statement == *statement)?;
        credential.check(&held.signer, Need::AnyCredential, SystemTime::now().into()).ok()?;
        Some((held.signed.clone(), held.signer.clone()))
    }

    fn signed(&self, statement: Statement, credential: &Credential) -> Option<Signed> {
        let is_own = statement.author() == Some(&self.cluster);
        match self.valid(&statement, credential) {
            Some((signed, signer)) if !is_own || signer.key == credential.holder.key => Some(signed),
            _ if is_own => {
                let signed = credential.sign(serde_json::to_string(&statement).ok()?)?;
                self.insert(Held {
                    statement,
                    signed: signed.clone(),
                    signer: credential.holder.clone().into(),
                });
                Some(signed)
            }
            _ => None,
        }
    }

    /// The node of the statement's author that has signed it, if one has.
    pub(super) fn signer(&self, statement: &Statement, signed: &Signed) -> Option<Arc<Holder>> {
        let credential = self.credential.as_ref()?.current();
        let known = self.valid(statement, &credential).filter(|(known, _)| known == signed);
        let signer = known.map(|(_, signer)| signer).or_else(|| credential.signer(signed).map(Arc::new))?;
        (signer.cluster.as_ref() == Some(statement.author()?)).then_some(signer)
    }

    /// Keeps the signature of a statement that is believed, and has it passed on if it is better than what was.
    pub(super) fn keep(&self, statement: &Statement, signed: &Signed, signer: Arc<Holder>) {
        let known = self.credential.as_ref().and_then(|file| self.valid(statement, &file.current()));
        // Each node of the author signs for itself, so only a later credential counts as better.
        let is_better = known.is_none_or(|(_, known)| signer.issued > known.issued);
        if is_better
            && statement.author() != Some(&self.cluster)
            && self.insert(Held { statement: statement.clone(), signed: signed.clone(), signer })
        {
            self.changes.announce(statement.subject().topic());
        }
    }

    /// Returns false if a later statement of its subject is held.
    fn insert(&self, new: Held) -> bool {
        let subject = new.statement.subject();
        let terms = subject.stream().map(|stream| self.terms(stream)).unwrap_or_default();
        let mut held = lock(&self.held);
        if held.get(&subject).is_some_and(|held| held.statement.rank() > new.statement.rank()) {
            return false;
        }
        terms.iter().rev().skip(MAX_TERMS - 1).for_each(|old| drop(held.remove(&old.subject())));
        held.insert(subject, new);
        true
    }

    /// Has this cluster's statements sent again whenever the credential that signs them, or the revocations, change.
    pub async fn follow_renewals(self: Arc<Self>) {
        let Some(file) = &self.credential else { return };
        let mut in_use = file.current();
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            if !Arc::ptr_eq(&std::mem::replace(&mut in_use, file.current()), &in_use) {
                let held = lock(&self.held);
                let own = held.iter().filter(|(_, held)| held.statement.author() == Some(&self.cluster));
                own.for_each(|(subject, _)| self.changes.announce(subject.topic()));
            }
        }
    }
}
