//! The admin API, version 1: its JSON shapes, and a caller for clients, the command line and other nodes.
//!
//! No record passes through it. Readers ignore fields that they do not know, so later releases can add some.

mod caller;
mod exchange;
mod monitoring;
mod news;
mod topology;
mod tree;
mod types;

pub use caller::{Caller, Error, Origin, with_port};
pub use exchange::Remainder;
pub use monitoring::*;
pub use news::*;
pub use topology::{Link, Topology};
pub use tree::*;
pub use types::*;

/// Where a node with no config listens.
pub const DEFAULT_SERVER: &str = "127.0.0.1:7400";
pub const DEFAULT_PORT: u16 = 7400;
