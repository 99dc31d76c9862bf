//! The admin API. It keeps no state of the node: each route is given the components that it calls.

mod access;
mod audited;
mod authorize;
mod caller;
pub mod cluster_routes;
pub mod group_routes;
mod host_check;
mod listeners;
mod lookup;
pub mod monitoring_routes;
mod problem;
pub mod recovery_routes;
pub mod repair_route;
pub mod revocation_routes;
pub mod stream_routes;

pub use access::AccessFinder;
pub use authorize::authorized;
pub use host_check::HostCheck;
pub use listeners::{serve, serve_read_only};
pub use lookup::StreamLookup;
