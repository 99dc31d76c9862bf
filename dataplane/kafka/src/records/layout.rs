//! How a batch and its records lie in their bytes.

use crate::wire::varint;
use bytes::{Buf, BufMut};
use tailcast_proto::{Malformed, checksum};

pub const HEADER_BYTES: usize = 61;
/// The length counts the bytes after itself, which begin here.
pub const AFTER_LENGTH: usize = 12;
pub const MAGIC_AT: usize = 16;
pub const MAGIC: u8 = 2;
/// The checksum covers the bytes after itself, which begin here.
pub const AFTER_CHECKSUM: usize = 21;
/// In place of a timestamp, a producer's id and so on.
pub const NONE: i64 = -1;

/// In the attributes.
pub const CODEC_MASK: u16 = 7;
pub const TRANSACTIONAL: u16 = 1 << 4;
pub const CONTROL: u16 = 1 << 5;

#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    pub base_offset: i64,
    pub length: i32,
    pub leader_epoch: i32,
    pub checksum: u32,
    pub attributes: u16,
    pub last_offset_delta: i32,
    pub base_timestamp: i64,
    pub max_timestamp: i64,
    pub producer: i64,
    pub producer_epoch: i16,
    pub base_sequence: i32,
    pub count: i32,
}

impl Header {
    pub fn get(header: &[u8; HEADER_BYTES]) -> Self {
        let mut start = &header[..MAGIC_AT];
        let mut rest = &header[MAGIC_AT + 1..];
        Self {
            base_offset: start.get_i64(),
            length: start.get_i32(),
            leader_epoch: start.get_i32(),
            checksum: rest.get_u32(),
            attributes: rest.get_u16(),
            last_offset_delta: rest.get_i32(),
            base_timestamp: rest.get_i64(),
            max_timestamp: rest.get_i64(),
            producer: rest.get_i64(),
            producer_epoch: rest.get_i16(),
            base_sequence: rest.get_i32(),
            count: rest.get_i32(),
        }
    }

    /// Fills the room at the start of `batch`. The length and the checksum are worked out.
    pub fn put(&self, batch: &mut [u8]) {
        let len = batch.len();
        let mut covered = &mut batch[AFTER_CHECKSUM..HEADER_BYTES];
        covered.put_u16(self.attributes);
        covered.put_i32(self.last_offset_delta);
        covered.put_i64(self.base_timestamp);
        covered.put_i64(self.max_timestamp);
        covered.put_i64(self.producer);
        covered.put_i16(self.producer_epoch);
        covered.put_i32(self.base_sequence);
        covered.put_i32(self.count);
        let checksum = checksum::of(&batch[AFTER_CHECKSUM..]);
        let mut start = &mut batch[..AFTER_CHECKSUM];
        start.put_i64(self.base_offset);
        start.put_u32((len - AFTER_LENGTH) as u32);
        start.put_i32(self.leader_epoch);
        start.put_u8(MAGIC);
        start.put_u32(checksum);
    }
}

/// Takes the next record, and returns the delta of its timestamp and the bytes of its key, value and headers.
#[inline]
pub fn get_record<'a>(records: &mut &'a [u8]) -> Result<(i64, &'a [u8]), Malformed> {
    let mut record = get_bytes(records)?.ok_or(Malformed)?;
    let _attributes = record.try_get_u8()?;
    let timestamp_delta = varint::get(&mut record)?;
    let _offset_delta = varint::get(&mut record)?;
    Ok((timestamp_delta, record))
}

/// `None` for null.
#[inline]
pub fn get_bytes<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Malformed> {
    let len = usize::try_from(varint::get(bytes)?).ok();
    len.map(|len| bytes.split_off(..len).ok_or(Malformed)).transpose()
}

#[inline]
pub fn put_bytes(out: &mut Vec<u8>, bytes: Option<&[u8]>) {
    varint::put(out, bytes.map_or(NONE, |bytes| bytes.len() as i64));
    out.extend_from_slice(bytes.unwrap_or_default());
}

#[inline]
pub fn len_of_bytes(bytes: Option<&[u8]>) -> usize {
    bytes.map_or(1, |bytes| varint::len(bytes.len() as i64) + bytes.len())
}
