//! Direct access to a stream's cache for consumers: a mapping on this host, or an RDMA connection.

mod exposure;
mod mapping;
mod permits;
mod rdma;

pub use mapping::{MappingGrants, Socket};
pub use permits::ConnectionPermits;
pub use rdma::RdmaGrants;
