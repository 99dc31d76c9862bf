//! CRC-32C, by the widest instructions that the processor turns out to have.

use crc_fast::{CrcAlgorithm, Digest};

#[inline]
pub fn of(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// The checksum of `bytes` after others whose checksum was `before`.
#[inline]
pub fn append(before: u32, bytes: &[u8]) -> u32 {
    let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!before).into());
    digest.update(bytes);
    digest.finalize() as u32
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_length_and_split_agrees_with_another_implementation() {
        let bytes: Vec<u8> = (0..9000u32).map(|at| (at.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
        for len in 0..bytes.len() - 64 {
            let bytes = &bytes[len % 64..][..len];
            let (first, rest) = bytes.split_at(len / 3);
            assert_eq!([super::of(bytes), super::append(super::of(first), rest)], [crc32c::crc32c(bytes); 2]);
        }
    }
}
