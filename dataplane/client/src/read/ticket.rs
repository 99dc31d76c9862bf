//! A view's ticket to its stream, which is renewed under running reads.

use std::sync::{Arc, PoisonError, RwLock};
use tailcast_api::Access;
use tailcast_trust::{Purpose, Ticket};

#[derive(Clone, Default)]
pub(super) struct SharedTicket(Arc<RwLock<Option<Ticket>>>);

impl SharedTicket {
    pub fn renew(&self, access: &Access) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = access.tickets.current();
    }

    pub fn current(&self) -> Option<Ticket> {
        *self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn prove(&self, purpose: Purpose) -> u64 {
        self.current().map_or(0, |ticket| ticket.prove(purpose))
    }
}
