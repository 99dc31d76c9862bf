//! How records lie in a shard's bytes.
//!
//! The header has its own checksum, so a damaged length is noticed at once instead of being waited for. That
//! checksum is seeded with the frame's offset, so a frame is valid only where it was written.

use crate::{Malformed, Offset, Sequence, Time, attributes::Attributes, limits::MAX_RECORD_BYTES};
use bytes::{Buf, BufMut};

pub const HEADER_BYTES: usize = 32;
/// The `key_len` of a record without a key.
const NO_KEY: u16 = u16::MAX;
/// The kinds of frames. Zero is none, so that zeroed bytes are no frame.
const RECORD: u8 = 1;
const FILE_START: u8 = 128;
const PRODUCER: u8 = 129;
const TRAILER: u8 = 130;
const FIRST_SKIPPABLE: u8 = 128;
/// In the byte of flags.
const FIRST_OF_COMMIT: u8 = 1;
const HAS_TRAILER: u8 = 2;
/// In the word that holds a body's length.
const DELETION: u32 = 1 << 31;
const BATCH: u32 = 1 << 30;
/// Only in an append.
const HAS_ATTRIBUTES: u32 = 1 << 29;

/// What a frame's body holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Record,
    /// Opens a file.
    FileStart,
    /// Names the producer of the records that follow.
    Producer,
    /// Has the attributes of the record before it, and the latest of their timestamps as its time. The two frames are
    /// stored and handed out together or not at all.
    Trailer,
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
            Self::Trailer => TRAILER,
            Self::Other(byte) => byte,
        }
    }

    #[inline]
    fn of(byte: u8) -> Self {
        match byte {
            RECORD => Self::Record,
            FILE_START => Self::FileStart,
            PRODUCER => Self::Producer,
            TRAILER => Self::Trailer,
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
    pub attributes: Attributes<'a>,
}

#[derive(Clone, Copy, Debug)]
struct Shape {
    len: usize,
    key_len: Option<usize>,
    form: Form,
}

impl Shape {
    #[inline]
    fn new(word: u32, second: u16) -> Result<Self, Malformed> {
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
        Body { key: self.key_len.map(|_| key), value, form: self.form, attributes: Attributes::default() }
    }
}

impl<'a> Body<'a> {
    pub fn value(value: &'a [u8]) -> Self {
        Self { key: None, value, form: Form::Value, attributes: Attributes::default() }
    }

    /// Without a value it deletes the key.
    pub fn keyed(key: &'a [u8], value: Option<&'a [u8]>) -> Self {
        Self {
            key: Some(key),
            value: value.unwrap_or_default(),
            form: value.map_or(Form::Deletion, |_| Form::Value),
            attributes: Attributes::default(),
        }
    }

    /// What counts toward the limit of a record.
    pub fn bytes(&self) -> usize {
        self.key_and_value_bytes() + self.attributes.bytes()
    }

    fn key_and_value_bytes(&self) -> usize {
        self.key.unwrap_or_default().len() + self.value.len()
    }

    /// What it takes in a shard.
    pub fn framed_bytes(&self) -> usize {
        self.bytes() + if self.attributes.is_empty() { HEADER_BYTES } else { 2 * HEADER_BYTES }
    }

    pub fn records(&self) -> u64 {
        self.form.records()
    }

    fn put_shape(&self, flags: u32, out: &mut impl BufMut) {
        let key_len = self.key.map_or(NO_KEY, |key| key.len() as u16);
        let (flag, second) = match self.form {
            Form::Value => (0, key_len),
            Form::Deletion => (DELETION, key_len),
            Form::Batch(records) => (BATCH, records),
        };
        out.put_u32_le(flags | flag | self.key_and_value_bytes() as u32);
        out.put_u16_le(second);
    }

    /// Adds the record to an append.
    pub fn put(&self, out: &mut impl BufMut) {
        self.put_shape(if self.attributes.is_empty() { 0 } else { HAS_ATTRIBUTES }, out);
        out.put_slice(self.key.unwrap_or_default());
        out.put_slice(self.value);
        if !self.attributes.is_empty() {
            out.put_u32_le(self.attributes.bytes() as u32);
            out.put_slice(self.attributes.0);
        }
    }

    /// Takes the next record of an append.
    pub fn get(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        let word = bytes.try_get_u32_le()?;
        let shape = Shape::new(word & !HAS_ATTRIBUTES, bytes.try_get_u16_le()?)?;
        let mut body = shape.split(bytes.split_off(..shape.len).ok_or(Malformed)?);
        if word & HAS_ATTRIBUTES != 0 {
            let len = bytes.try_get_u32_le()? as usize;
            body.attributes = Attributes(bytes.split_off(..len).ok_or(Malformed)?);
            match body.form {
                _ if body.bytes() > MAX_RECORD_BYTES => return Err(Malformed),
                Form::Batch(_) => _ = body.attributes.rest().ok_or(Malformed)?,
                Form::Value | Form::Deletion => body.attributes.check()?,
            }
        }
        Ok(body)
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

/// Appends the frame that will lie at `at` in its shard, and its trailer if it has attributes.
pub fn put(out: &mut Vec<u8>, at: Offset, stamp: Stamp, body: Body<'_>) {
    let begin = out.len();
    put_unchecked(out, stamp, body);
    let (frame, trailer) = out[begin..].split_at_mut(HEADER_BYTES + body.key_and_value_bytes());
    add_checksums(at, frame);
    if !trailer.is_empty() {
        add_checksums(at + frame.len(), trailer);
    }
}

fn add_checksums(at: Offset, frame: &mut [u8]) {
    let (header, body) = frame.split_at_mut(HEADER_BYTES);
    header[HEADER_BYTES - 8..][..4].copy_from_slice(&crate::checksum::of(body).to_le_bytes());
    let checksum = header_checksum(at, &header[..HEADER_BYTES - 4]);
    header[HEADER_BYTES - 4..].copy_from_slice(&checksum.to_le_bytes());
}

/// Appends a frame without checksums, which only [`Header::parse_again`] takes.
pub(crate) fn put_unchecked(out: &mut Vec<u8>, stamp: Stamp, body: Body<'_>) {
    let has_trailer = !body.attributes.is_empty();
    body.put_shape(0, out);
    out.put_u8(stamp.kind.byte());
    out.put_u8((u8::from(stamp.first_of_commit) * FIRST_OF_COMMIT) | (u8::from(has_trailer) * HAS_TRAILER));
    [stamp.sequence.0, stamp.time.0, 0].into_iter().for_each(|word| out.put_u64_le(word));
    out.put_slice(body.key.unwrap_or_default());
    out.put_slice(body.value);
    if has_trailer {
        let trailer = Stamp {
            kind: Kind::Trailer,
            first_of_commit: false,
            sequence: stamp.sequence + body.records(),
            time: body.attributes.latest_timestamp(stamp.time),
        };
        put_unchecked(out, trailer, Body::value(body.attributes.0));
    }
}

/// The whole frames at the start of `bytes`, which have been checked already. A trailer is part of its record.
pub fn checked(mut bytes: &[u8]) -> impl Iterator<Item = (Stamp, Body<'_>)> {
    std::iter::from_fn(move || {
        let header = Header::parse_again(bytes.first_chunk()?).ok()?;
        let frames = bytes.split_off(..header.bytes_with_trailer(bytes)?)?;
        Some((header.stamp, header.body_with_attributes(frames)))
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
    /// The next frame is this one's trailer.
    pub has_trailer: bool,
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
        let shape = Shape::new(bytes.get_u32_le(), bytes.get_u16_le())?;
        let kind @ 1.. = bytes.get_u8() else { return Err(Malformed) };
        let flags = bytes.get_u8();
        let stamp = Stamp {
            kind: Kind::of(kind),
            first_of_commit: flags & FIRST_OF_COMMIT != 0,
            sequence: Sequence(bytes.get_u64_le()),
            time: Time(bytes.get_u64_le()),
        };
        Ok(Self { stamp, has_trailer: flags & HAS_TRAILER != 0, shape, body_checksum: bytes.get_u32_le() })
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

    /// The header of its trailer, in checked `frames` that begin with this header.
    #[inline]
    fn trailer(&self, frames: &[u8]) -> Option<Self> {
        let raw = frames.get(self.frame_bytes()..).filter(|_| self.has_trailer)?.first_chunk()?;
        Self::parse_again(raw).ok().filter(|next| next.stamp.kind == Kind::Trailer)
    }

    /// The length of the frame and its trailer, if checked `frames` have all of both.
    #[inline]
    pub fn bytes_with_trailer(&self, frames: &[u8]) -> Option<usize> {
        let len = self.frame_bytes() + self.trailer(frames).map_or(0, |trailer| trailer.frame_bytes());
        (len <= frames.len()).then_some(len)
    }

    /// As `body`, for checked `frames` that have the trailer too.
    #[inline]
    pub fn body_with_attributes<'a>(&self, frames: &'a [u8]) -> Body<'a> {
        let attributes =
            self.trailer(frames).map(|trailer| trailer.body(&frames[self.frame_bytes()..]).value);
        Body { attributes: Attributes(attributes.unwrap_or_default()), ..self.body(frames) }
    }

    /// Looks for the trailer in `frames`, which begin with this header, are long enough for its frame, and lie at `at`.
    #[inline]
    pub fn find_trailer(&self, at: Offset, frames: &[u8]) -> Trailer {
        if !self.has_trailer {
            return Trailer::None;
        }
        let rest = &frames[self.frame_bytes()..];
        let Some(raw) = rest.first_chunk() else { return Trailer::Incomplete };
        match Self::parse(at + self.frame_bytes(), raw) {
            Ok(next) if next.stamp.sequence != self.next_sequence() => Trailer::Damaged,
            // A node of a release without trailers has recovered the shard after a crash.
            Ok(next) if next.stamp.kind != Kind::Trailer => Trailer::None,
            Ok(next) if next.frame_bytes() > rest.len() => Trailer::Incomplete,
            Ok(next) if next.verifies(rest) => Trailer::Sound { bytes: next.frame_bytes() },
            Ok(_) | Err(Malformed) => Trailer::Damaged,
        }
    }

    /// What the frame adds to the latest timestamp of the shard's records. A record that has none of its own counts
    /// with the source's time.
    pub fn latest_timestamp(&self) -> Time {
        match self.stamp.kind {
            Kind::Record if !self.has_trailer => self.stamp.time,
            Kind::Trailer => self.stamp.time,
            _ => Time(0),
        }
    }
}

/// What follows a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trailer {
    None,
    Incomplete,
    Damaged,
    Sound { bytes: usize },
}

#[cfg(test)]
mod tests {
    use super::*;

    const STAMP: Stamp =
        Stamp { kind: Kind::Record, first_of_commit: true, sequence: Sequence(7), time: Time(9) };
    const BODY: Body<'static> =
        Body { key: Some(b"k"), value: b"value", form: Form::Value, attributes: Attributes(&[]) };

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
    fn attributes_lie_in_a_trailer_that_is_checked_and_that_an_earlier_reader_skips() {
        let mut attributes = Vec::new();
        Attributes::put_start(&mut attributes, Some(Time(5)), true);
        Attributes::put_header(&mut attributes, "name", Some(b"value"));
        let body = Body { attributes: Attributes::new(&attributes), ..BODY };
        let mut append = Vec::new();
        body.put(&mut append);
        assert_eq!(Body::get(&mut &append[..]), Ok(body));

        let mut frames = Vec::new();
        put(&mut frames, Offset(100), STAMP, body);
        assert_eq!(frames.len(), body.framed_bytes());
        assert!(checked(&frames).eq([(STAMP, body)]));
        assert_eq!(read(Offset(100), &frames), Some((STAMP, BODY)));
        let len = BODY.framed_bytes();
        let (trailer, _) = read(Offset(100) + len, &frames[len..]).unwrap();
        assert!(trailer.kind.is_skippable() && (trailer.sequence, trailer.time) == (Sequence(8), Time(5)));

        let header = Header::parse(Offset(100), frames.first_chunk().unwrap()).unwrap();
        assert_eq!(header.find_trailer(Offset(100), &frames), Trailer::Sound { bytes: frames.len() - len });
        for at in len..frames.len() {
            assert_eq!(header.find_trailer(Offset(100), &frames[..at]), Trailer::Incomplete);
            let mut damaged = frames.clone();
            damaged[at] ^= 1;
            assert_eq!(header.find_trailer(Offset(100), &damaged), Trailer::Damaged);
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
