//! The data plane's loop: one pinned thread for each core, which runs each turn to completion.
//!
//! A loop owns a port, a disk, a lane of each stream's cache, and the shards of that lane that its node writes. Any
//! loop answers one-sided reads for any shard. The control plane says which streams exist and where they come from,
//! through a [`Handle`]. A loop knows nothing of trees or config files, and keeps running if the control plane stalls.
//!
//! | Component | Owns |
//! |---|---|
//! | `reactor` | The port, the QUIC endpoint, the disk, the blocking pool, the clock, and the order of phases |
//! | `control` | The command ring and reports |
//! | `session` | Which channel belongs to whom, who may open it, and which appends are let in |
//! | `shard` | Each shard's log, head, lease and retention |
//! | `fetch` | Range reads, their admission, and the block cache |
//! | `cache` | Lanes, replica writes and refill |
//! | `rma` | One-sided requests and parked watches |
//! | `probe` | Link and MTU probes |
//!
//! Only the reactor knows the other components. Each of those takes events and the time, and gives back effects and
//! its next deadline, so it can be tested with no loop. `common` holds the types that pass between them.

mod cache;
mod common;
mod control;
mod fetch;
mod probe;
mod reactor;
mod rma;
mod session;
mod shard;
#[cfg(test)]
mod testing;

pub use common::{
    Cluster, Counters, Delays, DiskRoom, MAX_LOOPS, MtuProbe, Ownership, Policy, Reach, Reply, STALE,
    ShardReport, ShardState, SharedCache, Task, Trouble, Upstream,
};
pub use control::{Command, Handle, Rates, Report};
pub use reactor::{Setup, Stepped, spawn};
pub use session::Guard;
