//! Which channel belongs to whom, what a new channel asks for, whether its peer may have that, and how fast.

mod aliases;
mod append_gate;
mod authorizer;
mod request;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use aliases::Aliases;
pub(crate) use append_gate::{AppendGate, Passage};
pub use authorizer::Guard;
pub(crate) use authorizer::{Authorizer, Verdict};
pub(crate) use request::Request;
pub(crate) use table::Sessions;
