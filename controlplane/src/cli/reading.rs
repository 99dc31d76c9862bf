//! The flags of every command that reads a stream.

use super::start::{self, Position};
use anyhow::Result;
use clap::{Args, ValueEnum};
use std::{path::PathBuf, sync::LazyLock, time::Duration};
use tailcast_api::AdminClient;
use tailcast_client::internal::{self, Reports};
use tailcast_client::{ConsumerOptions, Start, Via, blocking::Client};
use tailcast_config::units::{parse_duration, parse_size};

#[derive(Args)]
pub struct Reading {
    /// Where to begin in each shard. -10 is the last ten records. A time is like 2026-01-31T12:00:00Z, or 10m for ten minutes ago
    #[arg(long, value_name = "start|end|SEQUENCE|-COUNT|TIME", default_value = "start", allow_hyphen_values = true, value_parser = start::parse)]
    from: Position,
    /// Kafka's word for --from start
    #[arg(long, hide = true, alias = "all", conflicts_with = "from")]
    from_beginning: bool,
    /// Stop at the heads found on starting
    #[arg(long)]
    pub no_follow: bool,
    /// Pass over records that are no longer kept, with a warning
    #[arg(long)]
    skip_gaps: bool,
    /// If records that were read have been lost, warn and go back to read those that replace them
    #[arg(long)]
    rewind: bool,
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
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    max_rate: Option<u64>,
    /// Report its position under this name, so that the cluster can show its lag
    #[arg(long = "name", value_name = "NAME")]
    consumer_name: Option<tailcast_proto::Name>,
}

fn parse_rate(text: &str) -> Result<u64, String> {
    match parse_size(text)? {
        0 => Err("nothing could be read at that rate; for no limit, give a high one such as 1TiB".into()),
        rate => Ok(rate),
    }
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

/// Those of this process's named consumers.
static REPORTS: LazyLock<Reports> = LazyLock::new(Reports::default);

/// Tells the cluster how far a named consumer has come, before the process ends.
pub fn report_position() {
    internal::send_last(&REPORTS);
}

/// A command that `has_end` does not retry for ever unless it is told to.
pub fn client(admin: &AdminClient, retry_for: Option<Duration>, has_end: bool) -> Result<Client> {
    Ok(internal::blocking_client(admin).retry_for(retry_for.unwrap_or(if has_end {
        Duration::from_secs(30)
    } else {
        Duration::MAX
    })))
}

impl Reading {
    pub fn client(&self, admin: &AdminClient) -> Result<Client> {
        client(admin, self.retry_for, self.no_follow)
    }

    pub fn start(&self) -> Start {
        if self.from_beginning { Start::Oldest } else { self.from.start }
    }

    pub fn options(&self) -> ConsumerOptions {
        if let Some(time) = &self.from.assumed {
            tracing::info!("--from is taken as {time}");
        }
        let via = match self.via {
            Path::Auto => Via::Auto,
            Path::Shm => Via::SharedMemory,
            Path::Agent => Via::Agent,
            Path::Rdma => Via::Rdma,
            Path::Net => Via::Network,
        };
        let mut options = ConsumerOptions::new()
            .start(self.start())
            .follow(!self.no_follow)
            .skip_gaps(self.skip_gaps)
            .rewind(self.rewind)
            .via(via);
        if let Some(path) = &self.agent {
            options = options.agent_socket(path);
        }
        if let Some(interval) = self.poll {
            options = options.poll_every(interval);
        }
        if let Some(name) = &self.consumer_name {
            options = internal::with_reports(options.name(name.as_str()), &REPORTS);
        }
        if let Some(rate) = self.max_rate {
            options = options.max_bytes_per_second(rate);
        }
        options.failover_after(Some(self.failover_after).filter(|_| !self.no_failover))
    }
}
