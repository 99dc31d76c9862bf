//! Bytes of a shard that one consumer has fetched and checked for all in its process.

use super::ReadStats;
use crate::buffers;
use std::ops::{Deref, Range};
use tailcast_hugepages::Loan;
use tailcast_proto::{Mark, Offset};

/// The way by which bytes have come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    SharedMemory,
    Agent,
    Rdma,
    Network,
    Owner,
}

impl Origin {
    const ALL: [Self; 5] = [Self::SharedMemory, Self::Agent, Self::Rdma, Self::Network, Self::Owner];

    pub fn bytes(self, stats: &mut ReadStats) -> &mut u64 {
        match self {
            Self::SharedMemory => &mut stats.shared_memory_bytes,
            Self::Agent => &mut stats.agent_bytes,
            Self::Rdma => &mut stats.rdma_bytes,
            Self::Network => &mut stats.network_bytes,
            Self::Owner => &mut stats.durable_bytes,
        }
    }

    /// The one that has served most between the two.
    pub fn between(mut before: ReadStats, mut after: ReadStats) -> Self {
        let served = |origin: &Self| *origin.bytes(&mut after) - *origin.bytes(&mut before);
        Self::ALL.into_iter().max_by_key(served).unwrap_or(Self::Owner)
    }
}

pub(crate) enum Content {
    /// One of the spare [`buffers`], and the part of it that counts.
    Spare(Vec<u8>, Range<usize>),
    Owned(Box<[u8]>),
    Lent(Loan),
}

impl Deref for Content {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Spare(buffer, part) => &buffer[part.clone()],
            Self::Owned(bytes) => bytes,
            Self::Lent(loan) => loan,
        }
    }
}

impl Drop for Content {
    fn drop(&mut self) {
        if let Self::Spare(buffer, _) = self {
            buffers::give_back(std::mem::take(buffer));
        }
    }
}

/// What is known of the frames with which some bytes begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Checked {
    /// The frames before this are whole and in sequence, and their checksums hold.
    pub end: Mark,
    /// From here up to `end`, each frame is one record, or one that a consumer has no use for.
    pub plain_from: Offset,
}

pub(crate) struct Block {
    /// Where its first frame begins.
    pub start: Offset,
    /// It may go on after the checked frames.
    pub content: Content,
    pub checked: Checked,
    pub origin: Origin,
}

impl Block {
    pub fn end(&self) -> Offset {
        self.start + self.content.len()
    }

    pub fn is_lent(&self) -> bool {
        matches!(self.content, Content::Lent(_))
    }
}
