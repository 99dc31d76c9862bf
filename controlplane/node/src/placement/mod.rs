//! Which node has each shard, and taking and releasing this node's own. The rules are in `tailcast-schedule`.

mod held;
mod inventory;
mod lease_checker;
mod openings;
mod placer;
mod schedule;
mod scheduler;
mod shard_status;

pub use held::HeldShards;
pub use inventory::Inventory;
pub use placer::Placer;
pub use schedule::ScheduleStore;
pub use scheduler::Scheduler;
