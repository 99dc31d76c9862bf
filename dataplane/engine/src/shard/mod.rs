//! The shards that a loop owns: each one's log, head, lease and retention.
//!
//! A shard is a `SourceShard`, which takes producers' appends, a `CopyShard`, which takes its bytes from the parent
//! cluster, or a `TailRelay`, which only follows the shard's owner in its own cluster.

mod acks;
mod catch_up;
mod commits;
mod copies;
mod copy;
mod head;
mod intake;
mod lineage;
mod owned;
mod replication;
mod source;
mod table;
mod tail_relay;
#[cfg(test)]
mod tests;
mod ticks;
mod trimmer;
mod upstream;

pub(crate) use owned::Located;
pub(crate) use replication::LeaseStep;
pub(crate) use table::{Append, Removal, Shards, WriteStep};
