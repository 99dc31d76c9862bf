//! Messages on channels. A channel is one bidirectional QUIC stream, and its first message says what it is for.

mod tag;

use crate::{
    EpochId, Epochs, FileName, Head, Heartbeat, History, Malformed, Mark, Offset, ProducerId, Sequence,
    ShardId, ShardKey, Time,
    frame::Body,
    lease::{Claim, Claimant, Lease},
    limits::{CHUNK_BYTES, MAX_MESSAGE_BYTES},
};
use bytes::{Buf, BufMut, Bytes, BytesMut};

/// The version of these messages, negotiated by QUIC's handshake.
pub const PROTOCOL: &[u8] = b"tailcast/1";

/// Each message is preceded by its length, a u32.
const LENGTH_BYTES: usize = 4;
/// What is read at once while the next message is short, or its length is not known.
const SHORT_READ_BYTES: usize = 512;
const MAX_RESERVE_BYTES: usize = 2 << 20;

/// Consecutive records of one producer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Append {
    /// How many records the producer sent to this shard before these.
    pub first: u64,
    /// The producer has had the acknowledgement of every record below this number, and will never retry one.
    pub acked: u64,
    /// Each as [`Body::put`] writes it.
    pub records: Bytes,
}

/// A request for a shard's bytes from `from` on, without end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Follow {
    pub key: ShardKey,
    pub from: Offset,
    /// If it is further behind than this, it is sent the live tail instead.
    pub jump_after: u64,
    /// The version of the tree in which the sender is its parent.
    pub version: u64,
    /// It has a working feed, and will give that up only for a sender that is current.
    pub is_fed: bool,
    /// It understands [`Message::History`].
    pub has_epochs: bool,
}

/// How far clusters have synced a shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Synced {
    /// The newest that the sender has been told of. It vouches for no bytes of a later one.
    pub epoch: EpochId,
    /// The sender's cluster and those that it feeds, each by the hash of its name.
    pub clusters: Vec<(u64, Offset)>,
}

/// Consecutive sequences.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub sequence: Sequence,
    pub count: u64,
}

/// Prefixes of chunks, for a cache.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ChunkList(BytesMut);

impl ChunkList {
    pub fn push(&mut self, shard: ShardId, chunk: u64, prefix: &[u8]) {
        self.0.put_u32_le(shard.0);
        self.0.put_u64_le(chunk);
        self.0.put_u16_le(prefix.len() as u16);
        self.0.put_slice(prefix);
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    /// Each chunk's shard, number and bytes.
    pub fn iter(&self) -> impl Iterator<Item = Result<(ShardId, u64, &[u8]), Malformed>> {
        let mut rest = &self.0[..];
        let mut take = move || {
            if rest.is_empty() {
                return Ok(None);
            }
            let shard = rest.try_get_u32_le()?;
            let chunk = rest.try_get_u64_le()?;
            let len = rest.try_get_u16_le()?.into();
            let prefix =
                rest.split_off(..len).filter(|_| (1..=CHUNK_BYTES).contains(&len)).ok_or(Malformed)?;
            Ok(Some((ShardId(shard), chunk, prefix)))
        };
        std::iter::from_fn(move || take().transpose())
    }
}

/// Where to begin looking for a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Sequence(Sequence),
    Time(Time),
    /// The first record whose producer's timestamp is this or later. One without a timestamp counts with its time.
    Timestamp(Time),
}

/// Why an append of a Kafka producer was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Declined {
    /// It does not follow the producer's stored records.
    OutOfOrder = 0,
    /// The producer has written in a later epoch.
    StaleEpoch = 1,
}

/// Why a node ends a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Look the stream up again and retry.
    Unavailable = 0,
    /// Retrying will not help.
    Failed = 1,
    /// The node is overloaded. Ask it again later, and wait longer each time.
    Busy = 2,
    /// The credential does not allow it.
    Denied = 3,
}

