//! Durable files: the one source of truth.
//!
//! A [`Log`] is a shard's run of files, an [`Appender`] frames records for it at the source, and [`recover`] rebuilds
//! both after a crash or for a new owner, whose [`Lease`] fences the old one.
//! The first two do no I/O: they hand out [`Job`]s for a [`Disk`]. This crate knows nothing of
//! the cache or the network.

mod appender;
mod buffer;
mod cut;
mod device;
mod disk;
mod file_start;
mod first_file;
mod index;
mod inspect;
mod lease;
mod log;
mod medium;
mod producers;
mod recover;
mod repair;
mod retention;
mod scanner;
mod scrub;
#[cfg(test)]
mod tests;

pub use appender::{Appender, Rejected, Rollover};
pub use buffer::{BLOCK_BYTES, Buffer};
pub use cut::Cut;
pub use device::{Device, is_remote};
pub use disk::{Appended, Call, Disk, DiskCounters, DiskOptions, Done, Job, Pool, call};
pub use first_file::lost_first_file;
pub use index::Seek;
pub use inspect::{Finding, inspect};
pub use lease::Lease;
pub use log::{Log, WriteFailed};
pub use medium::{Kernel, Medium, is_full, sync_directory};
pub use producers::Producers;
pub use recover::{Origin, Recovered, recover, recover_on};
pub use repair::{Repair, Unfit};
pub use retention::{Retention, remove_before};
pub use scanner::{end_of_files, files_of};
pub use scrub::{Damage, Extent, Scrub, Section, Witness};
pub use tailcast_uring::Op;
