//! A histogram with the fixed buckets that Prometheus needs, small enough to keep for every stream.

use std::{iter::Sum, time::Duration};

/// In microseconds.
const BOUNDS: [u64; 20] = [
    50,
    100,
    200,
    500,
    1000,
    2000,
    5000,
    10_000,
    20_000,
    50_000,
    100_000,
    200_000,
    500_000,
    1_000_000,
    2_000_000,
    5_000_000,
    10_000_000,
    30_000_000,
    60_000_000,
    600_000_000,
];

#[derive(Clone, Copy, Debug, Default)]
pub struct Delays {
    /// The last is for all that exceeds the bounds.
    counts: [u64; BOUNDS.len() + 1],
    pub sum: Duration,
}

impl Delays {
    pub fn record(&mut self, delay: Duration) {
        self.counts[BOUNDS.partition_point(|bound| Duration::from_micros(*bound) < delay)] += 1;
        self.sum = self.sum.saturating_add(delay);
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn plus(self, other: Self) -> Self {
        let counts = std::array::from_fn(|at| self.counts[at] + other.counts[at]);
        Self { counts, sum: self.sum.saturating_add(other.sum) }
    }

    pub fn since(self, earlier: Self) -> Self {
        let counts = std::array::from_fn(|at| self.counts[at].saturating_sub(earlier.counts[at]));
        Self { counts, sum: self.sum.saturating_sub(earlier.sum) }
    }

    /// Each bound in seconds, and the number of delays up to it.
    pub fn cumulative(&self) -> impl Iterator<Item = (f64, u64)> {
        BOUNDS.into_iter().zip(self.counts).scan(0, |total, (bound, count)| {
            *total += count;
            Some((bound as f64 / 1e6, *total))
        })
    }

    /// In seconds, interpolated within its bucket as Prometheus does. `None` without a delay.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let (rank, mut below) = (share * self.count() as f64, (0.0, 0));
        for (bound, count) in self.cumulative() {
            if count as f64 >= rank && count > below.1 {
                return Some(
                    below.0 + (bound - below.0) * (rank - below.1 as f64) / (count - below.1) as f64,
                );
            }
            below = (bound, count);
        }
        (self.count() > 0).then_some(below.0)
    }
}

impl Sum for Delays {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), Self::plus)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_lies_in_the_bucket_of_its_delay() {
        let mut delays = Delays::default();
        assert_eq!(delays.quantile(0.5), None);
        (0..98).for_each(|_| delays.record(Duration::from_millis(1)));
        let earlier = delays;
        [Duration::from_millis(70), Duration::MAX].into_iter().for_each(|delay| delays.record(delay));
        let [p50, p99, all] = [0.5, 0.99, 1.0].map(|share| delays.quantile(share).unwrap());
        assert!((0.0005..=0.001).contains(&p50) && (0.05..=0.1).contains(&p99) && all == 600.0);
        assert_eq!(delays.since(earlier).count(), 2);
    }
}