impl Refusal {
    /// One from a later version counts as a failure.
    fn of(byte: u8) -> Self {
        let known = [Self::Unavailable, Self::Busy, Self::Denied];
        known.into_iter().find(|why| *why as u8 == byte).unwrap_or(Self::Failed)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// Opens a channel of appends.
    Produce {
        key: ShardKey,
        producer: ProducerId,
    },
    Append(Append),
    /// The producer is done, and the shard may forget it.
    Goodbye,
    /// Opens a channel that is answered with [`Message::Following`], and then carries the shard.
    Follow(Follow),
    Following(Heartbeat),
    /// The next bytes are at the start of this chunk. The files before it have been named.
    Jump(Offset),
    /// From a writer to a replica of its head, which answers with the lease, and again whenever that changes.
    Claim(Claim, Claimant),
    Lease(Lease),
    /// Opens a channel that carries a byte range.
    Read {
        key: ShardKey,
        from: Offset,
        to: Offset,
        /// It is for a child cluster, so it is never shed, and may be sent again with the next range.
        is_copy: bool,
    },
    /// As a child cluster's [`Message::Read`], and answered with [`Message::History`] too.
    Fetch {
        key: ShardKey,
        from: Offset,
        to: Offset,
    },
    /// Which history the next bytes are of, if the sender knows. It comes first, and again with each new epoch.
    History(Option<History>),
    /// From a child, on its feed.
    Synced(Synced),
    /// Opens a channel that is answered with a [`Message::Mark`] at or before the target.
    Locate {
        key: ShardKey,
        target: Target,
    },
    /// Opens a channel that the shard's owner answers with its [`Message::Head`].
    Stat(ShardKey),
    /// Opens a channel on which a shard's owner sends a replica its chunks and head.
    Replicate(ShardKey),
    /// Opens a channel that is answered with some of the chunks of which `member` is a replica, for the shards that
    /// equal the key's modulo `stride`. `position` is 0, or the `upto` of the last answer.
    Refill {
        key: ShardKey,
        stride: u32,
        member: u64,
        position: Offset,
    },
    /// From an owner: all of the replica's chunks below `upto` have now been sent. In a refill: `upto` is the next
    /// position, or [`Offset::MAX`] at the end.
    Chunks {
        upto: Offset,
        chunks: ChunkList,
    },
    /// The replica has stored the chunks with this `upto`.
    Stored(Offset),
    Head(Head),
    /// The oldest unacknowledged append is durable, with these sequences.
    Ack(Vec<Run>),
    /// In place of an acknowledgement, and only to a Kafka producer. The channel goes on.
    Declined(Declined),
    /// A file begins with the next bytes.
    File(FileName),
    /// The bytes that were asked for are no longer kept, and this is the oldest file. It ends the channel.
    Gone(FileName),
    /// Opens a channel to the source's owner, which may drop the records before this one, and answers with a mark.
    Trim {
        key: ShardKey,
        before: Sequence,
    },
    Data {
        offset: Offset,
        bytes: Bytes,
    },
    Mark(Mark),
    Refused {
        why: Refusal,
        text: String,
    },
}

impl Message {
    pub fn encode(&self) -> Bytes {
        let mut out = vec![0; LENGTH_BYTES];
        self.put(&mut out);
        let len = (out.len() - LENGTH_BYTES) as u32;
        out[..LENGTH_BYTES].copy_from_slice(&len.to_le_bytes());
        out.into()
    }

    /// The start of a [`Message::Data`] whose `len` bytes are sent separately, to save copying them.
    pub fn data_header(offset: Offset, len: usize) -> Bytes {
        Self::Data { offset, bytes: Bytes::new() }.header(len)
    }

    /// The same for a [`Message::Append`] with `len` bytes of records.
    pub fn append_header(first: u64, acked: u64, len: usize) -> Bytes {
        Self::Append(Append { first, acked, records: Bytes::new() }).header(len)
    }

