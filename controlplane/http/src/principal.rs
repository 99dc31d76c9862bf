//! The sender of a request.

use std::{sync::Arc, time::SystemTime};
use tailcast_trust::{Holder, Need};

/// Who has sent a request.
#[derive(Clone)]
pub enum Principal {
    /// The node or its listener asks for no credential, so anyone may do all that it offers.
    Anyone,
    Authenticated(Arc<Holder>),
}

impl Principal {
    pub fn holder(&self) -> Option<&Arc<Holder>> {
        match self {
            Self::Anyone => None,
            Self::Authenticated(holder) => Some(holder),
        }
    }

    pub fn check(&self, need: Need<'_>) -> Result<(), String> {
        match self {
            Self::Anyone => Ok(()),
            Self::Authenticated(holder) => holder.check(need, SystemTime::now().into()),
        }
    }
}
