//! Benchmarks, and the demo's load. `perf/run` and `scripts/demo` prepare the machine and call this.

mod crowds;
mod demo;
#[cfg(feature = "dpdk")]
mod dpdk_reads;
mod growth;
mod idle;
mod lab;
mod link_bytes;
mod load;
mod long_link;
mod overload;
mod paper;
mod peers;
mod plan;
mod read_storm;
mod report;
mod shards;
mod shm_reads;
mod tail_reads;
mod usage;
mod versus;

use clap::{Args, Parser, Subcommand, ValueEnum};
use std::{path::PathBuf, process::ExitCode};

/// Tailcast's benchmarks. Run them through perf/run
#[derive(Parser)]
#[command(name = "tailcast-perf")]
struct Arguments {
    #[command(flatten)]
    run: Run,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
struct Run {
    /// The directory for figures and logs
    #[arg(long, default_value = ".")]
    out: PathBuf,
    #[arg(long, default_value = "full")]
    effort: Effort,
    #[arg(skip = usage::stolen_ticks())]
    ticks_before: [u64; 2],
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Effort {
    /// Only enough to show that all works
    Smoke,
    Quick,
    Full,
}

impl Effort {
    fn pick(self, smoke: u64, quick: u64, full: u64) -> u64 {
        [smoke, quick, full][self as usize]
    }

    fn rounds(self) -> u64 {
        self.pick(1, 1, 5)
    }
}

#[derive(Subcommand)]
enum Command {
    /// 200 consumers, by shared memory and over loopback, against the peers
    FanOut { lab: PathBuf },
    /// Durable produce against the peers
    Produce { lab: PathBuf },
    /// Delay through a lab of four clusters, against paper settings and JetStream's mirrors
    ThreeHops { lab: PathBuf },
    /// An experiment of the paper
    Paper { scenario: paper::Scenario, inventory: PathBuf },
    /// One host's consumers in such an experiment
    Consume,
    /// Time and memory of 1,000 shards against 100, in a lab of two clusters
    Shards { lab: PathBuf },
    /// Make the report from the figures so far. `place` says where the nodes were
    Report { place: String },
    /// Stream a file from a lab's first cluster to consumers in its last
    Demo(demo::Demo),
    /// Same-host chunk reads against memcpy
    ShmReads { lab: PathBuf },
    /// Chunk reads from a DPDK port against dpdk-testpmd
    #[cfg(feature = "dpdk")]
    DpdkReads { driver: dpdk_reads::Driver, tailcast: PathBuf },
    /// Acknowledgements with and without a read storm
    ReadStorm { lab: PathBuf },
    /// Copy trees for 500 clusters against their minimum spanning trees
    Plan,
    /// Bytes on the link between a lab's two clusters against the payload
    LinkBytes { lab: PathBuf },
    /// Copies between a lab's two clusters against the rate of their link
    LongLink { lab: PathBuf, mbps: f64 },
    /// Processor time and memory of idle nodes
    Idle { lab: PathBuf },
    /// Time and memory of 20,000 consumers against 2,000
    Crowds { lab: PathBuf },
    #[command(hide = true)]
    Crowd { lab: PathBuf, path: usize, size: usize },
    /// Bytes that the cache sends against those delivered, at a slow tail
    TailReads { lab: PathBuf },
    /// What a node delivers to too many readers against a few
    Overload { lab: PathBuf },
    /// Seeks and starts with ten times the stored bytes, in a lab of two clusters
    Growth { lab: PathBuf, tailcast: PathBuf },
}

#[tokio::main]
async fn main() -> ExitCode {
    let Arguments { run, command } = Arguments::parse();
    let result = match command {
        Command::FanOut { lab } => versus::fan_out(&run, &lab).await,
        Command::Produce { lab } => versus::produce(&run, &lab).await,
        Command::ThreeHops { lab } => versus::three_hops(&run, &lab).await,
        Command::Paper { scenario, inventory } => paper::run(&run, scenario, &inventory).await,
        Command::Consume => paper::crowd::run(),
        Command::Shards { lab } => shards::run(&run, &lab).await,
        Command::Report { place } => run.report(&place),
        Command::Demo(demo) => demo::run(demo).await,
        Command::ShmReads { lab } => shm_reads::run(&run, &lab).await,
        #[cfg(feature = "dpdk")]
        Command::DpdkReads { driver, tailcast } => dpdk_reads::run(&run, driver, &tailcast).await,
        Command::ReadStorm { lab } => read_storm::run(&lab).await,
        Command::Plan => plan::run(),
        Command::LinkBytes { lab } => link_bytes::run(&lab).await,
        Command::LongLink { lab, mbps } => long_link::run(&lab, mbps).await,
        Command::Idle { lab } => idle::run(&lab).await,
        Command::Crowds { lab } => crowds::run(&run, &lab),
        Command::Crowd { lab, path, size } => crowds::crowd(&lab, path, size).await,
        Command::Growth { lab, tailcast } => growth::run(&run, &lab, &tailcast).await,
        Command::TailReads { lab } => tail_reads::run(&lab).await,
        Command::Overload { lab } => overload::run(&lab).await,
    };
    result.map_or_else(
        |error| {
            eprintln!("tailcast-perf: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
