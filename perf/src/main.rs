//! Benchmarks, and the demo's load. `perf/run` and `scripts/demo` prepare the machine and call this.

mod demo;
#[cfg(feature = "dpdk")]
mod dpdk_reads;
mod fan_out;
mod growth;
mod idle;
mod lab;
mod link_bytes;
mod long_link;
mod overload;
mod plan;
mod read_storm;
mod shm_reads;
mod tail_reads;
mod usage;
mod verdict;

use clap::Parser;
use std::{path::PathBuf, process::ExitCode};

/// Tailcast's benchmarks. Run them through perf/run
#[derive(Parser)]
#[command(name = "tailcast-perf")]
enum Command {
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
    FanOut { lab: PathBuf },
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
    let result = match Command::parse() {
        Command::Demo(demo) => demo::run(demo).await,
        Command::ShmReads { lab } => shm_reads::run(&lab).await,
        #[cfg(feature = "dpdk")]
        Command::DpdkReads { driver, tailcast } => dpdk_reads::run(driver, &tailcast).await,
        Command::ReadStorm { lab } => read_storm::run(&lab).await,
        Command::Plan => plan::run(),
        Command::LinkBytes { lab } => link_bytes::run(&lab).await,
        Command::LongLink { lab, mbps } => long_link::run(&lab, mbps).await,
        Command::Idle { lab } => idle::run(&lab).await,
        Command::FanOut { lab } => fan_out::run(&lab),
        Command::Crowd { lab, path, size } => fan_out::crowd(&lab, path, size).await,
        Command::Growth { lab, tailcast } => growth::run(&lab, &tailcast).await,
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
