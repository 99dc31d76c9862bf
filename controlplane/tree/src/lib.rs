//! Plans a stream's copy tree: the cheapest links that reach its destinations within limits on depth and fan-out.
//!
//! It does no I/O, reads no clock and draws no random number, so the same input gives the same tree.

mod graph;
mod improve;
mod plan;
mod relays;
mod span;
#[cfg(test)]
mod tests;

pub use graph::Graph;
pub use plan::Wish;
