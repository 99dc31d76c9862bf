//! A record says when it was due and which it is. The rest follows from that, so a consumer on any host can check it.

use anyhow::{Result, ensure};
use std::sync::LazyLock;

pub const RECORD_BYTES: usize = 1000;
const MAX_RECORD_BYTES: usize = 10_000;
const HEAD_BYTES: usize = 16;
const VARIANTS: usize = 4093;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..VARIANTS + MAX_RECORD_BYTES).map(|_| rng.u8(..)).collect()
});

/// What the records are cut from.
pub fn noise() -> &'static [u8] {
    &NOISE
}

/// The Gbps of so many records of the usual size in a second.
pub fn gbps(per_second: f64) -> f64 {
    per_second * (RECORD_BYTES * 8) as f64 / 1e9
}

#[inline]
fn rest(id: u64, len: usize) -> &'static [u8] {
    &NOISE[(id.wrapping_mul(977) % VARIANTS as u64) as usize..][..len - HEAD_BYTES]
}

#[inline]
fn id(shard: u32, sequence: u64) -> u64 {
    u64::from(shard) << 48 | sequence
}

/// `due` is in nanoseconds since 1970.
pub fn put(out: &mut Vec<u8>, shard: u32, sequence: u64, due: u64) {
    put_sized(out, RECORD_BYTES, (shard, sequence), due);
}

/// `len` is from 16 to 10,000.
pub fn put_sized(out: &mut Vec<u8>, len: usize, (shard, sequence): (u32, u64), due: u64) {
    out.extend([due, id(shard, sequence)].map(u64::to_le_bytes).as_flattened());
    out.extend(rest(id(shard, sequence), len));
}

/// Returns when it was due.
#[inline]
pub fn check(record: &[u8], shard: u32, sequence: u64) -> Result<u64> {
    check_sized(record, RECORD_BYTES, (shard, sequence))
}

#[inline(always)]
pub fn check_sized(record: &[u8], len: usize, (shard, sequence): (u32, u64)) -> Result<u64> {
    let head = record.first_chunk::<HEAD_BYTES>().unwrap_or(&[0; _]).as_chunks().0;
    let id = id(shard, sequence);
    ensure!(
        head[1] == id.to_le_bytes() && record.get(HEAD_BYTES..) == Some(rest(id, len)),
        "record {sequence} of shard {shard} is wrong"
    );
    Ok(u64::from_le_bytes(head[0]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_cut_or_misplaced_record_is_refused() {
        let mut record = Vec::new();
        put(&mut record, 1, 2, 3);
        assert_eq!(check(&record, 1, 2).unwrap(), 3);
        assert!(
            check(&record, 1, 3).is_err()
                && check(&record, 0, 2).is_err()
                && check(&record[..999], 1, 2).is_err()
        );
        record[999] ^= 1;
        assert!(check(&record, 1, 2).is_err());
    }
}
