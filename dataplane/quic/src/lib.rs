//! QUIC for producers, range reads and copies, driven from a poll loop with no runtime.
//!
//! A [`Hub`] turns datagrams into channels of messages. It knows nothing of what the messages ask for.

mod channel;
mod hub;
mod peer;
pub mod settings;

pub use channel::{ChannelId, Closed, Event};
pub use hub::{Hub, Remote};
