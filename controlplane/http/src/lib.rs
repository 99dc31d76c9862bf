//! The connections of the admin API: their limits, their TLS, and who is at the other end.
//!
//! It must not know of routes or of a node's state. Every look-up of a stream passes through it, so it is optimized
//! for speed, where the rest of the control plane is optimized for size.

mod listener;
mod principal;

pub use listener::{Ends, Slot, Tls, serve};
pub use principal::Principal;
