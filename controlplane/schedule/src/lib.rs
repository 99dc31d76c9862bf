//! The rules by which a cluster hands out its shards and a node takes them up. A node and the simulator both call them.
//!
//! It owns the view of a cluster, the schedule, and [`Holdings::reconcile`], which turns those into a list of actions.
//! It must not read a clock or draw a random number, and only a [`Takeover`] does I/O.

#[cfg(test)]
mod fixtures;
mod holdings;
mod owners;
mod policy;
pub mod recovery;
mod schedule;
mod shard_directory;
mod takeover;
mod view;
mod work;

pub use holdings::{Action, Holdings, Situation};
pub use owners::{Owners, Shards};
pub use policy::policy;
pub use schedule::{Schedule, role_of};
pub use shard_directory::ShardDirectory;
pub use takeover::Takeover;
pub use view::View;
pub use work::{StorageKind, Work};
