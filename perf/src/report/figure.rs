//! One comparison: each contender's rounds, and what Tailcast aims at. They take turns, so that a noisy machine treats
//! all alike, and a ratio is taken within each round.

use serde::{Deserialize, Serialize};
use std::fmt;

pub const OURS: &str = "Tailcast";

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Aim {
    AtLeast(f64),
    AtMost(f64),
}

impl Aim {
    /// For ten times the work, with a fifth more for noise.
    pub const LINEAR: Self = Self::AtMost(12.0);
}

impl fmt::Display for Aim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(ratio) => write!(f, "{ratio} or more"),
            Self::AtMost(ratio) => write!(f, "{ratio} or less"),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Series {
    pub name: String,
    pub values: Vec<f64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Target {
    /// The best of these counts.
    pub against: Vec<String>,
    pub aim: Aim,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Figure {
    pub name: String,
    pub title: String,
    pub unit: String,
    pub method: String,
    /// The first is the one that is judged.
    pub contenders: Vec<Series>,
    pub targets: Vec<Target>,
    /// Other figures of its rounds.
    pub notes: Vec<Series>,
    pub faults: Vec<String>,
    /// One line for each round in which the hypervisor took too much.
    pub disturbed_rounds: Vec<String>,
    /// Each contender's p99 in milliseconds for each second of its last round.
    pub timelines: Vec<Series>,
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

/// Three significant digits.
pub fn digits(value: f64) -> String {
    let decimals = if value.fract() == 0.0 { 0.0 } else { 2.0 - value.abs().log10().floor() };
    format!("{value:.*}", decimals.clamp(0.0, 4.0) as usize)
}

impl Series {
    pub fn median(&self) -> f64 {
        median(self.values.iter().copied())
    }

    pub fn range(&self) -> (f64, f64) {
        self.values
            .iter()
            .fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(*value), high.max(*value)))
    }
}

/// The median, and the range if there is one.
impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&digits(self.median()))?;
        let (low, high) = self.range();
        if low < high { write!(f, " ({} to {})", digits(low), digits(high)) } else { Ok(()) }
    }
}

fn series<'a>(all: &'a mut Vec<Series>, name: &str) -> &'a mut Vec<f64> {
    let at = all.iter().position(|series| series.name == name).unwrap_or(all.len());
    all.extend((at == all.len()).then(|| Series { name: name.into(), values: Vec::new() }));
    &mut all[at].values
}

impl Figure {
    pub fn new(name: &str, title: &str, unit: &str, method: &str) -> Self {
        let [name, title, unit, method] = [name, title, unit, method].map(String::from);
        Self {
            name,
            title,
            unit,
            method,
            contenders: Vec::new(),
            targets: Vec::new(),
            notes: Vec::new(),
            faults: Vec::new(),
            disturbed_rounds: Vec::new(),
            timelines: Vec::new(),
        }
    }

    /// For the ratio of the first contender to the best of those named.
    pub fn aim(mut self, against: &[&str], aim: Aim) -> Self {
        self.targets.push(Target { against: against.iter().map(|name| (*name).into()).collect(), aim });
        self
    }

    pub fn push(&mut self, contender: &str, value: f64) {
        series(&mut self.contenders, contender).push(value);
    }

    pub fn note(&mut self, what: &str, value: f64) {
        series(&mut self.notes, what).push(value);
    }

    pub fn mark_round(&mut self, stolen_percent: f64, is_repeated: bool) {
        let fate = if is_repeated { "was repeated" } else { "counts" };
        self.disturbed_rounds
            .push(format!("A round in which the hypervisor took {stolen_percent:.0}% {fate}"));
    }

    pub fn draw(&mut self, contender: &str, by_second: Vec<f64>) {
        *series(&mut self.timelines, contender) = by_second;
    }

    pub fn require(&mut self, holds: bool, fault: &str) {
        if !holds && !self.faults.iter().any(|known| known == fault) {
            self.faults.push(fault.into());
        }
    }

    /// The ratio of each round, named for the best rival, and whether the median meets the target.
    pub fn judge(&self, target: &Target) -> (Series, bool) {
        let rivals = self.contenders.iter().skip(1).filter(|series| target.against.contains(&series.name));
        let merit = |series: &Series| {
            if matches!(target.aim, Aim::AtLeast(_)) { series.median() } else { -series.median() }
        };
        let Some((best, ours)) =
            rivals.max_by(|a, b| merit(a).total_cmp(&merit(b))).zip(self.contenders.first())
        else {
            return (Series { name: "nothing".into(), values: Vec::new() }, false);
        };
        let ratios = Series {
            name: best.name.clone(),
            values: ours.values.iter().zip(&best.values).map(|(ours, theirs)| ours / theirs).collect(),
        };
        let is_met = match target.aim {
            Aim::AtLeast(least) => ratios.median() >= least,
            Aim::AtMost(most) => ratios.median() <= most,
        };
        (ratios, is_met && self.faults.is_empty())
    }

    /// One line for each contender, note, target and fault.
    pub fn lines(&self) -> Vec<String> {
        let contenders =
            self.contenders.iter().map(|series| format!("{}: {series} {}", series.name, self.unit));
        let notes = self.notes.iter().map(|series| format!("{series} {}", series.name));
        let targets = self.targets.iter().map(|target| {
            let (ratios, is_met) = self.judge(target);
            format!(
                "Against {}: {ratios}, for a target of {}: {}",
                ratios.name,
                target.aim,
                if is_met { "met" } else { "MISSED" }
            )
        });
        contenders
            .chain(notes)
            .chain(self.disturbed_rounds.iter().cloned())
            .chain(targets)
            .chain(self.faults.iter().map(|fault| format!("FAULT: {fault}")))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_rival_counts_and_a_fault_misses_the_target() {
        let verdict = |aim, holds| {
            let mut figure = Figure::new("", "", "", "").aim(&["low", "high"], aim);
            [(OURS, 4.0), ("low", 2.0), ("high", 8.0), ("other", 100.0)]
                .into_iter()
                .for_each(|(name, value)| figure.push(name, value));
            figure.require(holds, "fault");
            let (ratios, is_met) = figure.judge(&figure.targets[0]);
            (ratios.median(), is_met)
        };
        assert_eq!(
            [verdict(Aim::AtLeast(0.5), true), verdict(Aim::AtLeast(1.0), true)],
            [(0.5, true), (0.5, false)]
        );
        assert_eq!(
            [verdict(Aim::AtMost(1.0), true), verdict(Aim::AtMost(2.0), false)],
            [(2.0, false), (2.0, false)]
        );
    }
}
