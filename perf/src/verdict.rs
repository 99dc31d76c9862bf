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

    /// Prints each median with its range, and fails if the median ratio is below `target`.
    pub fn judge(&self, case: &str, unit: &str, baseline: &str, target: f64) -> Result<()> {
        let line = |name: &str, digits: usize, pick: fn(&(f64, f64)) -> f64, tail: &str| {
            let values = sorted(self.rounds.iter().map(pick));
            let (low, middle, high) = (values[0], median(values.iter().copied()), values[values.len() - 1]);
            println!("    {name:<9}{middle:>7.digits$} ({low:.digits$} to {high:.digits$}) {tail}");
            middle
        };
        println!("  {case}");
        line("tailcast", 0, |round| round.0, unit);
        line(baseline, 0, |round| round.1, unit);
        let ratio = line("ratio", 2, |round| round.0 / round.1, &format!("for a target of {target}"));
        ensure!(ratio >= target, "{case}: the ratio {ratio:.2} misses the target of {target}");
        Ok(())
    }
}
