//! The cluster among others: the topology, what the neighbours have said, and the state of every link.

mod askers;
mod neighbour;
mod routes;
mod table;

pub use routes::{Routes, check_stored_topology, check_topology};
pub use table::{DownLinks, Routing};
