//! How records lie in a shard's bytes.
//!
//! The header has its own checksum, so a damaged length is noticed at once instead of being waited for. That
//! checksum is seeded with the frame's offset, so a frame is valid only where it was written.

use crate::{Malformed, Offset, Sequence, Time, limits::MAX_RECORD_BYTES};
use bytes::{Buf, BufMut};

pub const HEADER_BYTES: usize = 32;
/// The `key_len` of a record without a key.
const NO_KEY: u16 = u16::MAX;
const FIRST_OF_COMMIT: u8 = 1;

/// What a frame's body holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Record,
    /// Opens a file.
    FileStart,
    /// Names the producer of the records that follow.
    Producer,
    /// From a later version. Readers skip kinds from 128 up, and must stop at lower ones.
    Other(u8),
}

impl Kind {
    fn byte(self) -> u8 {
        match self {
            Self::Record => 1,
            Self::FileStart => 128,
            Self::Producer => 129,
            Self::Other(byte) => byte,
        }
    }

    fn of(byte: u8) -> Self {
        [Self::Record, Self::FileStart, Self::Producer]
            .into_iter()
            .find(|kind| kind.byte() == byte)
            .unwrap_or(Self::Other(byte))
    }

    /// Whether a consumer loses nothing by passing over the frame.
    pub fn is_skippable(self) -> bool {
        self.byte() >= 128
    }
}

/// A record's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Body<'a> {
    pub key: Option<&'a [u8]>,
    pub value: &'a [u8],
}

impl<'a> Body<'a> {
    pub fn value(value: &'a [u8]) -> Self {
        Self { key: None, value }
    }

    pub fn bytes(&self) -> usize {
        self.key.unwrap_or_default().len() + self.value.len()
    }

    fn put_lengths(&self, out: &mut impl BufMut) {
        out.put_u32_le(self.bytes() as u32);
        out.put_u16_le(self.key.map_or(NO_KEY, |key| key.len() as u16));
    }

    fn get_lengths(bytes: &mut &[u8]) -> Result<(usize, Option<usize>), Malformed> {
        let len = bytes.try_get_u32_le()? as usize;
        let key_len = Some(bytes.try_get_u16_le()?).filter(|len| *len != NO_KEY).map(usize::from);
        if len > MAX_RECORD_BYTES || key_len.is_some_and(|key_len| key_len > len) {
            return Err(Malformed);
        }
        Ok((len, key_len))
    }

    fn split(bytes: &'a [u8], key_len: Option<usize>) -> Self {
        let (key, value) = bytes.split_at(key_len.unwrap_or(0));
        Self { key: key_len.map(|_| key), value }
    }

    /// Adds the record to an append.
    pub fn put(&self, out: &mut impl BufMut) {
        self.put_lengths(out);
        out.put_slice(self.key.unwrap_or_default());
        out.put_slice(self.value);
    }

    /// Takes the next record of an append.
    pub fn get(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        let (len, key_len) = Self::get_lengths(bytes)?;
        Ok(Self::split(bytes.split_off(..len).ok_or(Malformed)?, key_len))
    }
}

/// What the source adds to a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub kind: Kind,
    /// Everything before this frame had been synced when it was written.
    pub first_of_commit: bool,
    /// The record's own sequence; for other kinds, the next record's.
    pub sequence: Sequence,
    pub time: Time,
}

/// Appends the frame that will lie at `at` in its shard.
pub fn put(out: &mut Vec<u8>, at: Offset, stamp: Stamp, body: Body<'_>) {
    let key = body.key.unwrap_or_default();
    let begin = out.len();
    body.put_lengths(out);
    out.put_u8(stamp.kind.byte());
    out.put_u8(if stamp.first_of_commit { FIRST_OF_COMMIT } else { 0 });
    out.put_u64_le(stamp.sequence.0);
    out.put_u64_le(stamp.time.0);
    out.put_u32_le(crc32c::crc32c_append(crc32c::crc32c(key), body.value));
    out.put_u32_le(header_checksum(at, &out[begin..]));
    out.put_slice(key);
    out.put_slice(body.value);
}

