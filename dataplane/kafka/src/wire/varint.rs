//! Integers of seven bits to a byte, the lowest first. Signed ones are zigzag-coded.

use bytes::{Buf, BufMut};
use tailcast_proto::Malformed;

#[inline]
pub fn get_unsigned(bytes: &mut impl Buf) -> Result<u64, Malformed> {
    let mut value = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = bytes.try_get_u8()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(Malformed)
}

#[inline]
pub fn get(bytes: &mut &[u8]) -> Result<i64, Malformed> {
    get_unsigned(bytes).map(|coded| (coded >> 1) as i64 ^ -((coded & 1) as i64))
}

#[inline]
pub fn put_unsigned(out: &mut impl BufMut, mut value: u64) {
    while value >= 0x80 {
        out.put_u8(value as u8 | 0x80);
        value >>= 7;
    }
    out.put_u8(value as u8);
}

#[inline]
fn zigzag(value: i64) -> u64 {
    ((value << 1) ^ (value >> 63)) as u64
}

#[inline]
pub fn put(out: &mut Vec<u8>, value: i64) {
    put_unsigned(out, zigzag(value));
}

#[inline]
pub fn len(value: i64) -> usize {
    (zigzag(value) | 1).ilog2() as usize / 7 + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_width_reads_back_and_has_the_length_that_was_foretold() {
        for value in (0..64).flat_map(|bit| [1i64 << bit, (1i64 << bit).wrapping_sub(1), -1 << bit]) {
            let mut bytes = Vec::new();
            put(&mut bytes, value);
            assert_eq!((get(&mut &bytes[..]), len(value)), (Ok(value), bytes.len()));
        }
        assert_eq!(get(&mut &[1][..]), Ok(-1));
        assert_eq!(get(&mut &[0x80; 11][..]), Err(Malformed));
    }
}
