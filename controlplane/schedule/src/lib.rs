//! The rules by which a cluster hands out operations and a node takes them up. It does no I/O and reads no clock.

mod holdings;
mod schedule;

pub use holdings::{Holding, Holdings, Work};
pub use schedule::{Schedule, role_of};
