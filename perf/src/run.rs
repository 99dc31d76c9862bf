//! What every benchmark of a run is told: where its figures go, and how long to measure.

use crate::usage;
use clap::{Args, ValueEnum};
use std::path::PathBuf;

#[derive(Args)]
pub struct Run {
    /// The directory for figures and logs
    #[arg(long, default_value = ".")]
    pub out: PathBuf,
    #[arg(long, default_value = "full")]
    pub effort: Effort,
    #[arg(skip = usage::stolen_ticks())]
    pub ticks_before: [u64; 2],
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Effort {
    /// Only enough to show that all works
    Smoke,
    Quick,
    Full,
}

impl Effort {
    pub fn pick(self, smoke: u64, quick: u64, full: u64) -> u64 {
        [smoke, quick, full][self as usize]
    }

    pub fn rounds(self) -> u64 {
        self.pick(1, 1, 3)
    }
}
