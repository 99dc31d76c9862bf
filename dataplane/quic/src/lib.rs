//! QUIC for producers, range reads and copies, driven from a poll loop with no runtime.
//!
//! An [`Endpoint`] turns datagrams into channels of messages. It knows nothing of what the messages ask for.

mod admission;
mod channel;
mod endpoint;
mod peer;
pub mod settings;

pub use channel::{ChannelId, Closed, Event};
pub use endpoint::Endpoint;
pub use peer::Remote;
