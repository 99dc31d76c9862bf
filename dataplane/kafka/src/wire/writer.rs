//! Writing a response. Records are not copied into it.

use super::varint;
use crate::code::Code;
use bytes::{BufMut, Bytes, BytesMut};
use tailcast_proto::StreamId;

/// Shorter runs of records are cheaper to copy than to send apart.
const LEAST_SHARED_BYTES: usize = 8 << 10;
const LENGTH_BYTES: usize = 4;

/// Bytes in several pieces.
#[derive(Debug, Default)]
pub struct Segments(pub Vec<Bytes>);

impl Segments {
    pub fn bytes(&self) -> usize {
        self.0.iter().map(Bytes::len).sum()
    }
}

pub struct Writer {
    /// It begins with room for the length.
    first: Option<BytesMut>,
    middle: Vec<Bytes>,
    last: BytesMut,
    version: i16,
    is_flexible: bool,
}

pub trait Put {
    fn put(&self, writer: &mut Writer);
}

impl Writer {
    pub fn new(version: i16, is_flexible: bool) -> Self {
        let mut last = BytesMut::with_capacity(256);
        last.put_bytes(0, LENGTH_BYTES);
        Self { first: None, middle: Vec::new(), last, version, is_flexible }
    }

    pub fn version(&self) -> i16 {
        self.version
    }

    pub fn put_no_tagged_fields(&mut self) {
        if self.is_flexible {
            self.last.put_u8(0);
        }
    }

    /// `None` for null.
    fn put_length(&mut self, len: Option<usize>, fixed_bytes: usize) {
        match self.is_flexible {
            true => varint::put_unsigned(&mut self.last, len.map_or(0, |len| len as u64 + 1)),
            false => self.last.put_int(len.map_or(-1, |len| len as i64), fixed_bytes),
        }
    }

    fn share(&mut self, bytes: &Bytes) {
        if bytes.len() < LEAST_SHARED_BYTES {
            return self.last.put_slice(bytes);
        }
        let before = self.last.split();
        match self.first {
            None => self.first = Some(before),
            Some(_) if before.is_empty() => {}
            Some(_) => self.middle.push(before.freeze()),
        }
        self.middle.push(bytes.clone());
    }

    /// The response, with its length before it.
    pub fn finish(mut self) -> Segments {
        let mut first = self.first.take().unwrap_or_else(|| self.last.split());
        self.middle.push(self.last.freeze());
        let len = first.len() - LENGTH_BYTES + self.middle.iter().map(Bytes::len).sum::<usize>();
        first[..LENGTH_BYTES].copy_from_slice(&(len as u32).to_be_bytes());
        self.middle.insert(0, first.freeze());
        Segments(self.middle)
    }
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Put for $type {
            fn put(&self, writer: &mut Writer) {
                writer.last.put_slice(&self.to_be_bytes());
            }
        }
    )*};
}

numbers!(i8, i16, i32, i64);

impl Put for bool {
    fn put(&self, writer: &mut Writer) {
        i8::from(*self).put(writer);
    }
}

impl Put for Code {
    fn put(&self, writer: &mut Writer) {
        self.0.put(writer);
    }
}

impl Put for Option<StreamId> {
    fn put(&self, writer: &mut Writer) {
        writer.last.put_u128(self.map_or(0, |id| id.0));
    }
}

impl Put for String {
    fn put(&self, writer: &mut Writer) {
        let text = &self[..self.floor_char_boundary(i16::MAX as usize)];
        writer.put_length(Some(text.len()), size_of::<i16>());
        writer.last.put_slice(text.as_bytes());
    }
}

impl Put for Option<String> {
    fn put(&self, writer: &mut Writer) {
        match self {
            Some(text) => text.put(writer),
            None => writer.put_length(None, size_of::<i16>()),
        }
    }
}

impl Put for Bytes {
    fn put(&self, writer: &mut Writer) {
        writer.put_length(Some(self.len()), size_of::<i32>());
        writer.share(self);
    }
}

impl Put for Segments {
    fn put(&self, writer: &mut Writer) {
        writer.put_length(Some(self.bytes()), size_of::<i32>());
        self.0.iter().for_each(|bytes| writer.share(bytes));
    }
}

impl<T: Put> Put for Vec<T> {
    fn put(&self, writer: &mut Writer) {
        writer.put_length(Some(self.len()), size_of::<i32>());
        self.iter().for_each(|element| element.put(writer));
    }
}
