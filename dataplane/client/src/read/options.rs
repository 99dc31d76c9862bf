//! The settings that decide how a stream is read, and so which consumers can share a fetcher.

use super::rma::Datagrams;
use std::{fmt, path::Path, sync::Arc, time::Duration};

/// How chunks and heads are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Via {
    /// Shared memory, from a node or an agent on this host; else RDMA; else software RMA.
    #[default]
    Auto,
    /// A read-only mapping of a node's cache, or else of the agent's. The node does no work for a cached read.
    SharedMemory,
    /// The host's agent, even if a node is on this host. While there is none, the best other path.
    Agent,
    /// RDMA reads of the nodes' caches, which cost their processors nothing. `TAILCAST_RDMA` may name the device.
    Rdma,
    /// Software RMA over UDP.
    Network,
}

/// The word that `tailcast consume --via` takes.
impl fmt::Display for Via {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::SharedMemory => "shm",
            Self::Agent => "agent",
            Self::Rdma => "rdma",
            Self::Network => "net",
        })
    }
}

/// `ConsumerOptions` describes each of these.
pub(crate) struct ReadOptions {
    pub via: Via,
    pub agent_socket: Option<Arc<Path>>,
    pub may_use_agent: bool,
    pub shares: bool,
    pub port: Option<Arc<dyn Datagrams>>,
    pub poll: Option<Duration>,
    pub failover_after: Option<Duration>,
}
