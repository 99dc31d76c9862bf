//! The types that pass between components, and between a loop and the control plane. None holds a loop's state.

mod assignment;
mod channels;
mod cluster;
mod context;
mod counters;
mod delays;
mod disk_room;
mod mtu_probe;
mod shard_view;
mod shared_cache;
mod time;

pub use assignment::{Ownership, Policy, Reply, Task, Upstream};
pub(crate) use channels::{ChannelOwner, Channels};
pub use cluster::Cluster;
pub(crate) use context::{Context, Ended};
pub use counters::Counters;
pub use delays::Delays;
pub use disk_room::DiskRoom;
pub use mtu_probe::{MtuProbe, Reach};
pub use shard_view::{ShardReport, ShardState, Trouble};
pub(crate) use shard_view::{ShardView, refusal_when_behind};
pub(crate) use shared_cache::Watcher;
pub use shared_cache::{MAX_LOOPS, SharedCache};
pub use time::STALE;
pub(crate) use time::{TICK, Timers, WallClock};
