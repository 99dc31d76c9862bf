//! What a record may have besides its key and value: its producer's timestamp, and headers.
//!
//! They lie in a frame of their own, the *trailer*, right after the record's. So a record without them costs nothing, and
//! a reader that does not know of them passes over them.

use crate::{Malformed, Time};
use bytes::{Buf, BufMut};
use std::fmt;

/// In the first byte.
const HAS_TIMESTAMP: u8 = 1;
const HAS_NO_VALUE: u8 = 2;
/// Of a batch: some of its records have no timestamp.
const LACKS_SOME_TIMESTAMPS: u8 = 4;
/// The length of a header's value that is null.
const NULL: u32 = u32::MAX;

pub const MAX_HEADER_NAME_BYTES: usize = u16::MAX as usize;

/// The encoded attributes of a record or of a compressed batch. They are empty if it has none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Attributes<'a>(pub(crate) &'a [u8]);

impl<'a> Attributes<'a> {
    /// Begins a record's attributes in `out`, which is empty. `put_header` adds to them.
    pub fn put_start(out: &mut Vec<u8>, timestamp: Option<Time>, has_value: bool) {
        put_prefix(out, timestamp, if has_value { 0 } else { HAS_NO_VALUE });
    }

    /// The name is no longer than [`MAX_HEADER_NAME_BYTES`].
    pub fn put_header(out: &mut Vec<u8>, name: &str, value: Option<&[u8]>) {
        out.put_u16_le(name.len() as u16);
        out.put_slice(name.as_bytes());
        out.put_u32_le(value.map_or(NULL, |value| value.len() as u32));
        out.put_slice(value.unwrap_or_default());
    }

    /// The size of the attributes of a record that has a key or a value.
    pub fn bytes_of<'h>(
        has_timestamp: bool,
        headers: impl Iterator<Item = (&'h str, Option<&'h [u8]>)>,
    ) -> usize {
        let lengths = size_of::<u16>() + size_of::<u32>();
        let headers: usize =
            headers.map(|(name, value)| lengths + name.len() + value.map_or(0, <[u8]>::len)).sum();
        let after_flags = usize::from(has_timestamp) * size_of::<u64>() + headers;
        if after_flags == 0 { 0 } else { 1 + after_flags }
    }

    /// For bytes that `put_start` and `put_header` have written.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(if bytes == [0] { &[] } else { bytes })
    }

    /// Begins the attributes of a batch, which say as much of its records' timestamps as an index needs.
    pub(crate) fn put_batch_start(out: &mut Vec<u8>, records: impl Iterator<Item = Self> + Clone) {
        let timestamps = records.map(Self::timestamp);
        let flags = if timestamps.clone().any(|it| it.is_none()) { LACKS_SOME_TIMESTAMPS } else { 0 };
        put_prefix(out, timestamps.max().flatten(), flags);
    }

    #[inline]
    pub fn bytes(self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    fn has(self, flag: u8) -> bool {
        self.0.first().is_some_and(|flags| flags & flag != 0)
    }

    /// Of a batch, the latest.
    #[inline]
    pub fn timestamp(self) -> Option<Time> {
        let bytes = self.0.get(1..).filter(|_| self.has(HAS_TIMESTAMP))?;
        Some(Time(u64::from_le_bytes(*bytes.first_chunk()?)))
    }

    /// The latest timestamp of the records, where one without a timestamp counts with the source's `time`.
    pub(crate) fn latest_timestamp(self, time: Time) -> Time {
        match self.timestamp() {
            Some(timestamp) if self.has(LACKS_SOME_TIMESTAMPS) => timestamp.max(time),
            timestamp => timestamp.unwrap_or(time),
        }
    }

    /// False for a record without a key whose value is null, which is stored as an empty one.
    #[inline]
    pub fn has_value(self) -> bool {
        !self.has(HAS_NO_VALUE)
    }

    /// What follows the timestamp: a record's headers, or the compressed attributes of a batch's records.
    #[inline]
    pub(crate) fn rest(self) -> Option<&'a [u8]> {
        self.0.get(if self.has(HAS_TIMESTAMP) { 9 } else { 1 }..)
    }

    #[inline]
    pub fn headers(self) -> Headers<'a> {
        Headers(self.rest().unwrap_or_default())
    }

    /// Fails unless they are a single record's, and whole.
    pub(crate) fn check(self) -> Result<(), Malformed> {
        let mut headers = Headers(self.rest().ok_or(Malformed)?);
        while !headers.0.is_empty() {
            headers.next().ok_or(Malformed)?;
        }
        Ok(())
    }
}

fn put_prefix(out: &mut Vec<u8>, timestamp: Option<Time>, flags: u8) {
    out.put_u8(flags | timestamp.map_or(0, |_| HAS_TIMESTAMP));
    timestamp.into_iter().for_each(|time| out.put_u64_le(time.0));
}

impl fmt::Debug for Attributes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attributes")
            .field("timestamp", &self.timestamp())
            .field("headers", &self.headers())
            .finish()
    }
}

/// A record's headers in the order they were given: each a name, and a value that may be null. A name may repeat.
#[derive(Clone, Default)]
pub struct Headers<'a>(&'a [u8]);

impl<'a> Iterator for Headers<'a> {
    type Item = (&'a str, Option<&'a [u8]>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let mut rest = self.0;
        let name_len = rest.try_get_u16_le().ok()?;
        let name = str::from_utf8(rest.split_off(..name_len.into())?).ok()?;
        let value = match rest.try_get_u32_le().ok()? {
            NULL => None,
            len => Some(rest.split_off(..len as usize)?),
        };
        self.0 = rest;
        Some((name, value))
    }
}

impl fmt::Debug for Headers<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_keep_their_order_their_repeats_and_their_nulls() {
        let headers = [("a", Some(&b"1"[..])), ("a", None), ("", Some(b"")), ("é", Some(b"\xff"))];
        let mut bytes = Vec::new();
        Attributes::put_start(&mut bytes, Some(Time(7)), false);
        headers.iter().for_each(|(name, value)| Attributes::put_header(&mut bytes, name, *value));
        let attributes = Attributes::new(&bytes);
        assert_eq!((attributes.timestamp(), attributes.has_value()), (Some(Time(7)), false));
        assert!(attributes.headers().eq(headers));
        assert_eq!(Attributes::bytes_of(true, headers.into_iter()), bytes.len());
        let whole = (1..=bytes.len()).filter(|len| Attributes(&bytes[..*len]).check().is_ok());
        assert_eq!(whole.count(), 1 + headers.len());
    }

    #[test]
    fn attributes_that_say_nothing_are_not_stored() {
        let mut bytes = Vec::new();
        Attributes::put_start(&mut bytes, None, true);
        assert!(Attributes::new(&bytes).is_empty());
    }
}
