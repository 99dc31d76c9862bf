//! `tailcast agent`.

use crate::config::{self, Config};
use anyhow::Result;
use clap::{Args, ValueEnum};
use std::path::PathBuf;
use tailcast_api::Caller;
use tailcast_client::Via;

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

pub fn run(caller: &Caller, agent: Agent) -> Result<()> {
    let config = agent.config.as_deref().map(config::agent::load).transpose()?.unwrap_or_default();
    let via = match agent.via {
        Path::Auto => Via::Auto,
        Path::Rdma => Via::Rdma,
        Path::Net => Via::Network,
    };
    super::runtime()?.block_on(crate::agent::run(
        caller,
        Config { socket: agent.socket.or(config.socket), ..config },
        via,
    ))
}
