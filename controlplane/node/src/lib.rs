//! The control plane of a node. It decides which streams the node holds and where they come from.
//!
//! It is not on the way of a record, and must not know of the command line. Each component keeps its state private, is given
//! only the components that it needs, and uses only those above it in this list:
//!
//! | Module | Owns |
//! |---|---|
//! | `audit` | The audit log |
//! | `security` | The credential, the cluster's secret and the quotas |
//! | `catalog` | The definitions of streams |
//! | `membership` | The live nodes and the dead ones, and this node's duty among them |
//! | `routing` | The topology, the neighbours and the state of links |
//! | `served` | The memory and the directories of the streams that the node serves |
//! | `revocations` | The revoked credentials, and ending what they hold |
//! | `disk_floor` | The room that appends have on the disk |
//! | `provenance` | Signatures, and which of another cluster's statements are believed |
//! | `placement` | The schedule, and the shards that the node holds |
//! | `survey` | Asking other clusters what they have |
//! | `streams` | Changes to streams, and keeping the node in line with the catalog |
//! | `recovery` | Promotion, taking lost records back, and rebuilding a copy |
//! | `scrub` | Finding damage in the files of the node's shards, and repairing it |
//! | `grants` | The mappings and RDMA connections that consumers hold |
//! | `groups` | What the coordinator of groups needs of the node |
//! | `monitoring` | Status, health, metrics and history |
//! | `kafka` | What the Kafka listener needs of the node |
//! | `peering` | What the node asks of other clusters, and tells them |
//! | `admin` | The admin API |
//!
//! # Locks
//!
//! A component holds its own mutex only within a call and never across an await. While it does, it calls no other
//! component but the change log and the trigger, which call none. The one exception is the schedule, which may read
//! the view and the catalog. A whole change to a stream runs under the reconciler's async lock, which is taken first.
//!
//! A component changes its state and then tells the change log or the trigger. A reader asks those first and then
//! reads the state. So a reader may see a change twice, but never misses one.

mod admin;
mod audit;
mod catalog;
mod change_log;
mod check;
mod disk_floor;
mod emulation;
#[cfg(test)]
mod fixtures;
mod grants;
mod groups;
mod kafka;
mod lock;
mod loops;
mod membership;
mod monitoring;
mod peering;
mod placement;
mod provenance;
mod recovery;
mod revocations;
mod routing;
mod run;
mod scrub;
mod security;
mod served;
mod settings;
mod start;
mod storage;
mod streams;
mod survey;
mod trigger;

pub use catalog::check_catalog;
pub use check::{Checked, check};
pub use peering::Destination;
pub use run::serve;
pub use scrub::Donor;
pub use security::{open_credential, renewal_command};
pub use storage::COMPANION;
pub use streams::{check_settings, check_source};