    fn header(&self, len: usize) -> Bytes {
        let mut out = BytesMut::from(self.encode());
        let total = (out.len() - LENGTH_BYTES + len) as u32;
        out[..LENGTH_BYTES].copy_from_slice(&total.to_le_bytes());
        out.freeze()
    }

    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Produce { key, producer } => {
                out.put_u8(tag::PRODUCE);
                key.put(out);
                out.put_u128_le(producer.0);
            }
            Self::Append(append) => {
                out.put_u8(tag::APPEND);
                out.put_u64_le(append.first);
                out.put_u64_le(append.acked);
                out.put_slice(&append.records);
            }
            Self::Follow(follow) => {
                out.put_u8(tag::FOLLOW);
                follow.key.put(out);
                [follow.from.0, follow.jump_after, follow.version]
                    .into_iter()
                    .for_each(|word| out.put_u64_le(word));
                out.put_u8(follow.is_fed.into());
                if follow.has_epochs {
                    out.put_u8(1);
                }
            }
            Self::Fetch { key, from, to } => {
                out.put_u8(tag::FETCH);
                key.put(out);
                out.put_u64_le(from.0);
                out.put_u64_le(to.0);
            }
            Self::History(history) => {
                out.put_u8(tag::HISTORY);
                if let Some(History { epochs, end }) = history {
                    out.put_u64_le(end.0);
                    epochs.put(out);
                }
            }
            Self::Synced(Synced { epoch, clusters }) => {
                out.put_u8(tag::SYNCED);
                out.put_u64_le(epoch.0);
                clusters.iter().flat_map(|(id, end)| [*id, end.0]).for_each(|word| out.put_u64_le(word));
            }
            Self::Claim(claim, claimant) => {
                out.put_slice(&[tag::CLAIM, *claim as u8]);
                claimant.put(out);
            }
            Self::Following(heartbeat) => {
                out.put_u8(tag::FOLLOWING);
                heartbeat.put(out);
            }
            Self::Jump(to) => {
                out.put_u8(tag::JUMP);
                out.put_u64_le(to.0);
            }
            Self::Lease(lease) => {
                out.put_u8(tag::LEASE);
                out.put_slice(&lease.encode());
            }
            Self::Goodbye => out.put_u8(tag::GOODBYE),
            Self::Read { key, from, to, is_copy } => {
                out.put_u8(tag::READ);
                key.put(out);
                out.put_u64_le(from.0);
                out.put_u64_le(to.0);
                out.put_u8((*is_copy).into());
            }
            Self::Locate { key, target } => {
                let (kind, value) = match target {
                    Target::Sequence(sequence) => (tag::LOCATE_SEQUENCE, sequence.0),
                    Target::Time(time) => (tag::LOCATE_TIME, time.0),
                    Target::Timestamp(time) => (tag::LOCATE_TIMESTAMP, time.0),
                };
                out.put_u8(kind);
                key.put(out);
                out.put_u64_le(value);
            }
            Self::Stat(key) | Self::Replicate(key) => {
                out.put_u8(if matches!(self, Self::Stat(_)) { tag::STAT } else { tag::REPLICATE });
                key.put(out);
            }
            Self::Refill { key, stride, member, position } => {
                out.put_u8(tag::REFILL);
                key.put(out);
                out.put_u32_le(*stride);
                out.put_u64_le(*member);
                out.put_u64_le(position.0);
            }
            Self::Chunks { upto, chunks } => {
                out.put_u8(tag::CHUNKS);
                out.put_u64_le(upto.0);
                out.put_slice(&chunks.0);
            }
            Self::Stored(upto) => {
                out.put_u8(tag::STORED);
                out.put_u64_le(upto.0);
            }
            Self::Head(head) => {
                out.put_u8(tag::HEAD);
                out.put_slice(&head.encode());
            }
            Self::Ack(runs) => {
                out.put_u8(tag::ACK);
                runs.iter().flat_map(|run| [run.sequence.0, run.count]).for_each(|word| out.put_u64_le(word));
            }
            Self::Declined(why) => out.put_slice(&[tag::DECLINED, *why as u8]),
            Self::Trim { key, before } => {
                out.put_u8(tag::TRIM);
                key.put(out);
                out.put_u64_le(before.0);
            }
            Self::File(name) | Self::Gone(name) => {
                out.put_u8(if matches!(self, Self::File(_)) { tag::FILE } else { tag::GONE });
                name.start.put(out);
                out.put_u64_le(name.created.0);
            }
            Self::Data { offset, bytes } => {
                out.put_u8(tag::DATA);
                out.put_u64_le(offset.0);
                out.put_slice(bytes);
            }
            Self::Mark(mark) => {
                out.put_u8(tag::MARK);
                mark.put(out);
            }
            Self::Refused { why, text } => {
                out.put_slice(&[tag::REFUSED, *why as u8]);
                out.put_slice(text.as_bytes());
            }
        }
    }

    /// Takes the first message from `inbox` once all of it is there.
    pub fn take(inbox: &mut BytesMut) -> Result<Option<Self>, Malformed> {
        let Some(len) = inbox.first_chunk().map(|len| u32::from_le_bytes(*len) as usize) else {
            return Ok(None);
        };
        if len > MAX_MESSAGE_BYTES {
            return Err(Malformed);
        }
        if inbox.len() < LENGTH_BYTES + len {
            return Ok(None);
        }
        inbox.advance(LENGTH_BYTES);
        Self::get(inbox.split_to(len).freeze()).map(Some)
    }

    /// Makes room in an `inbox` from which [`Message::take`] has got nothing, and returns how much to read next. That
    /// ends with a long message, so that its bytes are not moved again.
    pub fn reserve(inbox: &mut BytesMut) -> usize {
        let len = inbox.first_chunk().map_or(0, |len| LENGTH_BYTES + u32::from_le_bytes(*len) as usize);
        let missing = len.saturating_sub(inbox.len());
        // A length alone must not claim much memory.
        let room = missing.clamp(SHORT_READ_BYTES, MAX_RESERVE_BYTES.max(inbox.len()));
        let wanted = if len > SHORT_READ_BYTES { missing.min(room) } else { room };
        if inbox.capacity() - inbox.len() < wanted.min(SHORT_READ_BYTES) || inbox.capacity() < len.min(room) {
            inbox.reserve(wanted);
        }
        wanted.min(inbox.capacity() - inbox.len())
    }

    fn get(mut bytes: Bytes) -> Result<Self, Malformed> {
        let fields = &mut bytes;
        Ok(match fields.try_get_u8()? {
            tag::PRODUCE => {
                Self::Produce { key: ShardKey::get(fields)?, producer: ProducerId(fields.try_get_u128_le()?) }
            }
            tag::APPEND => {
                let first = fields.try_get_u64_le()?;
                let acked = fields.try_get_u64_le()?;
                let mut rest = &bytes[..];
                Body::get(&mut rest)?;
                while !rest.is_empty() {
                    Body::get(&mut rest)?;
                }
                if acked > first || first > Offset::MAX.0 {
                    return Err(Malformed);
                }
                Self::Append(Append { first, acked, records: bytes })
            }
            tag::GOODBYE => Self::Goodbye,
            tag::READ => Self::Read {
                key: ShardKey::get(fields)?,
                from: Offset::get(fields)?,
                to: Offset::get(fields)?,
                is_copy: fields.try_get_u8()? != 0,
            },
            kind @ (tag::LOCATE_SEQUENCE | tag::LOCATE_TIME | tag::LOCATE_TIMESTAMP) => {
                let key = ShardKey::get(fields)?;
                let value = fields.try_get_u64_le()?;
                let target = match kind {
                    tag::LOCATE_SEQUENCE => Target::Sequence(Sequence(value)),
                    tag::LOCATE_TIME => Target::Time(Time(value)),
                    _ => Target::Timestamp(Time(value)),
                };
                Self::Locate { key, target }
            }
            tag::STAT => Self::Stat(ShardKey::get(fields)?),
            tag::REPLICATE => Self::Replicate(ShardKey::get(fields)?),
            tag::REFILL => Self::Refill {
                key: ShardKey::get(fields)?,
                stride: fields.try_get_u32_le()?,
                member: fields.try_get_u64_le()?,
                position: Offset::get(fields)?,
            },
            tag::FOLLOW => Self::Follow(Follow {
                key: ShardKey::get(fields)?,
                from: Offset::get(fields)?,
                jump_after: fields.try_get_u64_le()?,
                version: fields.try_get_u64_le()?,
                is_fed: fields.try_get_u8()? != 0,
                has_epochs: fields.try_get_u8().is_ok_and(|byte| byte != 0),
            }),
            tag::FETCH => Self::Fetch {
                key: ShardKey::get(fields)?,
                from: Offset::get(fields)?,
                to: Offset::get(fields)?,
            },
            tag::HISTORY if fields.is_empty() => Self::History(None),
            tag::HISTORY => {
                Self::History(Some(History { end: Offset::get(fields)?, epochs: Epochs::get(fields)? }))
            }
            tag::SYNCED => {
                let epoch = EpochId(fields.try_get_u64_le()?);
                let mut clusters = Vec::new();
                while fields.has_remaining() {
                    clusters.push((fields.try_get_u64_le()?, Offset::get(fields)?));
                }
                Self::Synced(Synced { epoch, clusters })
            }
            tag::CLAIM => Self::Claim(Claim::get(fields)?, Claimant::get(fields)?),
            tag::ACK => {
                let mut runs = Vec::new();
                while fields.has_remaining() {
                    runs.push(Run {
                        sequence: Sequence(fields.try_get_u64_le()?),
                        count: fields.try_get_u64_le()?,
                    });
                }
                Self::Ack(runs)
            }
            tag::DECLINED => {
                let byte = fields.try_get_u8()?;
                let known = [Declined::OutOfOrder, Declined::StaleEpoch];
                Self::Declined(known.into_iter().find(|why| *why as u8 == byte).ok_or(Malformed)?)
            }
            tag::TRIM => {
                Self::Trim { key: ShardKey::get(fields)?, before: Sequence(fields.try_get_u64_le()?) }
            }
            kind @ (tag::FILE | tag::GONE) => {
                let name = FileName { start: Mark::get(fields)?, created: Time(fields.try_get_u64_le()?) };
                if kind == tag::FILE { Self::File(name) } else { Self::Gone(name) }
            }
            tag::DATA => Self::Data { offset: Offset::get(fields)?, bytes },
            tag::MARK => Self::Mark(Mark::get(fields)?),
            tag::REFUSED => {
                let why = Refusal::of(fields.try_get_u8()?);
                Self::Refused { why, text: String::from_utf8_lossy(fields).into_owned() }
            }
            tag::CHUNKS => Self::Chunks { upto: Offset::get(fields)?, chunks: ChunkList(bytes.into()) },
            tag::STORED => Self::Stored(Offset::get(fields)?),
            tag::HEAD => Self::Head(Head::decode(fields)?),
            tag::FOLLOWING => Self::Following(Heartbeat::get(fields)?),
            tag::JUMP => Self::Jump(Offset::get(fields)?),
            tag::LEASE => Self::Lease(Lease::decode(fields)?),
            _ => return Err(Malformed),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::StreamId;

    #[test]
    fn a_long_message_is_read_into_one_allocation_and_a_length_alone_claims_little() {
        let long = Message::Data { offset: Offset(1), bytes: vec![7; 300_000].into() };
        let wire = [long.encode(), Message::Goodbye.encode()].concat();
        let mut rest = &wire[..];
        let mut inbox = BytesMut::new();
        let mut places = std::collections::BTreeSet::new();
        let first = loop {
            if let Some(message) = Message::take(&mut inbox).unwrap() {
                break message;
            }
            let len = Message::reserve(&mut inbox).min(1400);
            inbox.extend_from_slice(rest.split_off(..len).unwrap());
            places.insert((inbox.as_ptr(), inbox.capacity()));
        };
        assert_eq!((first, places.len(), rest), (long, 2, &Message::Goodbye.encode()[..]));
        let mut inbox = BytesMut::from(&(MAX_MESSAGE_BYTES as u32).to_le_bytes()[..]);
        assert!(Message::reserve(&mut inbox) > 0 && inbox.capacity() < 2 * MAX_RESERVE_BYTES);
    }

    fn samples() -> Vec<Message> {
        let key = ShardKey { stream: StreamId(5), shard: ShardId(2) };
        let mark = Mark { offset: Offset(3), sequence: Sequence(4) };
        let mut records = Vec::new();
        Body::value(b"one").put(&mut records);
        let mut chunks = ChunkList::default();
        chunks.push(key.shard, 1, b"prefix");
        let holder = Claimant { epoch: 1, writer: 2, nonce: 3 };
        let source = Some((Offset(2), std::time::Duration::from_micros(3)));
        vec![
            Message::Follow(Follow {
                key,
                from: Offset(1),
                jump_after: 2,
                version: 3,
                is_fed: true,
                has_epochs: true,
            }),
            Message::Fetch { key, from: Offset(1), to: Offset(2) },
            Message::History(None),
            Message::History(Some(History {
                epochs: Epochs::default().and(crate::Epoch {
                    id: EpochId(1),
                    start: mark,
                    term: Default::default(),
                }),
                end: Offset(9),
            })),
            Message::Synced(Synced { epoch: EpochId(1), clusters: vec![(2, Offset(3))] }),
            Message::Following(Heartbeat { version: 1, source, start: Offset(1), durable_len: Offset(4) }),
            Message::Following(Heartbeat {
                version: 1,
                source: None,
                start: Offset(1),
                durable_len: Offset(4),
            }),
            Message::Jump(Offset(4096)),
            Message::Claim(Claim::Seize, holder),
            Message::Lease(Lease { holder, successor: Claimant { epoch: 4, ..holder } }),
            Message::Stat(key),
            Message::Replicate(key),
            Message::Refill { key, stride: 2, member: 3, position: Offset(4) },
            Message::Chunks { upto: Offset(5), chunks },
            Message::Stored(Offset(5)),
            Message::Head(Head { latest: mark, placement: 6, ..Head::default() }),
            Message::Produce { key, producer: ProducerId(9) },
            Message::Append(Append { first: 2, acked: 1, records: records.into() }),
            Message::Goodbye,
            Message::Read { key, from: Offset(1), to: Offset::MAX, is_copy: true },
            Message::Locate { key, target: Target::Sequence(Sequence(6)) },
            Message::Locate { key, target: Target::Time(Time(6)) },
            Message::Locate { key, target: Target::Timestamp(Time(6)) },
            Message::Declined(Declined::StaleEpoch),
            Message::Ack(vec![Run { sequence: Sequence(1), count: 2 }]),
            Message::File(FileName { start: mark, created: Time(8) }),
            Message::Gone(FileName { start: mark, created: Time(8) }),
            Message::Trim { key, before: Sequence(3) },
            Message::Data { offset: Offset(7), bytes: Bytes::from_static(b"data") },
            Message::Mark(mark),
            Message::Refused { why: Refusal::Failed, text: "no".into() },
            Message::Refused { why: Refusal::Busy, text: "later".into() },
        ]
    }

    #[test]
    fn messages_survive_arriving_a_byte_at_a_time() {
        let mut inbox = BytesMut::new();
        let mut taken = Vec::new();
        for byte in samples().iter().flat_map(Message::encode) {
            inbox.put_u8(byte);
            taken.extend(Message::take(&mut inbox).unwrap());
        }
        assert_eq!(taken, samples());
    }

    #[test]
    fn mutated_messages_are_refused_or_parsed_without_a_panic() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        for message in samples().iter().cycle().take(50_000) {
            let mut inbox = BytesMut::from(message.encode());
            let at = rng.usize(..inbox.len());
            inbox[at] = rng.u8(..);
            refused += usize::from(Message::take(&mut inbox).is_err());
        }
        assert!(refused > 5_000, "{refused}");
    }
}
