//! What can be queued to happen.

use super::{disk::Trouble, network::Weather};

/// Hosts are the nodes, and then one for the clients of each cluster.
pub enum Event {
    Arrive { from: usize, to: usize, bytes: Vec<u8> },
    Turn(usize),
    Disk(usize),
    Round(usize),
    Plan,
    Operate,
    Strike,
    EndFault(Fault),
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill(usize),
    /// Of a whole cluster and its storage.
    PowerCut(usize),
    /// A cluster's storage is lost, and later restored from a backup.
    Restore(usize),
    /// A cluster's storage is lost, and it returns with none.
    Destroy(usize),
    Pause(usize),
    Isolate(usize),
    Disk(usize, Trouble),
    ClockStep(usize, i64),
    Partition([usize; 2]),
    Weather(Weather),
    DropJumbos,
}

impl Fault {
    pub fn name(self) -> &'static str {
        match self {
            Self::Kill(_) => "kills",
            Self::PowerCut(_) => "power cuts",
            Self::Restore(_) => "restored clusters",
            Self::Destroy(_) => "destroyed clusters",
            Self::Pause(_) => "pauses",
            Self::Isolate(_) => "isolated nodes",
            Self::Disk(_, Trouble::Full) => "full disks",
            Self::Disk(_, Trouble::FailingSyncs) => "disks that fail syncs",
            Self::Disk(_, Trouble::Slow) => "slow disks",
            Self::ClockStep(..) => "clock steps",
            Self::Partition(_) => "partitions",
            Self::Weather(_) => "spells of loss, duplication and reordering",
            Self::DropJumbos => "paths that drop jumbo frames",
        }
    }
}
