//! What the node asks of other nodes and clusters, and tells them.
//!
//! One node of a cluster, its link prober, follows every neighbour, probes the links and plans the trees. The other
//! nodes follow the link prober, and the clusters that they copy from.

mod damping;
mod follower;
mod link_prober;
mod mtu_prober;
mod obstacles;
mod path_watcher;
mod planner;
mod publisher;
mod topology;
mod tree_health;

pub use follower::Follower;
pub use link_prober::LinkProber;
pub use mtu_prober::MtuProber;
pub use obstacles::Destination;
pub use path_watcher::PathWatcher;
pub use planner::TreePlanner;
pub use publisher::Publisher;
pub use topology::TopologyEditor;
pub use tree_health::TreeHealth;
