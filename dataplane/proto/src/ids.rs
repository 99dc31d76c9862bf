//! Ids and positions, as distinct types.

use crate::{Malformed, limits::CHUNK_BYTES};
use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};
use std::{fmt, ops};

/// Names a stream from its creation to its deletion. A stream that is deleted and created again has a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct StreamId(pub u128);

impl StreamId {
    /// Another id for the stream, by which one run of one node serves one incarnation of it. A request that uses it
    /// fails once the node's bytes may be of another history.
    pub fn alias(self, instance: u64, incarnation: u64) -> Self {
        Self(self.0 ^ (u128::from(instance) << 64 | u128::from(incarnation)))
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl From<StreamId> for String {
    fn from(id: StreamId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for StreamId {
    type Error = std::num::ParseIntError;

    fn try_from(hex: String) -> Result<Self, Self::Error> {
        u128::from_str_radix(&hex, 16).map(Self)
    }
}

/// A shard's number within its stream, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ShardId(pub u32);

impl ShardId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A shard of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ShardKey {
    pub stream: StreamId,
    pub shard: ShardId,
}

impl ShardKey {
    pub(crate) fn put(self, out: &mut impl BufMut) {
        out.put_u128_le(self.stream.0);
        out.put_u32_le(self.shard.0);
    }

    pub(crate) fn get(bytes: &mut impl Buf) -> Result<Self, Malformed> {
        Ok(Self { stream: StreamId(bytes.try_get_u128_le()?), shard: ShardId(bytes.try_get_u32_le()?) })
    }
}

/// Chosen at random by each producer, so that its retried appends can be recognized.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ProducerId(pub u128);

/// A record's number within its shard, from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sequence(pub u64);

impl ops::Add<u64> for Sequence {
    type Output = Self;

    #[inline]
    fn add(self, records: u64) -> Self {
        Self(self.0.saturating_add(records))
    }
}

/// Nanoseconds since 1970, UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl From<std::time::SystemTime> for Time {
    fn from(time: std::time::SystemTime) -> Self {
        let since = time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
        Self(since.as_nanos().try_into().unwrap_or(u64::MAX))
    }
}

impl From<Time> for std::time::SystemTime {
    #[inline]
    fn from(time: Time) -> Self {
        std::time::UNIX_EPOCH + std::time::Duration::from_nanos(time.0)
    }
}

/// A byte's position in its shard. It runs on across files, and means the same in every cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Offset(pub u64);

impl Offset {
    /// Beyond any real shard, and low enough that adding a length cannot overflow.
    pub const MAX: Self = Self(1 << 62);

    /// The first byte of chunk number `chunk`.
    #[inline]
    pub fn of_chunk(chunk: u64) -> Self {
        Self(chunk * CHUNK_BYTES as u64)
    }

    /// The number of the chunk that holds this byte.
    #[inline]
    pub fn chunk(self) -> u64 {
        self.0 / CHUNK_BYTES as u64
    }

    /// The number of chunks that hold bytes below this one.
    #[inline]
    pub fn chunks_below(self) -> u64 {
        self.0.div_ceil(CHUNK_BYTES as u64)
    }

    #[inline]
    pub fn within_chunk(self) -> usize {
        (self.0 % CHUNK_BYTES as u64) as usize
    }

    /// Bytes from `earlier` up to here, or 0 if it is not earlier.
    #[inline]
    pub fn since(self, earlier: Self) -> usize {
        self.0.saturating_sub(earlier.0) as usize
    }

    pub(crate) fn get(bytes: &mut impl Buf) -> Result<Self, Malformed> {
        Some(Self(bytes.try_get_u64_le()?)).filter(|offset| *offset <= Self::MAX).ok_or(Malformed)
    }
}

impl ops::Add<usize> for Offset {
    type Output = Self;

    #[inline]
    fn add(self, len: usize) -> Self {
        Self(self.0 + len as u64)
    }
}
