//! Delays in microseconds, by the second in which their records were due.

use super::Pace;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};
use std::ops::Range;

pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(3_600_000_000, 2).expect("the bounds are valid")
}

pub fn p99_ms(delays: &Histogram<u64>) -> f64 {
    delays.value_at_quantile(0.99) as f64 / 1e3
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Second {
    #[serde(with = "counts")]
    pub delays: Histogram<u64>,
    /// These two count by the second in which they happened.
    pub delivered: u64,
    pub fallbacks: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Timeline {
    pub pace: Pace,
    pub seconds: Vec<Second>,
}

impl Timeline {
    pub fn new(pace: Pace) -> Self {
        Self {
            pace,
            seconds: vec![
                Second { delays: histogram(), delivered: 0, fallbacks: 0 };
                pace.seconds as usize + 1
            ],
        }
    }

    /// The last stands for all that comes after the load.
    #[inline]
    pub fn at(&mut self, time: u64) -> &mut Second {
        &mut self.seconds
            [(time.saturating_sub(self.pace.begin) / 1_000_000_000).min(self.pace.seconds) as usize]
    }

    #[inline]
    pub fn record(&mut self, due: u64, now: u64) {
        self.at(due).delays.saturating_record(now.saturating_sub(due) / 1000);
    }

    pub fn add(&mut self, other: &Self) {
        for (ours, theirs) in self.seconds.iter_mut().zip(&other.seconds) {
            ours.delays += &theirs.delays;
            (ours.delivered, ours.fallbacks) =
                (ours.delivered + theirs.delivered, ours.fallbacks + theirs.fallbacks);
        }
    }

    pub fn delays(&self, seconds: Range<u64>) -> Histogram<u64> {
        seconds
            .map(|second| &self.seconds[second as usize].delays)
            .fold(histogram(), |all, delays| all + delays)
    }
}

/// A histogram as its values and their counts.
mod counts {
    use super::*;

    pub fn serialize<S: serde::Serializer>(delays: &Histogram<u64>, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(delays.iter_recorded().map(|step| (step.value_iterated_to(), step.count_at_value())))
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Histogram<u64>, D::Error> {
        let mut delays = histogram();
        Vec::deserialize(input)?
            .into_iter()
            .for_each(|(value, count)| delays.saturating_record_n(value, count));
        Ok(delays)
    }
}
