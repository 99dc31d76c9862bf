//! What must hold for any bytes from a peer or a disk. Each module has a `check`, which panics if it does not, and
//! `samples` of good input. Seeded tests feed it mutations of those, and ../fuzz has a fuzzer for each.
//!
//! The checks put checksums right, so that mutations reach the code behind them.

pub mod ethernet;
mod fixtures;
pub mod kept;
mod sealed;
pub mod shard;
pub mod typed;
pub mod wire;

pub use tailcast_kafka::fuzz as kafka;

use fastrand::Rng;

/// Each sample, and then `count` with a few bytes changed, cut, repeated or spliced. They are the same in every run.
pub fn mutations(samples: &[Vec<u8>], count: usize) -> impl Iterator<Item = Vec<u8>> {
    let mut rng = Rng::with_seed(1);
    let mutation = move || {
        let mut bytes = samples[rng.usize(..samples.len())].clone();
        for _ in 0..rng.usize(1..=4) {
            let at = rng.usize(..=bytes.len());
            let other = &samples[rng.usize(..samples.len())];
            let span = at..bytes.len().min(at + rng.usize(..=8));
            let len = [1, 2, 4, 8][rng.usize(..4)];
            match rng.u8(..6) {
                0 => bytes.truncate(at),
                1 => drop(bytes.splice(span, other[rng.usize(..=other.len())..].iter().copied().take(32))),
                2 => bytes.iter_mut().skip(at).take(len).for_each(|byte| *byte = 0xff),
                3 => bytes.iter_mut().skip(at).take(len).for_each(|byte| *byte = 0),
                _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << rng.u8(..8)),
            }
        }
        bytes
    };
    samples.iter().cloned().chain(std::iter::repeat_with(mutation).take(count))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wire_formats_read_back_what_they_accept() {
        mutations(&wire::samples(), 200_000).for_each(|bytes| wire::check(&bytes));
    }

    #[test]
    fn no_kafka_request_or_batch_panics_or_gives_a_malformed_append() {
        mutations(&kafka::samples(), 100_000).for_each(|bytes| kafka::check(&bytes));
    }

    #[test]
    fn a_port_answers_no_frame_with_a_larger_one() {
        mutations(&ethernet::samples(), 20_000).for_each(|bytes| ethernet::check(&bytes));
    }

    #[test]
    fn no_checkpoint_certificate_or_index_misleads() {
        mutations(&kept::samples(), 10_000).for_each(|bytes| kept::check(&bytes));
    }

    #[test]
    fn a_recovered_file_recovers_the_same_again() {
        mutations(&shard::samples(), 5000).for_each(|bytes| shard::check(&bytes));
    }
}
