//! What a record, or an entry of a snapshot, says of a key.

use crate::Record;
use tailcast_proto::Time;

#[derive(Clone, Copy)]
pub(super) struct Change<'a> {
    pub shard: u32,
    pub key: &'a [u8],
    /// `None` deletes the key.
    pub value: Option<&'a [u8]>,
    /// The source's, since the clocks of producers need not agree.
    pub time: Time,
}

impl<'a> Change<'a> {
    pub fn of(record: &Record<'a>) -> Option<Self> {
        let value = (!record.is_deletion).then_some(record.value);
        Some(Self { shard: record.shard, key: record.key?, value, time: record.time.into() })
    }
}
