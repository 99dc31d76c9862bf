//! The admin API, version 1: its JSON shapes, and the admin client, for the client library, the command line and other nodes.
//!
//! No record passes through it. Readers ignore fields that they do not know, so later releases can add some.

mod address;
mod admin_client;
mod changes;
pub mod consumer_protocol;
mod exchange;
pub mod group;
mod history;
mod local;
mod monitoring;
mod node;
mod offered;
mod operation;
mod socket;
mod topology;
mod tree;
mod types;
mod unknown;

pub use address::{DEFAULT_PORT, DEFAULT_SERVER, with_port};
pub use admin_client::{AdminClient, Error, Origin};
pub use changes::*;
pub use exchange::Remainder;
pub use history::*;
pub use local::*;
pub use monitoring::*;
pub use node::{NodeAccess, Sender, placement};
pub use offered::{Offered, Unreadable};
pub use operation::{Assignment, Operation};
pub use topology::{Link, Topology};
pub use tree::*;
pub use types::*;
pub use unknown::{Choice, UnknownFields};

/// A future whose code is compiled once. That of an `async fn` is compiled again in every crate that awaits it, so
/// large ones that are seldom called return this instead.
pub type Boxed<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + Sync + 'a>>;
