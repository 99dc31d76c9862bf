//! The first message of a channel, which says what the channel is for.

use std::ops::Range;
use tailcast_proto::{
    Offset, ProducerId, Sequence, ShardKey,
    message::{Follow, Message, Target},
};

/// The messages that may open a channel. [`Message`] describes each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Produce { key: ShardKey, producer: ProducerId },
    Read { key: ShardKey, range: Range<Offset>, is_copy: bool },
    Fetch { key: ShardKey, range: Range<Offset> },
    Follow(Follow),
    Locate { key: ShardKey, target: Target },
    Stat(ShardKey),
    Trim { key: ShardKey, before: Sequence },
    Replicate(ShardKey),
    Refill { key: ShardKey, stride: u32, member: u64, position: Offset },
}

impl Request {
    /// `None` for a message that opens no channel.
    pub fn parse(first: Message) -> Option<Self> {
        Some(match first {
            Message::Produce { key, producer } => Self::Produce { key, producer },
            Message::Read { key, from, to, is_copy } => Self::Read { key, range: from..to, is_copy },
            Message::Fetch { key, from, to } => Self::Fetch { key, range: from..to },
            Message::Follow(follow) => Self::Follow(follow),
            Message::Locate { key, target } => Self::Locate { key, target },
            Message::Stat(key) => Self::Stat(key),
            Message::Trim { key, before } => Self::Trim { key, before },
            Message::Replicate(key) => Self::Replicate(key),
            Message::Refill { key, stride, member, position } => {
                Self::Refill { key, stride, member, position }
            }
            _ => return None,
        })
    }

    /// What the audit log calls it.
    pub(super) fn verb(&self) -> &'static str {
        match self {
            Self::Produce { .. } => "produce to",
            Self::Read { is_copy: false, .. } | Self::Locate { .. } | Self::Stat(_) => "read",
            Self::Read { .. } | Self::Fetch { .. } | Self::Follow(_) => "copy",
            Self::Trim { .. } => "trim",
            Self::Replicate(_) | Self::Refill { .. } => "use the cache of",
        }
    }

    pub(super) fn key(&self) -> ShardKey {
        *self.clone().key_mut()
    }

    pub(super) fn key_mut(&mut self) -> &mut ShardKey {
        match self {
            Self::Produce { key, .. }
            | Self::Read { key, .. }
            | Self::Fetch { key, .. }
            | Self::Follow(Follow { key, .. })
            | Self::Locate { key, .. }
            | Self::Stat(key)
            | Self::Trim { key, .. }
            | Self::Replicate(key)
            | Self::Refill { key, .. } => key,
        }
    }
}
