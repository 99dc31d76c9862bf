//! What a loop is made from.

use super::blocking_pool::BlockingPool;
use crate::{
    common::Cluster,
    control::{CommandRing, Rates},
    fetch::BlockKey,
    session::Guard,
    shard::Append,
};
use std::{sync::Arc, task::Waker};
use tailcast_net::{
    Port,
    poll::{Polling, Sleeper},
};
use tailcast_quic::{Endpoint, settings::Identity};
use tailcast_store::{Disk, DiskOptions};

/// What the control plane gives a new loop.
pub struct Setup {
    /// Among the node's loops.
    pub index: usize,
    /// A simulation needs none.
    pub sleeper: Option<Arc<Sleeper>>,
    pub core: usize,
    pub polling: Polling,
    pub port: Box<dyn Port>,
    pub identity: Identity,
    pub guard: Option<Guard>,
    pub disk: DiskOptions,
    pub cluster: Arc<Cluster>,
    pub rates: Rates,
}

/// Whose disk job it is.
pub(super) enum DiskTag {
    Append(Append),
    Read(BlockKey),
}

/// The parts of a loop that differ between a node and a simulation.
pub(super) struct Devices {
    pub commands: CommandRing,
    pub disk: Disk<DiskTag>,
    pub pool: BlockingPool,
    pub endpoint: Endpoint,
    /// Wakes this loop.
    pub waker: Waker,
}
