//! The sender of a request that has been let in, for the checks that only its handler can make.

use super::problem::Problem;
use crate::security::Security;
use axum::http::StatusCode;
use std::sync::Arc;
use tailcast_trust::{Actor, Need};

#[derive(Clone)]
pub struct Caller {
    actor: Actor,
    /// The method and the path.
    action: String,
    security: Arc<Security>,
}

impl Caller {
    pub fn new(actor: Actor, action: String, security: Arc<Security>) -> Self {
        Self { actor, action, security }
    }

    pub fn actor(&self) -> &Actor {
        &self.actor
    }

    /// On a node without a credential, anyone has every right.
    pub fn require(&self, need: Need<'_>) -> Result<(), Problem> {
        let checked =
            self.security.credential().zip(self.actor.holder.as_ref()).map(|(own, it)| own.check(it, need));
        checked.unwrap_or(Ok(())).map_err(|why| self.refuse(why))
    }

    /// Counts the refusal, and puts it into the audit log.
    pub fn refuse(&self, why: String) -> Problem {
        self.security.deny(self.actor.denial(&self.action, &why));
        Problem(StatusCode::FORBIDDEN, why)
    }

    /// Puts a change into the audit log. `what` follows the method and the path there.
    pub fn note_change(&self, what: &str, error: Option<&str>) {
        self.security.audit().change(&self.actor, format!("{} {what}", self.action).trim_end(), error);
    }
}
