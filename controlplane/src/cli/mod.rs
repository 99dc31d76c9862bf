//! The command line. Data goes to standard output and everything else to standard error.

mod agent;
mod certs;
mod checkpoint;
mod consume;
mod doctor;
mod drawing;
mod files;
mod host;
mod manual;
mod monitor;
mod node;
mod offline;
mod output;
mod produce;
mod progress;
mod reading;
pub mod records;
mod repair;
mod rollout;
mod signals;
mod snapshot;
mod status;
mod stream;
mod top;
mod topology;
mod tree;
mod verify;

pub use output::OutputClosed;

use crate::config::Config;
use anyhow::Result;
use clap::{Args, FromArgMatches, Parser, Subcommand, error::ErrorKind, parser::ValueSource};
use std::{path::PathBuf, sync::Arc};
use tailcast_api::Caller;
use tailcast_trust::CredentialFile;

/// Ordered message streams for many clusters and thousands of consumers
#[derive(Parser)]
#[command(name = "tailcast", version)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Nodes of the cluster to talk to, tried in order
    #[arg(long, global = true, env = "TAILCAST_SERVER", value_name = "ADDR[,ADDR...]", default_value = tailcast_api::DEFAULT_SERVER, value_parser = server)]
    server: String,
    /// A file from `tailcast certs client`, for nodes that ask for one
    #[arg(long, global = true, env = "TAILCAST_CREDENTIAL", value_name = "FILE")]
    credential: Option<PathBuf>,
    /// Say more, such as which path a consumer reads by and why
    #[arg(short, long, global = true)]
    pub verbose: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node
    Serve(Serve),
    /// Fetch each chunk once for all of this host's consumers
    Agent(agent::Agent),
    /// Create, list, show, update or delete streams
    #[command(subcommand)]
    Stream(stream::Command),
    /// List, activate or drain the nodes of a cluster
    #[command(subcommand)]
    Node(node::Command),
    /// Draw a stream's copy tree with each hop's lag, or plan one
    Tree(tree::Arguments),
    /// Show or change the clusters and their links
    #[command(subcommand)]
    Topology(topology::Command),
    /// Send each line of a file or of standard input as one record
    Produce(produce::Produce),
    /// Write each record of one or more streams, and a newline
    Consume(consume::Consume),
    /// Publish or list snapshots of a stream's keys and values
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Write the newest value of each key, from the snapshots and the records after them
    Table(snapshot::Table),
    /// Send a directory of growing files, such as logs, and keep following it
    Ship(files::Ship),
    /// Follow a shipped file, or keep a copy of the shipped directory
    Tail(files::Tail),
    /// Compare a stream across its clusters, or check a data directory
    Verify(verify::Verify),
    /// Replace damaged records in a node's files with those of the cluster that --server names
    Repair(repair::Repair),
    /// Export a stream's delivery delay, and compare its records with the source's
    Monitor(monitor::Monitor),
    /// Write the records in a node's files, with no node running
    Dump(offline::Dump),
    /// Make an authority, and credentials for nodes and clients
    #[command(subcommand)]
    Certs(certs::Command),
    /// Show a node's paths, counters and problems
    Status(Format),
    /// Watch a cluster's nodes, streams and consumers
    Top(top::Top),
    /// Check this host and a config, and say how to mend what is wrong
    Doctor(doctor::Doctor),
    /// Reserve hugepages and bind NICs for a config, or undo that
    #[command(subcommand)]
    Host(host::Command),
    /// Restart or upgrade a cluster's nodes in an order that consumers do not notice
    Rollout(rollout::Rollout),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man {
        /// Write a page for each command here instead
        #[arg(long, value_name = "DIR")]
        into: Option<PathBuf>,
    },
}

#[derive(Args)]
struct Serve {
    /// A TOML file. Without one the node uses the kernel port on loopback, and ordinary memory
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The data directory [default: `data` in the config, else ~/.local/share/tailcast]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// On SIGINT or SIGTERM, first hand the shards to other nodes, for this long at most
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = crate::units::parse_duration)]
    drain: std::time::Duration,
    /// Only check the config
    #[arg(long)]
    check: bool,
}

#[derive(Args, Clone, Copy)]
struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn server(text: &str) -> Result<String, tailcast_api::Error> {
    Caller::new(text).map(|_| text.to_owned())
}

fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

/// Exits after a mistake, or after printing help.
pub fn parse() -> Arguments {
    let matches = manual::command().get_matches();
    if matches.subcommand_name() == Some("serve")
        && matches.value_source("credential") == Some(ValueSource::CommandLine)
    {
        let text = "--credential is for clients; give a node its own with `credential` in its config";
        manual::command().error(ErrorKind::ArgumentConflict, text).exit();
    }
    Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

pub fn run(Arguments { command, server, credential, .. }: Arguments) -> Result<()> {
    let caller = || -> Result<Caller> {
        let file = credential.as_deref().map(CredentialFile::open).transpose().map_err(anyhow::Error::msg)?;
        Ok(Caller::new(&server)?.with_credential(file.map(Arc::new)))
    };
    match command {
        Command::Serve(Serve { config, data, drain, check }) => {
            let config = config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
            if check { Ok(()) } else { crate::node::serve(config.with_data(data), drain) }
        }
        Command::Stream(command) => runtime()?.block_on(stream::run(&caller()?, command)),
        Command::Node(command) => runtime()?.block_on(node::run(&caller()?, command)),
        Command::Tree(arguments) => runtime()?.block_on(tree::run(&caller()?, arguments)),
        Command::Topology(command) => runtime()?.block_on(topology::run(&caller()?, command)),
        Command::Agent(agent) => agent::run(&caller()?, agent),
        Command::Produce(produce) => produce::run(&caller()?, produce),
        Command::Consume(consume) => consume::run(&caller()?, consume),
        Command::Snapshot(command) => snapshot::run(&caller()?, command),
        Command::Table(table) => snapshot::table(&caller()?, table),
        Command::Ship(ship) => files::ship(&caller()?, ship),
        Command::Tail(tail) => files::tail(&caller()?, tail),
        Command::Verify(verify) => verify::run(&caller()?, verify),
        Command::Certs(command) => certs::run(command),
        Command::Repair(repair) => repair::run(&caller()?, repair),
        Command::Monitor(monitor) => monitor::run(&caller()?, monitor),
        Command::Top(top) => runtime()?.block_on(top::run(&caller()?, top)),
        Command::Doctor(doctor) => runtime()?.block_on(doctor::run(doctor)),
        Command::Host(command) => host::run(command),
        Command::Rollout(rollout) => runtime()?.block_on(rollout::run(&caller()?, rollout)),
        Command::Dump(dump) => offline::dump(dump),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { into } => manual::man(into.as_deref()),
        Command::Status(format) => runtime()?.block_on(status::run(&caller()?, format)),
    }
}
