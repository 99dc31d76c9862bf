//! Stand-ins for what the reactor lends, so that each component is tested with no loop, network or thread.

mod channels;
mod harness;
mod port;
mod shards;

pub use harness::{Harness, Wakes, cluster, remote};
pub use port::{FakePort, ROUTE};
pub use shards::{KEY, POLICY, cache, recovered, run_job, stored_shard};
