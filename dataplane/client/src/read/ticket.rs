//! A view's tickets to its stream, which are renewed under running reads.

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};
use tailcast_api::Access;
use tailcast_trust::{Purpose, Ticket, seal::Opener};

#[derive(Default)]
struct Held {
    ticket: Option<Ticket>,
    opener: Option<Arc<Opener>>,
}

#[derive(Clone, Default)]
pub(super) struct SharedTicket(Arc<RwLock<Held>>);

impl SharedTicket {
    /// A node of an earlier release gives no sealing ticket, and then the last one stays.
    pub fn renew(&self, access: &Access) {
        let mut held = self.0.write().unwrap_or_else(PoisonError::into_inner);
        held.ticket = access.tickets.current();
        let known = held.opener.as_ref().map(|opener| opener.ticket());
        if let Some(new) = access.sealing_ticket.as_ref().filter(|new| known != Some(new)) {
            held.opener = Some(Opener::new(new.clone()).into());
        }
    }

    fn held(&self) -> RwLockReadGuard<'_, Held> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn current(&self) -> Option<Ticket> {
        self.held().ticket
    }

    pub fn prove(&self, purpose: Purpose) -> u64 {
        self.current().map_or(0, |ticket| ticket.prove(purpose))
    }

    /// For one exchange with a node.
    pub fn proof(&self, takes_sealed_reads: bool) -> Proof {
        let held = self.held();
        held.opener.clone().filter(|_| takes_sealed_reads).map_or(Proof::Clear(held.ticket), Proof::Sealed)
    }
}

/// How a request by software RMA proves its right.
pub(super) enum Proof {
    /// A node without credentials needs no ticket.
    Clear(Option<Ticket>),
    Sealed(Arc<Opener>),
}
