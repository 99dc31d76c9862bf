//! The flags of every command that reads a stream.

use crate::units::{parse_duration, parse_size};
use anyhow::Result;
use clap::{Args, ValueEnum};
use std::{
    path::PathBuf,
    time::{Duration, SystemTime},
};
use tailcast_api::Caller;
use tailcast_client::internal;
use tailcast_client::{ConsumerOptions, Start, Via, blocking::Client};

#[derive(Args)]
pub struct Reading {
    /// Where to begin in each shard. A time is like 2026-01-31T12:00:00Z, or 10m for ten minutes ago
    #[arg(long, value_name = "start|end|SEQUENCE|TIME", default_value = "start", value_parser = start)]
    pub from: Start,
    /// Stop at the heads found on starting
    #[arg(long)]
    pub no_follow: bool,
    /// Pass over records that are no longer kept, with a warning
    #[arg(long)]
    skip_gaps: bool,
    /// Move to the nearest current cluster once this one has been down or stale for this long
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = parse_duration)]
    failover_after: Duration,
    /// Stay in this cluster
    #[arg(long, conflicts_with = "failover_after")]
    no_failover: bool,
    /// The path to read by
    #[arg(long, default_value = "auto")]
    via: Path,
    /// The agent's socket [default: TAILCAST_AGENT, else where `tailcast agent` listens]
    #[arg(long, value_name = "PATH")]
    agent: Option<PathBuf>,
    /// Poll the heads at this interval instead of watching them
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    poll: Option<Duration>,
    /// How long to retry through an outage [default: without limit, or 30s with --no-follow]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    retry_for: Option<Duration>,
    /// Read at most this much a second [default: 512MiB, not counting shared memory]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_rate: Option<u64>,
    /// Report its position under this name, so that the cluster can show its lag
    #[arg(long = "name", value_name = "NAME")]
    consumer_name: Option<tailcast_proto::Name>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Path {
    /// Shared memory, from a node or an agent on this host; else RDMA; else software RMA
    Auto,
    /// Shared memory
    Shm,
    /// This host's agent, and while there is none, the best other path
    Agent,
    /// RDMA reads
    Rdma,
    /// Software RMA over UDP
    Net,
}

fn start(text: &str) -> Result<Start, String> {
    let remedy = "use start, end, a sequence, a time with its zone such as 2026-01-31T12:00:00Z, \
                  or an age such as 10m";
    let ago = || SystemTime::now().checked_sub(parse_duration(text).ok()?);
    let time = || text.parse::<jiff::Timestamp>().ok().map(SystemTime::from).or_else(ago);
    match text {
        "start" => Ok(Start::Oldest),
        "end" => Ok(Start::End),
        _ => (text.parse().map(Start::Sequence).ok().or_else(|| time().map(Start::Time)))
            .ok_or_else(|| remedy.into()),
    }
}

/// A command that `has_end` does not retry for ever unless it is told to.
pub fn client(caller: &Caller, retry_for: Option<Duration>, has_end: bool) -> Result<Client> {
    Ok(internal::blocking_client(caller).retry_for(retry_for.unwrap_or(if has_end {
        Duration::from_secs(30)
    } else {
        Duration::MAX
    })))
}

impl Reading {
    pub fn client(&self, caller: &Caller) -> Result<Client> {
        client(caller, self.retry_for, self.no_follow)
    }

    pub fn options(&self) -> ConsumerOptions {
        let via = match self.via {
            Path::Auto => Via::Auto,
            Path::Shm => Via::SharedMemory,
            Path::Agent => Via::Agent,
            Path::Rdma => Via::Rdma,
            Path::Net => Via::Network,
        };
        let mut options = ConsumerOptions::new()
            .start(self.from)
            .follow(!self.no_follow)
            .skip_gaps(self.skip_gaps)
            .via(via);
        if let Some(path) = &self.agent {
            options = options.agent_socket(path);
        }
        if let Some(interval) = self.poll {
            options = options.poll_every(interval);
        }
        if let Some(name) = &self.consumer_name {
            options = options.name(name.as_str());
        }
        if let Some(rate) = self.max_rate {
            options = options.max_bytes_per_second(rate);
        }
        options.failover_after(Some(self.failover_after).filter(|_| !self.no_failover))
    }
}
