//! The rounds of a comparison. One in which the hypervisor took too much is repeated.

use super::Figure;
use crate::usage::stolen_ticks;

const MOST_STOLEN_PERCENT: f64 = 5.0;

pub struct Rounds {
    left: u64,
    /// On a machine that is always that busy, the run must still end.
    repeats_left: u64,
    /// The machine's ticks and the figures, as they were when the running round began.
    before: Option<([u64; 2], Vec<Figure>)>,
}

impl Rounds {
    pub fn new(count: u64) -> Self {
        Self { left: count, repeats_left: (count / 3).max(u64::from(count > 1)), before: None }
    }

    /// Whether to run another. `figures` are all that a round adds to.
    pub fn next<'a>(&mut self, figures: impl IntoIterator<Item = &'a mut Figure>) -> bool {
        self.next_at(stolen_ticks(), figures.into_iter().collect())
    }

    fn next_at(&mut self, ticks: [u64; 2], mut figures: Vec<&mut Figure>) -> bool {
        if let Some((before, earlier)) = self.before.take() {
            let percent = 100.0 * (ticks[0] - before[0]) as f64 / (ticks[1] - before[1]).max(1) as f64;
            let is_repeated = percent > MOST_STOLEN_PERCENT && self.repeats_left > 0;
            *if is_repeated { &mut self.repeats_left } else { &mut self.left } -= 1;
            for (figure, earlier) in figures.iter_mut().zip(earlier).filter(|_| percent > MOST_STOLEN_PERCENT)
            {
                if is_repeated {
                    **figure = earlier;
                }
                figure.mark_round(percent, is_repeated);
            }
        }
        self.before = Some((ticks, figures.into_iter().map(|figure| figure.clone()).collect()));
        self.left > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disturbed_round_is_marked_and_repeated_while_repeats_are_left() {
        let mut figure = Figure::new("", "", "", "");
        let mut rounds = Rounds::new(2);
        let mut ticks = [0, 0];
        let mut stolen = [5, 6, 7].into_iter();
        while rounds.next_at(ticks, vec![&mut figure]) {
            let stolen = stolen.next().unwrap();
            figure.push("a", stolen as f64);
            ticks = [ticks[0] + stolen, ticks[1] + 100];
        }
        assert_eq!(figure.contenders[0].values, [5.0, 7.0]);
        let marks = Vec::from_iter(figure.lines().into_iter().filter(|line| line.contains("hypervisor")));
        assert!(marks[0].contains("6%") && marks[0].ends_with("repeated") && marks[1].ends_with("counts"));
    }
}