fn header_checksum(at: Offset, fields: &[u8]) -> u32 {
    crc32c::crc32c_append(at.0 as u32, fields)
}

/// A frame header whose checksum holds.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub stamp: Stamp,
    body_len: usize,
    key_len: Option<usize>,
    body_checksum: u32,
}

impl Header {
    /// Parses the header found at `at` in its shard.
    #[inline]
    pub fn parse(at: Offset, header: &[u8; HEADER_BYTES]) -> Result<Self, Malformed> {
        let (fields, mut checksum) = header.split_at(HEADER_BYTES - 4);
        Self::parse_again(header)
            .ok()
            .filter(|_| checksum.get_u32_le() == header_checksum(at, fields))
            .ok_or(Malformed)
    }

    /// For a header that `parse` has accepted.
    #[inline]
    pub fn parse_again(header: &[u8; HEADER_BYTES]) -> Result<Self, Malformed> {
        let bytes = &mut &header[..];
        let (body_len, key_len) = Body::get_lengths(bytes)?;
        let (kind @ 1.., flags) = (bytes.get_u8(), bytes.get_u8()) else { return Err(Malformed) };
        let stamp = Stamp {
            kind: Kind::of(kind),
            first_of_commit: flags & FIRST_OF_COMMIT != 0,
            sequence: Sequence(bytes.get_u64_le()),
            time: Time(bytes.get_u64_le()),
        };
        Ok(Self { stamp, body_len, key_len, body_checksum: bytes.get_u32_le() })
    }

    /// The length of the whole frame.
    #[inline]
    pub fn frame_bytes(&self) -> usize {
        HEADER_BYTES + self.body_len
    }

    /// Whether `frame`, which begins with this header and is long enough, has the body that was written.
    #[inline]
    pub fn verifies(&self, frame: &[u8]) -> bool {
        crc32c::crc32c(&frame[HEADER_BYTES..self.frame_bytes()]) == self.body_checksum
    }

    /// The body of `frame`, which begins with this header and is long enough.
    #[inline]
    pub fn body<'a>(&self, frame: &'a [u8]) -> Body<'a> {
        Body::split(&frame[HEADER_BYTES..self.frame_bytes()], self.key_len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STAMP: Stamp =
        Stamp { kind: Kind::Record, first_of_commit: true, sequence: Sequence(7), time: Time(9) };
    const BODY: Body<'static> = Body { key: Some(b"k"), value: b"value" };

    fn read(at: Offset, frame: &[u8]) -> Option<(Stamp, Body<'_>)> {
        let header = Header::parse(at, frame.first_chunk()?).ok()?;
        header.verifies(frame).then(|| (header.stamp, header.body(frame)))
    }

    #[test]
    fn a_frame_is_valid_only_where_it_was_written() {
        let mut frame = Vec::new();
        put(&mut frame, Offset(100), STAMP, BODY);
        assert_eq!(read(Offset(100), &frame), Some((STAMP, BODY)));
        assert_eq!(read(Offset(101), &frame), None);
    }

    #[test]
    fn every_flipped_bit_is_noticed() {
        let mut frame = Vec::new();
        put(&mut frame, Offset(0), STAMP, BODY);
        for bit in 0..frame.len() * 8 {
            let mut damaged = frame.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(read(Offset(0), &damaged), None, "bit {bit}");
        }
    }

    #[test]
    fn an_empty_key_differs_from_none() {
        let bodies = [Body { key: Some(b""), value: b"" }, Body::value(b"")];
        let mut append = Vec::new();
        bodies.iter().for_each(|body| body.put(&mut append));
        let rest = &mut &append[..];
        assert_eq!([Body::get(rest).unwrap(), Body::get(rest).unwrap()], bodies);
        assert_eq!(Body::get(rest), Err(Malformed));
    }
}
