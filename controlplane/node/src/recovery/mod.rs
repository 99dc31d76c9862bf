//! How a stream outlives its source: promotion, taking lost records back, and rebuilding a copy.
//!
//! The rules are in [`tailcast_schedule::recovery`]. These tasks ask the loops and the other clusters what the rules
//! need to know, and put the result in the catalog.

mod gatherer;
mod histories;
mod promoter;
mod rebuilder;
mod responder;
mod start_check;
mod troubles;

pub use gatherer::Gatherer;
pub use histories::Histories;
pub use promoter::Promoter;
pub use rebuilder::Rebuilder;
pub use responder::Responder;
pub use start_check::StartCheck;
pub use troubles::TroubleHandler;

use std::sync::Arc;

/// The parts that the admin API calls.
pub struct Recovery {
    pub histories: Arc<Histories>,
    pub responder: Arc<Responder>,
    pub promoter: Arc<Promoter>,
    pub rebuilder: Arc<Rebuilder>,
}
