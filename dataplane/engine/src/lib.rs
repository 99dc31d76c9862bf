//! The data plane's loop: one pinned thread per core that runs each turn to completion.
//!
//! A loop owns a port, a disk and its lanes of each stream. Any loop answers one-sided reads for any shard. The
//! control plane says which streams exist and where they come from, through a [`Handle`]; a loop knows nothing of
//! names, clusters or config files, and keeps running if the control plane stalls.

mod channels;
mod command;
mod hop;
mod ingest;
mod poller;
mod ranges;
mod report;
mod rma;
mod sleep;
mod stream;
mod turn;

pub use command::{Command, Handle, Lane, Reply, SharedCache};
pub use poller::{Polling, Setup, spawn};
pub use report::{Counters, Report, ShardReport};
pub use sleep::Sleeper;

/// Loops in one node. Each is a bit in a word.
pub const MAX_LOOPS: usize = 64;
