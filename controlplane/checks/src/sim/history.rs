//! What producers were told and what consumers saw of one shard, and whether the two agree.

use crate::shard_files::records;
use anyhow::{Result, ensure};
use fastrand::Rng;
use std::collections::BTreeMap;

#[derive(Default)]
pub struct History {
    /// The bytes that anyone has seen, in any cluster.
    pub seen: Vec<u8>,
    /// The producer and the number of each sequence.
    acknowledged: BTreeMap<u64, (u64, u64)>,
}

/// Mostly short, sometimes of many chunks, and sometimes zeros like a sector that was never written.
pub fn value(producer: u64, number: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(producer ^ number << 32);
    let longest = if rng.u8(..50) == 0 { 100_000 } else { [10, 300, 300, 6000][rng.usize(..4)] };
    let mut bytes = vec![0; rng.usize(..longest)];
    if rng.u8(..10) > 0 {
        rng.fill(&mut bytes);
    }
    [&producer.to_le_bytes()[..], &number.to_le_bytes(), &bytes].concat()
}

impl History {
    /// Consumers read from the start, so `at` is never past what has been seen.
    pub fn see(&mut self, at: usize, bytes: &[u8]) -> Result<()> {
        let (old, new) = bytes.split_at(bytes.len().min(self.seen.len() - at));
        ensure!(
            self.seen[at..].starts_with(old),
            "violated: the bytes from {at} on have changed since they were seen"
        );
        self.seen.extend(new);
        Ok(())
    }

    pub fn acknowledge(&mut self, sequence: u64, producer: u64, number: u64) -> Result<()> {
        let earlier = self.acknowledged.insert(sequence, (producer, number));
        ensure!(earlier.is_none(), "violated: sequence {sequence} was acknowledged for two records");
        Ok(())
    }

    /// Once every record is acknowledged: whether all have been seen, each once, in order and where it was said to be.
    pub fn is_complete(&self) -> Result<bool> {
        let (values, mut next) = (records(&self.seen), BTreeMap::<u64, u64>::new());
        for (sequence, got) in (0..).zip(&values) {
            let told = self.acknowledged.get(&sequence).filter(|(producer, number)| {
                next.insert(*producer, number + 1).unwrap_or(0) == *number
                    && value(*producer, *number) == **got
            });
            ensure!(
                told.is_some(),
                "violated: record {sequence} is not the one that was acknowledged, or is out of order"
            );
        }
        Ok(values.len() == self.acknowledged.len())
    }
}

impl std::fmt::Display for History {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (acknowledged, seen) = (self.acknowledged.len(), records(&self.seen).len());
        write!(f, "{acknowledged} records acknowledged and {seen} seen, in {} bytes", self.seen.len())
    }
}
