//! How records lie in a shard's bytes.
//!
//! The header has its own checksum, so a damaged length is noticed at once instead of being waited for. That
//! checksum is seeded with the frame's offset, so a frame is valid only where it was written.

use crate::{Malformed, Offset, Sequence, Time, limits::MAX_RECORD_BYTES};
use bytes::{Buf, BufMut};

pub const HEADER_BYTES: usize = 32;
/// The `key_len` of a record without a key.
const NO_KEY: u16 = u16::MAX;
/// The kinds of frames. Zero is none, so that zeroed bytes are no frame.
const RECORD: u8 = 1;
const FILE_START: u8 = 128;
const PRODUCER: u8 = 129;
const FIRST_SKIPPABLE: u8 = 128;
/// In the byte of flags.
const FIRST_OF_COMMIT: u8 = 1;
/// In the word that holds a body's length.
const DELETION: u32 = 1 << 31;
const BATCH: u32 = 1 << 30;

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
    #[inline]
    fn byte(self) -> u8 {
        match self {
            Self::Record => RECORD,
            Self::FileStart => FILE_START,
            Self::Producer => PRODUCER,
            Self::Other(byte) => byte,
        }
    }

    #[inline]
    fn of(byte: u8) -> Self {
        match byte {
            RECORD => Self::Record,
            FILE_START => Self::FileStart,
            PRODUCER => Self::Producer,
            other => Self::Other(other),
        }
    }

    /// Whether a consumer loses nothing by passing over the frame.
    pub fn is_skippable(self) -> bool {
        self.byte() >= FIRST_SKIPPABLE
    }
}

/// What a body stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Value,
    /// It has a key and no value.
    Deletion,
    /// This many records, compressed together. It has no key.
    Batch(u16),
}

impl Form {
    #[inline]
    fn records(self) -> u64 {
        if let Self::Batch(records) = self { records.into() } else { 1 }
    }
}

/// A record's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Body<'a> {
    pub key: Option<&'a [u8]>,
    pub value: &'a [u8],
    pub form: Form,
}

#[derive(Clone, Copy, Debug)]
struct Shape {
    len: usize,
    key_len: Option<usize>,
    form: Form,
}

impl Shape {
    #[inline]
    fn get(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let word = bytes.try_get_u32_le()?;
        let second = bytes.try_get_u16_le()?;
        let len = (word & !(DELETION | BATCH)) as usize;
        let key_len = (second != NO_KEY).then_some(second.into());
        match word & (DELETION | BATCH) {
            _ if len > MAX_RECORD_BYTES => Err(Malformed),
            0 if key_len <= Some(len) => Ok(Self { len, key_len, form: Form::Value }),
            DELETION if key_len == Some(len) => Ok(Self { len, key_len, form: Form::Deletion }),
            BATCH if second > 0 => Ok(Self { len, key_len: None, form: Form::Batch(second) }),
            _ => Err(Malformed),
        }
    }

    #[inline]
    fn split(self, bytes: &[u8]) -> Body<'_> {
        let (key, value) = bytes.split_at(self.key_len.unwrap_or(0));
        Body { key: self.key_len.map(|_| key), value, form: self.form }
    }
}

impl<'a> Body<'a> {
    pub fn value(value: &'a [u8]) -> Self {
        Self { key: None, value, form: Form::Value }
    }

    /// Without a value it deletes the key.
    pub fn keyed(key: &'a [u8], value: Option<&'a [u8]>) -> Self {
        Self {
            key: Some(key),
            value: value.unwrap_or_default(),
            form: value.map_or(Form::Deletion, |_| Form::Value),
        }
    }

    pub fn bytes(&self) -> usize {
        self.key.unwrap_or_default().len() + self.value.len()
    }

    pub fn records(&self) -> u64 {
        self.form.records()
    }

    fn put_shape(&self, out: &mut impl BufMut) {
        let key_len = self.key.map_or(NO_KEY, |key| key.len() as u16);
        let (flag, second) = match self.form {
            Form::Value => (0, key_len),
            Form::Deletion => (DELETION, key_len),
            Form::Batch(records) => (BATCH, records),
        };
        out.put_u32_le(flag | self.bytes() as u32);
        out.put_u16_le(second);
    }

    /// Adds the record to an append.
    pub fn put(&self, out: &mut impl BufMut) {
        self.put_shape(out);
        out.put_slice(self.key.unwrap_or_default());
        out.put_slice(self.value);
    }

