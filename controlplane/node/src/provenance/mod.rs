//! Who has made what other clusters say.
//!
//! Definitions, the topology and link reports pass from neighbour to neighbour, so TLS alone does not show where one
//! began. The cluster that makes such a **statement** signs it, and the signature travels with it. Signatures are kept
//! only in memory: an author signs again after a restart or a renewal, so none is older than a credential.

mod rules;
mod screen;
mod signatures;
mod statement;

pub use screen::Screen;
pub use signatures::Signatures;
pub use statement::Statement;
