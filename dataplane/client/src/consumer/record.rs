//! Records, as a consumer lends them.

use std::time::SystemTime;
use tailcast_proto::{
    Time,
    attributes::{Attributes, Headers},
    frame::{Form, HEADER_BYTES, Header, Kind},
};

/// A record, borrowed from its consumer until the next call.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Record<'a> {
    /// The name of the record's stream.
    pub stream: &'a str,
    /// The record's shard.
    pub shard: u32,
    /// The record's number in its shard, from 0.
    pub sequence: u64,
    /// When the source took it, by the source's clock.
    pub time: SystemTime,
    /// The record's key, if it has one.
    pub key: Option<&'a [u8]>,
    /// The bytes that were produced.
    pub value: &'a [u8],
    /// It deletes its key, and has no value.
    pub is_deletion: bool,
    attributes: Attributes<'a>,
}

impl<'a> Record<'a> {
    /// The time that its producer gave it, if any.
    #[inline]
    pub fn timestamp(&self) -> Option<SystemTime> {
        self.attributes.timestamp().map(SystemTime::from)
    }

    /// Its headers, in the order they were given.
    #[inline]
    pub fn headers(&self) -> Headers<'a> {
        self.attributes.headers()
    }

    /// False for a deletion, and for a record that was produced with neither a key nor a value. The field `value` is
    /// empty for both.
    #[inline]
    pub fn has_value(&self) -> bool {
        !self.is_deletion && self.attributes.has_value()
    }
}

/// An iterator over one or more consecutive records of a shard. They have been checked, and can all be held at once.
#[derive(Clone, Debug)]
pub struct Batch<'a> {
    pub(super) stream: &'a str,
    pub(super) shard: u32,
    pub(super) frames: &'a [u8],
    pub(super) records: usize,
    /// That of the last record. The records of a commit have the same, and converting it takes as long as the rest.
    pub(super) time: Option<(Time, SystemTime)>,
}

impl<'a> Batch<'a> {
    /// The record with which the frames begin.
    #[inline(always)]
    pub(super) fn first(&mut self, header: Header) -> Record<'a> {
        let stamp = header.stamp;
        let body = header.body_with_attributes(self.frames);
        Record {
            stream: self.stream,
            shard: self.shard,
            sequence: stamp.sequence.0,
            time: self.time_of(stamp.time),
            key: body.key,
            value: body.value,
            is_deletion: body.form == Form::Deletion,
            attributes: body.attributes,
        }
    }

    #[inline]
    fn time_of(&mut self, time: Time) -> SystemTime {
        match self.time {
            Some((last, converted)) if last == time => converted,
            _ => self.time.insert((time, time.into())).1,
        }
    }
}

impl<'a> Iterator for Batch<'a> {
    type Item = Record<'a>;

    // Inlined, it works out only the fields that the caller uses.
    #[inline(always)]
    fn next(&mut self) -> Option<Record<'a>> {
        loop {
            let header = Header::parse_again(self.frames.first_chunk()?).ok()?;
            let record = self.first(header);
            let trailer_bytes =
                if record.attributes.is_empty() { 0 } else { HEADER_BYTES + record.attributes.bytes() };
            self.frames = &self.frames[header.frame_bytes() + trailer_bytes..];
            if header.stamp.kind == Kind::Record {
                self.records -= 1;
                return Some(record);
            }
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.records, Some(self.records))
    }
}

impl ExactSizeIterator for Batch<'_> {}
