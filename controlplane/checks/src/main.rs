//! The long modes of the checks. `scripts/check` builds and runs it.

use anyhow::{Result, ensure};
use clap::Parser;
use std::{
    num::NonZero,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
    thread,
};
use tailcast_checks::{
    model::{self, Cache, Fencing, Paper, Promotion},
    sim::{self, Commits, Size, Tally},
};

#[derive(Parser)]
enum Command {
    /// Explores every model at its full size
    Models,
    /// Runs simulations
    Simulate {
        #[arg(long, default_value_t = 0)]
        first: u64,
        #[arg(long, default_value_t = 10_000)]
        seeds: u64,
        #[arg(long, value_enum, default_value_t = Size::Small)]
        size: Size,
        #[arg(long, value_enum, default_value_t = Commits::Mixed)]
        commits: Commits,
        /// Prints each fault and each change of owner
        #[arg(long)]
        trace: bool,
        /// Prints each seed's digest of its traffic, which a change that only moves code leaves as it is
        #[arg(long)]
        digests: bool,
    },
}

fn models() -> Result<()> {
    for promotion in [1, 2].map(|records| Promotion { records, promotions: 2 }) {
        println!("{promotion:?}: {} distinct states", model::explore(promotion)?);
    }
    for paper in [Paper::new(4, 4, 2), Paper::new(2, 2, 4)] {
        println!("{paper:?}: {} distinct states", model::explore(paper)?);
    }
    let cache = Cache { pieces: 3, faults: 1 };
    let fencing = Fencing { owners: 3, commits: 2 };
    println!("{cache:?}: {} distinct states", model::explore(cache)?);
    println!("{fencing:?}: {} distinct states", model::explore(fencing)?);
    Ok(())
}

fn simulate(first: u64, seeds: u64, size: Size, commits: Commits, trace: bool, digests: bool) -> Result<()> {
    let taken = AtomicU64::new(0);
    let failed = AtomicU64::new(0);
    let total = Mutex::new(Tally::default());
    let work = || {
        let numbers = std::iter::repeat_with(|| taken.fetch_add(1, Ordering::Relaxed));
        for seed in numbers.take_while(|number| *number < seeds).map(|number| first.wrapping_add(number)) {
            match sim::run(seed, size, commits, trace) {
                Ok(tally) => {
                    if digests {
                        println!("seed {seed} digest {:016x}", tally.digest);
                    }
                    total.lock().expect("no thread panics with it").add(&tally);
                }
                Err(error) => {
                    failed.fetch_add(1, Ordering::Relaxed);
                    eprintln!("{error:#}");
                }
            }
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, NonZero::get)).for_each(|_| drop(scope.spawn(work)))
    });
    let failed = failed.into_inner();
    let total = total.into_inner()?;
    total.counts.iter().for_each(|(what, count)| println!("{count:>12} {what}"));
    ensure!(failed == 0, "{failed} of {seeds} seeds failed");
    println!("{seeds} seeds passed");
    Ok(())
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Models => models(),
        Command::Simulate { first, seeds, size, commits, trace, digests } => {
            simulate(first, seeds, size, commits, trace, digests)
        }
    }
}
