//! The commands and their common flags.

use super::{
    agent, certs, consume, doctor, files, group, host, monitor, node, offline, output::Format, produce,
    repair, rollout, snapshot, stream, top, topology, tree, verify,
};
use clap::{Args, Parser, Subcommand};
use std::path::PathBuf;
use tailcast_api::AdminClient;

/// Ordered message streams for many clusters and thousands of consumers
#[derive(Parser)]
#[command(name = "tailcast", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Nodes of the cluster to talk to, tried in order
    #[arg(long, global = true, env = "TAILCAST_SERVER", value_name = "ADDR[,ADDR...]", default_value = tailcast_api::DEFAULT_SERVER, value_parser = server)]
    pub server: String,
    /// A file from `tailcast certs client`, for nodes that ask for one
    #[arg(long, global = true, env = "TAILCAST_CREDENTIAL", value_name = "FILE")]
    pub credential: Option<PathBuf>,
    /// Say more, such as which path a consumer reads by and why
    #[arg(short, long, global = true)]
    pub verbose: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a node
    Serve(Serve),
    /// Fetch each chunk once for all of this host's consumers
    Agent(agent::Agent),
    /// Create, list, show, update or delete streams
    #[command(subcommand)]
    Stream(stream::Command),
    /// List, activate, drain or remove the nodes of a cluster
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
    /// List, show, reset, move or delete consumer groups
    #[command(subcommand)]
    Group(group::Command),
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
    /// Make an authority, and make or revoke credentials for nodes and clients
    #[command(subcommand)]
    Certs(certs::Command),
    /// Show a node's paths, counters and problems
    Status(Format),
    /// Watch a cluster's nodes, streams and consumers
    Top(top::Top),
    /// Check this host and a config, and say how to fix what is wrong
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
pub struct Serve {
    /// A TOML file. Without one the node uses the kernel port on loopback, and ordinary memory
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The data directory [default: `data` in the config, else ~/.local/share/tailcast]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Listen for Kafka clients at this address, such as 127.0.0.1:9092 [default: `kafka.listen` in the config]
    #[arg(long, value_name = "ADDR", value_parser = tailcast_config::parse_kafka_address)]
    pub kafka: Option<std::net::SocketAddr>,
    /// On SIGINT or SIGTERM, first hand the shards to other nodes, for this long at most
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = tailcast_config::units::parse_duration)]
    pub drain: std::time::Duration,
    /// Only check the config, and all else that would keep the node from starting
    #[arg(long)]
    pub check: bool,
}

fn server(text: &str) -> Result<String, tailcast_api::Error> {
    AdminClient::new(text).map(|_| text.to_owned())
}
