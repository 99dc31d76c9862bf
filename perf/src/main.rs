//! Benchmarks. `perf/run` prepares the machine and calls this.

mod catch_up;
mod crowds;
mod disk;
#[cfg(feature = "dpdk")]
mod dpdk_reads;
mod fan_out;
mod growth;
mod handover;
mod idle;
mod lab;
mod languages;
mod link_bytes;
mod load;
mod long_link;
mod min_copies;
mod neighbours;
mod one_hop;
mod overload;
mod paper;
mod peers;
mod plan;
mod produce;
mod read_storm;
mod report;
mod rereading;
mod run;
mod same_host;
mod security;
mod shards;
mod shm_reads;
mod spinner;
mod streams;
mod tail_reads;
mod three_hops;
mod turns;
mod usage;
mod wide_produce;

use clap::{Parser, Subcommand};
use run::Run;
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

#[derive(Subcommand)]
enum Command {
    /// 200 consumers, by shared memory and over loopback, against the peers
    FanOut { lab: PathBuf },
    #[command(hide = true)]
    Neighbour,
    /// Keep a core from falling idle, until the parent process ends
    Spin,
    /// 200 consumers by shared memory against Aeron IPC
    SameHost { lab: PathBuf },
    #[command(hide = true)]
    Follow { server: String, stream: String, record_bytes: usize, bursts: u64 },
    /// The cost of 10,000 streams in a lab of two clusters, against one like it that has none
    Streams { lab: PathBuf, alone: PathBuf, script: PathBuf },
    /// Durable produce against the disk and the peers
    Produce { lab: PathBuf },
    /// Durable produce to many shards against one. `storage` names the lab's kind
    WideProduce { lab: PathBuf, storage: String },
    /// A copy in two labs of two clusters, against the disk and MirrorMaker 2
    OneHop { kernel_lab: PathBuf, dpdk_lab: PathBuf },
    /// One consumer that reads from the files, against Kafka
    CatchUp { lab: PathBuf },
    #[command(hide = true)]
    ReadOn { lab: PathBuf, records: u64 },
    /// C against Rust, and Python against confluent-kafka. perf/languages/prepare makes `programs`
    Languages { lab: PathBuf, programs: PathBuf },
    #[command(hide = true)]
    ReadBatches { server: String, stream: String, record_bytes: usize, records: u64 },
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
    /// Same-host chunk reads against memcpy
    ShmReads { lab: PathBuf },
    /// Chunk reads from a DPDK port against dpdk-testpmd
    #[cfg(feature = "dpdk")]
    DpdkReads { driver: dpdk_reads::Driver, tailcast: PathBuf },
    /// Chunk reads from an XDP port against those from the kernel's
    #[cfg(feature = "dpdk")]
    XdpReads { tailcast: PathBuf },
    /// Acknowledgements with and without a read storm
    ReadStorm { lab: PathBuf },
    /// Copy trees for 500 clusters against their minimum spanning trees
    Plan,
    /// Bytes on the link between a lab's two clusters against the payload
    LinkBytes { lab: PathBuf },
    /// Copies between a lab's two clusters against the rate of their link
    LongLink { lab: PathBuf, mbps: f64 },
    /// Acknowledgements that wait for a second cluster, against a round trip and against a copy
    MinCopies { lab: PathBuf, round_trip_ms: f64 },
    /// How long a handover between a lab's two clusters pauses a producer
    Handover { lab: PathBuf },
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
    /// Software RMA in a lab with credentials against that in a lab without
    SealedReads { sealed_lab: PathBuf, open_lab: PathBuf },
    /// A producer beside a client that is over its quota, against one alone
    Quotas { lab: PathBuf },
    /// Seeks and starts with ten times the stored bytes, in a lab of two clusters
    Growth { lab: PathBuf, tailcast: PathBuf },
}

#[tokio::main]
async fn main() -> ExitCode {
    let Arguments { run, command } = Arguments::parse();
    let result = match command {
        Command::FanOut { lab } => fan_out::run(&run, &lab).await,
        Command::Neighbour => neighbours::run(),
        Command::Spin => spinner::run(),
        Command::SameHost { lab } => same_host::run(&run, &lab).await,
        Command::Follow { server, stream, record_bytes, bursts } => {
            same_host::follow(&server, &stream, record_bytes, bursts)
        }
        Command::Streams { lab, alone, script } => streams::run(&run, &lab, &alone, &script).await,
        Command::Produce { lab } => produce::run(&run, &lab).await,
        Command::WideProduce { lab, storage } => wide_produce::run(&run, &lab, &storage).await,
        Command::OneHop { kernel_lab, dpdk_lab } => one_hop::run(&run, &[kernel_lab, dpdk_lab]).await,
        Command::CatchUp { lab } => catch_up::run(&run, &lab).await,
        Command::ReadOn { lab, records } => catch_up::read_on(&lab, records).await,
        Command::Languages { lab, programs } => languages::run(&run, &lab, &programs).await,
        Command::ReadBatches { server, stream, record_bytes, records } => {
            tokio::task::block_in_place(|| languages::read_batches(&server, &stream, record_bytes, records))
        }
        Command::ThreeHops { lab } => three_hops::run(&run, &lab).await,
        Command::Paper { scenario, inventory } => paper::run(&run, scenario, &inventory).await,
        Command::Consume => paper::crowd::run(),
        Command::Shards { lab } => shards::run(&run, &lab).await,
        Command::Report { place } => run.report(&place),
        Command::ShmReads { lab } => shm_reads::run(&run, &lab).await,
        #[cfg(feature = "dpdk")]
        Command::DpdkReads { driver, tailcast } => dpdk_reads::run(&run, driver, &tailcast).await,
        #[cfg(feature = "dpdk")]
        Command::XdpReads { tailcast } => dpdk_reads::xdp::run(&run, &tailcast).await,
        Command::ReadStorm { lab } => read_storm::run(&lab).await,
        Command::Plan => plan::run(),
        Command::LinkBytes { lab } => link_bytes::run(&lab).await,
        Command::LongLink { lab, mbps } => long_link::run(&lab, mbps).await,
        Command::MinCopies { lab, round_trip_ms } => min_copies::run(&lab, round_trip_ms).await,
        Command::Handover { lab } => handover::run(&lab).await,
        Command::Idle { lab } => idle::run(&lab).await,
        Command::Crowds { lab } => crowds::run(&run, &lab),
        Command::Crowd { lab, path, size } => crowds::crowd(&lab, path, size).await,
        Command::Growth { lab, tailcast } => growth::run(&run, &lab, &tailcast).await,
        Command::TailReads { lab } => tail_reads::run(&lab).await,
        Command::SealedReads { sealed_lab, open_lab } => {
            security::sealed_reads(&run, &sealed_lab, &open_lab).await
        }
        Command::Quotas { lab } => security::quotas(&run, &lab).await,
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
