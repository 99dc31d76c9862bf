//! The cluster's live nodes, and this node's duty among them.
//!
//! Nothing depends on the nodes agreeing: leases keep two owners from both writing.

mod absentees;
mod autoscale;
mod duty;
mod gossip;
mod join;
mod members;
mod orders;
mod peers;
mod registry;
mod roster;
mod sealed_gossip;
mod seeds;

pub use absentees::Absentees;
pub use autoscale::autoscale;
pub use duty::GOSSIP_SLACK;
pub use gossip::Gossip;
pub use join::{check_peers, join};
pub use members::Membership;
pub use orders::Orders;
