//! The loop's part of the cluster's cache: its lanes, what shards' owners write to them, and their refill.

mod lanes;
mod refill;
pub(crate) mod replica;
#[cfg(test)]
mod tests;

pub(crate) use lanes::Lanes;
pub(crate) use refill::{Refill, serve_refill};
