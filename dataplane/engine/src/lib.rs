//! The data plane's loop: one pinned thread per core that runs each turn to completion.
//!
//! A loop owns a port, a disk, a lane of each stream's cache, and the shards of that lane that its node writes.
//! Any loop answers one-sided reads for any shard. The
//! control plane says which streams exist and where they come from, through a [`Handle`]; a loop knows nothing of
//! trees or config files, and keeps running if the control plane stalls.

mod admission;
mod alarms;
mod blocks;
mod channels;
mod command;
mod delays;
mod errands;
mod guard;
mod history;
mod hop;
mod ingest;
mod lease;
mod obey;
mod poller;
mod probe;
mod pulse;
mod ranges;
mod repair;
mod replica;
mod replicate;
mod report;
mod retention;
mod rma;
mod sounding;
mod stepped;
mod stream;
mod turn;
mod write;

pub use command::{Cluster, Command, Handle, Ownership, Policy, Rates, Reply, SharedCache, Task, Upstream};
pub use delays::Delays;
pub use guard::Guard;
pub use poller::{Setup, spawn};
pub use pulse::STALE;
pub use report::{Counters, Report, ShardReport};
pub use sounding::{Reach, Sounding};
pub use stepped::Stepped;

/// Loops in one node. Each is a bit in a word.
pub const MAX_LOOPS: usize = 64;
