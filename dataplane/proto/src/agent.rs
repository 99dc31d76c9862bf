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

const PING: u8 = 1;
const FOLLOW: u8 = 2;
const FILL: u8 = 3;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    pub version: u32,
    pub cluster: Name,
    pub stream: Name,
    pub id: StreamId,
    /// The stream's, as the consumer has found it. A host cache of an earlier one may hold another history.
    #[serde(default)]
    pub incarnation: u64,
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
            Self::Ping => (PING, 0, 0, 0),
            Self::Follow(shard) => (FOLLOW, shard.0, 0, 0),
            Self::Fill { shard, from, to } => (FILL, shard.0, from.0, to.0),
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
        let kind = fields.get_u8();
        let shard = ShardId(fields.get_u32_le());
        let id = fields.get_u64_le();
        let from = Offset::get(fields)?;
        let to = Offset::get(fields)?;
        match kind {
            _ if shard.0 >= shards => Err(Malformed),
            PING => Ok((id, Self::Ping)),
            FOLLOW => Ok((id, Self::Follow(shard))),
            FILL if (1..=MAX_FILL_BYTES).contains(&to.since(from)) => {
                Ok((id, Self::Fill { shard, from, to }))
            }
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
