//! Who has been refused what, for the audit log.

use crate::Holder;
use std::{net::IpAddr, sync::Arc};

/// The sender of a request, as far as it is known.
#[derive(Clone, Debug, Default)]
pub struct Actor {
    pub holder: Option<Arc<Holder>>,
    pub address: Option<IpAddr>,
}

impl Actor {
    /// One that has shown no trusted credential.
    pub fn at(address: IpAddr) -> Self {
        Self { holder: None, address: Some(address) }
    }

    pub fn denial(&self, action: impl Into<String>, reason: impl Into<String>) -> Denial {
        Denial { actor: self.clone(), action: action.into(), reason: reason.into() }
    }
}

#[derive(Clone, Debug)]
pub struct Denial {
    pub actor: Actor,
    pub action: String,
    pub reason: String,
}

/// A loop calls it too, so it must not block.
pub type DenialSink = Arc<dyn Fn(Denial) + Send + Sync>;
