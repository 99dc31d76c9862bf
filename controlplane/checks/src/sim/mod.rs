//! Whole deployments in one thread, on a simulated clock, network and disk. A seed decides everything.
//!
//! The loops, QUIC, recovery, placement, the rules of scheduling, takeover and promotion, and the planner are the production
//! code. What the control plane says over gossip and HTTP is handed over directly, late and out of date. Producers and
//! consumers are the simulator's own, on the real wire messages.
//!
//! Faults strike for some seconds and then end, and an operator settles what is left for one to settle. Everything must then be delivered and stored everywhere, and still be
//! there after a last power cut.

mod backup;
mod channel;
mod clients;
mod consumer;
mod control;
mod disk;
mod event;
mod faults;
mod history;
mod network;
mod node;
mod operator;
mod producer;
mod recovery;
mod settings;
mod shape;
mod simulation;
mod tally;
mod trees;
mod verdict;
mod world;

pub use settings::Commits;
pub use shape::Size;
pub use tally::Tally;

use anyhow::{Context, Result, anyhow};
use fastrand::Rng;
use std::panic;

/// An error says how to replay it.
pub fn run(seed: u64, size: Size, commits: Commits, trace: bool) -> Result<Tally> {
    let running = || {
        let mut rng = Rng::with_seed(seed);
        simulation::Simulation::new(&size.shape(&mut rng), commits, seed, rng, trace)?.run()
    };
    let flags = format!("--size {size:?} --commits {commits:?}").to_lowercase();
    panic::catch_unwind(running)
        .unwrap_or_else(|_| Err(anyhow!("it panicked")))
        .with_context(|| format!("`scripts/check simulate {flags} --first {seed} --seeds 1 --trace` fails"))
}
