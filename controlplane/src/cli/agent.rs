//! `tailcast agent`.

use super::runtime::runtime;
use anyhow::Result;
use clap::{Args, ValueEnum};
use std::path::PathBuf;
use tailcast_api::AdminClient;
use tailcast_client::Via;
use tailcast_config::Config;

#[derive(Args)]
pub struct Agent {
    /// A TOML file, for a DPDK port or another cache
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where consumers find it [default: `socket` in the config, else TAILCAST_AGENT, else where this user's consumers look]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// The path to fetch by
    #[arg(long, default_value = "auto")]
    via: Path,
}

#[derive(Clone, Copy, ValueEnum)]
enum Path {
    /// The DPDK port if the config has one. Else as a consumer chooses
    Auto,
    /// RDMA reads
    Rdma,
    /// Software RMA over UDP
    Net,
}

pub fn run(admin: &AdminClient, agent: Agent) -> Result<()> {
    let config = agent.config.as_deref().map(tailcast_config::agent::load).transpose()?.unwrap_or_default();
    let via = match agent.via {
        Path::Auto => Via::Auto,
        Path::Rdma => Via::Rdma,
        Path::Net => Via::Network,
    };
    runtime()?.block_on(crate::agent::run(
        admin,
        Config { socket: agent.socket.or(config.socket), ..config },
        via,
    ))
}
