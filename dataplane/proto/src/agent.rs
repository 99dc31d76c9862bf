//! What a consumer and its host's agent say over a Unix socket. Records travel by shared memory.
//!
//! The consumer sends a [`Hello`] as a line of JSON. The agent answers with one byte, which carries the region of
//! the stream if it grants it, and is followed by the reason if not. Then requests are answered in any order.

use crate::{Malformed, Name, Offset, ShardId, StreamId};
use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

pub const VERSION: u32 = 1;
pub const MAX_HELLO_BYTES: u64 = 4096;
/// The most that one fill may ask for. The smallest region holds several.
pub const MAX_FILL_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    pub version: u32,
    pub cluster: Name,
    pub stream: Name,
    pub id: StreamId,
    /// That the consumer has a ticket to the stream.
    pub proof: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    /// Only an answer, which shows that the agent runs.
    Ping,
    /// A head that covers all that has been acknowledged, and from then on the shard's tail.
    Follow(ShardId),
    Fill {
        shard: ShardId,
        from: Offset,
        to: Offset,
    },
}

impl Want {
    pub const BYTES: usize = 29;

    pub fn encode(&self, id: u64) -> [u8; Self::BYTES] {
        let (kind, shard, from, to) = match *self {
            Self::Ping => (1, 0, 0, 0),
            Self::Follow(shard) => (2, shard.0, 0, 0),
            Self::Fill { shard, from, to } => (3, shard.0, from.0, to.0),
        };
        let mut bytes = [0; Self::BYTES];
        let out = &mut &mut bytes[..];
        out.put_u8(kind);
        out.put_u32_le(shard);
        [id, from, to].into_iter().for_each(|word| out.put_u64_le(word));
        bytes
    }

    /// Returns the request's id too. The stream has `shards`.
    pub fn decode(bytes: &[u8; Self::BYTES], shards: u32) -> Result<(u64, Self), Malformed> {
        let fields = &mut &bytes[..];
        let (kind, shard, id) = (fields.get_u8(), ShardId(fields.get_u32_le()), fields.get_u64_le());
        let (from, to) = (Offset::get(fields)?, Offset::get(fields)?);
        match kind {
            _ if shard.0 >= shards => Err(Malformed),
            1 => Ok((id, Self::Ping)),
            2 => Ok((id, Self::Follow(shard))),
            3 if (1..=MAX_FILL_BYTES).contains(&to.since(from)) => Ok((id, Self::Fill { shard, from, to })),
            _ => Err(Malformed),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer {
    pub id: u64,
    /// If not, the consumer asks the cluster itself, and so learns why.
    pub is_done: bool,
}

impl Answer {
    pub const BYTES: usize = 9;

    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [self.is_done.into(); Self::BYTES];
        bytes[1..].copy_from_slice(&self.id.to_le_bytes());
        bytes
    }

    pub fn decode([is_done, id @ ..]: [u8; Self::BYTES]) -> Self {
        Self { id: u64::from_le_bytes(id), is_done: is_done == 1 }
    }
}
