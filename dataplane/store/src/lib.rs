//! Durable files: the one source of truth.
//!
//! A [`Log`] is a shard's run of files, an [`Appender`] frames records for it at the source, and [`recover`] rebuilds
//! both after a crash. The first two do no I/O: they hand out [`Job`]s for a [`Disk`]. This crate knows nothing of
//! the cache or the network.

mod appender;
mod disk;
mod file_start;
mod log;
mod producers;
mod recover;
#[cfg(test)]
mod tests;

pub use appender::{Appender, Rejected, Rollover};
pub use disk::{Disk, Done, Job};
pub use log::{Log, WriteFailed};
pub use producers::Producers;
pub use recover::{Origin, Recovered, recover, sync_directory};
