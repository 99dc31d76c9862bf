//! Kafka's record batches, of format 2. It does no I/O.

mod compression;
mod decode;
mod encode;
mod layout;
#[cfg(test)]
mod tests;

pub use decode::{Append, Idempotence, decode};
pub use encode::{Batch, BatchBuilder};
