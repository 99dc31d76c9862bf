//! The files that an operator writes: a node's or an agent's config, a topology, and the lab's links. It owns their
//! keys, their defaults and the messages that say on which line a mistake is.
//!
//! It must not know what a node does with a value. It opens no port and reserves no memory.

mod advertise;
pub mod agent;
mod cgroup;
mod check;
mod document;
mod hints;
mod kafka;
pub mod links;
mod mistake;
mod node;
mod paths;
mod port;
mod resolved;
mod schema;
mod security;
#[cfg(test)]
mod tests;
pub mod topology;
pub mod units;
mod values;

pub use advertise::is_own_address;
pub use cgroup::Limits;
pub use kafka::{Kafka, parse_kafka_address};
pub use node::{load, parse, with_kafka};
pub use port::PortKind;
pub use schema::{Autoscale, Cache, Config, DiskIo, Memory, PACKAGED, Polling, SERVICE_USER};
