//! The one entry per shard that tells readers how far they may go.

use crate::{Malformed, Offset, Sequence};
use bytes::{Buf, BufMut};

/// A place where reading can begin: a frame boundary, and the sequence of the next record after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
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

/// The extent of a shard in one cluster. Every byte below `cache_len` is durable at the source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    /// The oldest byte kept.
    pub start: Mark,
    /// The last known mark at or below `cache_len`. A copy may end in the middle of a frame.
    pub latest: Mark,
    /// Contiguous bytes that have passed through this cluster's cache or lie in its files.
    pub cache_len: Offset,
    /// Bytes synced to this cluster's files.
    pub durable_len: Offset,
}

impl Head {
    pub const BYTES: usize = 48;

    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        let mut out = &mut bytes[..];
        self.start.put(&mut out);
        self.latest.put(&mut out);
        out.put_u64_le(self.cache_len.0);
        out.put_u64_le(self.durable_len.0);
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
        })
    }
}
