//! The one entry per shard that tells readers how far they may go.

use crate::{Malformed, Offset, Sequence};
use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

/// A place where reading can begin: a frame boundary, and the sequence of the next record after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mark {
    pub offset: Offset,
    pub sequence: Sequence,
}

impl Mark {
    pub(crate) fn put(self, out: &mut impl BufMut) {
        out.put_u64_le(self.offset.0);
        out.put_u64_le(self.sequence.0);
    }

    pub(crate) fn get(bytes: &mut impl Buf) -> Result<Self, Malformed> {
        Ok(Self { offset: Offset::get(bytes)?, sequence: Sequence(bytes.try_get_u64_le()?) })
    }
}

/// The extent of a shard in one cluster. Every byte that it covers is durable at the source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Head {
    /// The oldest byte kept.
    pub start: Mark,
    /// The last known mark. A copy may end in the middle of a frame.
    pub latest: Mark,
    /// Contiguous bytes that a quorum of the cache has stored, or that have left it for the files.
    pub cache_len: Offset,
    /// Bytes synced to this cluster's files.
    pub durable_len: Offset,
    /// The digest of the placement that the shard's owner writes by.
    pub placement: u64,
    /// Seconds by the owner's clock. It stands still while the cluster is not current, and wakes no one.
    pub heartbeat: u64,
}

impl Head {
    pub const BYTES: usize = 64;

    /// How far the shard can be read, from the cache or the files.
    pub fn end(&self) -> Offset {
        self.cache_len.max(self.durable_len)
    }

    /// Changes when the shard grows or is placed anew.
    pub fn progress(&self) -> u64 {
        (self.cache_len.0 + self.end().0 + 1).wrapping_add(self.placement)
    }

    /// Heads from duelling writers or from different replicas combine so that nothing goes back.
    pub fn merge(self, arrived: Self) -> Self {
        Self {
            start: self.start.max(arrived.start),
            latest: self.latest.max(arrived.latest),
            cache_len: self.cache_len.max(arrived.cache_len),
            durable_len: self.durable_len.max(arrived.durable_len),
            placement: if arrived.end() >= self.end() { arrived.placement } else { self.placement },
            heartbeat: self.heartbeat.max(arrived.heartbeat),
        }
    }

    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        let mut out = &mut bytes[..];
        self.start.put(&mut out);
        self.latest.put(&mut out);
        out.put_u64_le(self.cache_len.0);
        out.put_u64_le(self.durable_len.0);
        out.put_u64_le(self.placement);
        out.put_u64_le(self.heartbeat);
        bytes
    }

    /// Ignores trailing bytes, where later versions add fields.
    pub fn decode(mut bytes: &[u8]) -> Result<Self, Malformed> {
        let bytes = &mut bytes;
        Ok(Self {
            start: Mark::get(bytes)?,
            latest: Mark::get(bytes)?,
            cache_len: Offset::get(bytes)?,
            durable_len: Offset::get(bytes)?,
            placement: bytes.try_get_u64_le()?,
            heartbeat: bytes.try_get_u64_le()?,
        })
    }
}
