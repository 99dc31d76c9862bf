//! The source's heartbeat, as one hop passes it to the next.

use crate::{Malformed, Offset};
use bytes::{Buf, BufMut};
use std::time::Duration;

const UNKNOWN_AGE: u64 = u64::MAX;

/// It carries an age and no time, so clocks need not agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heartbeat {
    /// The version of the tree by which the sender is fed.
    pub version: u64,
    /// The end of the shard at its source, and how long ago that was. `None` if the sender has never heard.
    pub source: Option<(Offset, Duration)>,
    /// The start and the end of the sender's files.
    pub start: Offset,
    pub durable_len: Offset,
}

impl Heartbeat {
    pub fn put(&self, out: &mut impl BufMut) {
        let (end, age) = self.source.map_or((0, UNKNOWN_AGE), |(end, age)| (end.0, age.as_micros() as u64));
        [self.version, end, age, self.durable_len.0, self.start.0]
            .into_iter()
            .for_each(|word| out.put_u64_le(word));
    }

    /// Ignores trailing bytes, where later versions add fields.
    pub fn get(bytes: &mut impl Buf) -> Result<Self, Malformed> {
        let version = bytes.try_get_u64_le()?;
        let end = Offset::get(bytes)?;
        let age = bytes.try_get_u64_le()?;
        let source = (age != UNKNOWN_AGE).then(|| (end, Duration::from_micros(age)));
        Ok(Self { version, source, durable_len: Offset::get(bytes)?, start: Offset::get(bytes)? })
    }
}
