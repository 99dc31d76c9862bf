//! The read path: how the heads and bytes of a stream get from a cluster to this process. It knows nothing of records.
//!
//! [`Fetchers`] gives consumers the [`Fetcher`] that they share. A fetcher reads through one `View` of the cluster,
//! whose `Paths` lead to each node's cache by shared memory, an agent, RDMA or software RMA. What the cache lacks is
//! read from the shard's owner. What one consumer has read and checked, the others find in the fetcher's `Blocks`.

mod agent;
mod assembly;
mod block;
mod blocks;
mod budgets;
mod chunks;
mod failover;
mod fallbacks;
mod fetcher;
mod fetchers;
mod heads;
mod mapped;
mod node;
mod options;
mod owner;
mod paths;
mod rdma;
mod read_ahead;
mod repairs;
mod rma;
mod segments;
mod signal;
mod stats;
mod ticket;
mod view;

pub use agent::sockets as agent_sockets;
pub(crate) use assembly::HEADROOM_BYTES;
pub(crate) use block::{Block, Checked, Content, Origin};
pub(crate) use blocks::{Lookup, ReaderGuard};
pub(crate) use chunks::Received;
pub(crate) use fallbacks::Fallbacks;
pub(crate) use fetcher::Fetcher;
pub(crate) use fetchers::Fetchers;
pub(crate) use options::ReadOptions;
pub use options::Via;
pub(crate) use rdma::RdmaDevice;
pub(crate) use read_ahead::{READ_AHEAD_BYTES, ReadAhead};
pub use rma::{Datagrams, Inbox};
pub(crate) use signal::Interest;
pub use stats::ReadStats;
