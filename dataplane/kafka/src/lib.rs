//! The listener for Kafka clients. A topic is a stream, a partition is a shard, an offset is a sequence, and a leader
//! epoch is the stream's generation. docs/kafka.md has the whole mapping.
//!
//! It is a client of the data plane, on threads of its own, and keeps nothing that a restart would miss. It knows nothing
//! of how a node stores streams or coordinates groups: all that it needs of its node is a [`Host`].
//!
//! | Module | Owns |
//! |---|---|
//! | `wire`, `messages` | The layout of requests and responses |
//! | `records` | Kafka's record batches, to and from Tailcast's records |
//! | `topics` | The streams that are open for reading and appending, and the cache of batches |
//! | `handlers` | What each request does |
//! | `connection`, `listener` | Sockets, their limits, and who is at the other end |

mod broker;
mod code;
mod connection;
pub mod fuzz;
mod handlers;
mod host;
mod limits;
mod listener;
mod messages;
mod records;
mod topics;
mod wire;

pub use broker::{Counts, Settings};
pub use host::{Host, Node, Task};
pub use listener::Listener;
