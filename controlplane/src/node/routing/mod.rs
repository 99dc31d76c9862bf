//! The cluster among others: the topology, news from neighbours, the state of links, and the trees of its streams.
//!
//! One node of a cluster, its **envoy**, follows every neighbour, probes the links and plans. The other nodes follow
//! the envoy, and the clusters that they copy from.

mod damping;
mod links;
mod neighbours;
mod news;
mod planner;
mod topology;

pub use neighbours::Neighbour;
pub use news::Topic;
pub use topology::Routes;

use super::Node;
use std::sync::Arc;

pub fn start(node: &Arc<Node>) {
    node.choose_neighbours();
    tokio::spawn(neighbours::run(node.clone()));
    tokio::spawn(links::run(node.clone()));
    tokio::spawn(planner::run(node.clone()));
}
