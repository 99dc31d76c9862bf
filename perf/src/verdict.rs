//! Rounds of two contenders, taken in turn so that a noisy machine treats both alike.

use anyhow::{Result, ensure};

pub struct Comparison {
    /// Ours and the baseline's, for each round.
    rounds: Vec<(f64, f64)>,
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let values = sorted(values);
    values[values.len() / 2]
}

impl Comparison {
    /// `round` measures both, and returns our rate and the baseline's.
    pub fn of(rounds: usize, round: impl FnMut() -> Result<(f64, f64)>) -> Result<Self> {
        Ok(Self { rounds: std::iter::repeat_with(round).take(rounds).collect::<Result<_>>()? })
    }

    /// Prints the medians and the spread of the ratio, and fails if its median is below `target`.
    pub fn judge(&self, case: &str, unit: &str, baseline: &str, target: f64) -> Result<()> {
        let ratios = sorted(self.rounds.iter().map(|(ours, theirs)| ours / theirs));
        let (ratio, low, high) = (median(ratios.iter().copied()), ratios[0], ratios[ratios.len() - 1]);
        let (ours, theirs) = (
            median(self.rounds.iter().map(|round| round.0)),
            median(self.rounds.iter().map(|round| round.1)),
        );
        println!(
            "  {case:<22} tailcast {ours:>7.2} {unit}   {baseline} {theirs:>7.2} {unit}   ratio {ratio:.2} ({low:.2} to {high:.2}), target {target}"
        );
        ensure!(ratio >= target, "{case}: the ratio {ratio:.2} misses the target of {target}");
        Ok(())
    }
}