    /// Takes the next record of an append.
    pub fn get(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        let shape = Shape::get(bytes)?;
        Ok(shape.split(bytes.split_off(..shape.len).ok_or(Malformed)?))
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
    let begin = out.len();
    put_unchecked(out, stamp, body);
    let (header, body) = out[begin..].split_at_mut(HEADER_BYTES);
    header[HEADER_BYTES - 8..][..4].copy_from_slice(&crate::checksum::of(body).to_le_bytes());
    let checksum = header_checksum(at, &header[..HEADER_BYTES - 4]);
    header[HEADER_BYTES - 4..].copy_from_slice(&checksum.to_le_bytes());
}

/// Appends a frame without checksums, which only [`Header::parse_again`] takes.
pub(crate) fn put_unchecked(out: &mut Vec<u8>, stamp: Stamp, body: Body<'_>) {
    body.put_shape(out);
    out.put_u8(stamp.kind.byte());
    out.put_u8(if stamp.first_of_commit { FIRST_OF_COMMIT } else { 0 });
    [stamp.sequence.0, stamp.time.0, 0].into_iter().for_each(|word| out.put_u64_le(word));
    out.put_slice(body.key.unwrap_or_default());
    out.put_slice(body.value);
}

/// The whole frames at the start of `bytes`, which have been checked already.
pub fn checked(mut bytes: &[u8]) -> impl Iterator<Item = (Stamp, Body<'_>)> {
    std::iter::from_fn(move || {
        let header = Header::parse_again(bytes.first_chunk()?).ok()?;
        Some((header.stamp, header.body(bytes.split_off(..header.frame_bytes())?)))
    })
}

#[inline]
fn header_checksum(at: Offset, fields: &[u8]) -> u32 {
    crate::checksum::append(at.0 as u32, fields)
}

/// A frame header whose checksum holds.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub stamp: Stamp,
    shape: Shape,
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
    #[inline(always)]
    pub fn parse_again(header: &[u8; HEADER_BYTES]) -> Result<Self, Malformed> {
        let bytes = &mut &header[..];
        let shape = Shape::get(bytes)?;
        let kind @ 1.. = bytes.get_u8() else { return Err(Malformed) };
        let flags = bytes.get_u8();
        let stamp = Stamp {
            kind: Kind::of(kind),
            first_of_commit: flags & FIRST_OF_COMMIT != 0,
            sequence: Sequence(bytes.get_u64_le()),
            time: Time(bytes.get_u64_le()),
        };
        Ok(Self { stamp, shape, body_checksum: bytes.get_u32_le() })
    }

    /// The length of the whole frame.
    #[inline]
    pub fn frame_bytes(&self) -> usize {
        HEADER_BYTES + self.shape.len
    }

    /// The sequence of the next record after the frame.
    #[inline]
    pub fn next_sequence(&self) -> Sequence {
        self.stamp.sequence + if self.stamp.kind == Kind::Record { self.shape.form.records() } else { 0 }
    }

    #[inline]
    pub fn is_batch(&self) -> bool {
        matches!(self.shape.form, Form::Batch(_))
    }

    /// Whether `frame`, which begins with this header and is long enough, has the body that was written.
    #[inline]
    pub fn verifies(&self, frame: &[u8]) -> bool {
        crate::checksum::of(&frame[HEADER_BYTES..self.frame_bytes()]) == self.body_checksum
    }

    /// The body of `frame`, which begins with this header and is long enough.
    #[inline]
    pub fn body<'a>(&self, frame: &'a [u8]) -> Body<'a> {
        self.shape.split(&frame[HEADER_BYTES..self.frame_bytes()])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STAMP: Stamp =
        Stamp { kind: Kind::Record, first_of_commit: true, sequence: Sequence(7), time: Time(9) };
    const BODY: Body<'static> = Body { key: Some(b"k"), value: b"value", form: Form::Value };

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
    fn an_empty_key_or_value_differs_from_none() {
        let bodies = [Body::keyed(b"", Some(b"")), Body::value(b""), Body::keyed(b"", None)];
        let mut append = Vec::new();
        bodies.iter().for_each(|body| body.put(&mut append));
        let rest = &mut &append[..];
        assert_eq!(bodies.map(|_| Body::get(rest).unwrap()), bodies);
        assert_eq!(Body::get(rest), Err(Malformed));
    }
}
