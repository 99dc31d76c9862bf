//! Consumer groups: who their members are, which shards each reads, and the positions that they have committed.
//!
//! One node of a cluster is the coordinator of all its groups, and the others pass calls on to it. It answers a call
//! only once what that has changed is in the cluster's storage, so the next coordinator goes on with the same members
//! and positions. Two nodes may both take themselves for the coordinator for a moment, and then only one's write counts.
//!
//! This crate touches no record, and knows nothing of HTTP or of Kafka's wire format. All that it needs of its node is a
//! [`Host`].

mod coordinator;
mod copier;
mod copies;
mod files;
mod group;
mod host;
mod member;
mod membership;
mod positions;
mod registry;
#[cfg(test)]
mod tests;

pub use coordinator::Groups;
pub use host::{Host, Place, Task};
