//! `tailcast serve`.

use super::{arguments::Serve, runtime::runtime};
use crate::doctor;
use anyhow::{Result, ensure};
use std::{
    io::Write,
    time::{Duration, Instant},
};
use tailcast_config::Config;

/// A container's name may reach the name servers only after it has started.
const NAME_WAIT: Duration = Duration::from_secs(10);
const NAME_RETRY: Duration = Duration::from_millis(500);

pub fn run(Serve { config, data, kafka, drain, check: only_checks }: Serve) -> Result<()> {
    let config = config.as_deref().map(tailcast_config::load).transpose()?.unwrap_or_default();
    let config = tailcast_config::with_kafka(config.with_data(data)?, kafka)?;
    if config.kafka.listen.is_none() && config.keys.keys().any(|key| key.starts_with("kafka.")) {
        tracing::warn!("the `kafka` keys have no effect; set `kafka.listen`, or give --kafka");
    }
    if let Some(path) = config.path.as_ref().filter(|_| config.keys.is_empty()) {
        tracing::warn!("{} sets no key, so the node has all the defaults", path.display());
    }
    resolve(&config, if only_checks { Duration::ZERO } else { NAME_WAIT })?;
    config.exceeded_limits().iter().for_each(|problem| tracing::warn!("{problem}"));
    if only_checks { check(&config) } else { tailcast_node::serve(config, drain, doctor::log_failures) }
}

fn resolve(config: &Config, wait: Duration) -> Result<()> {
    let began = Instant::now();
    while config.resolve().is_err() && began.elapsed() < wait {
        std::thread::sleep(NAME_RETRY);
    }
    config.resolve()
}

fn check(config: &Config) -> Result<()> {
    let checked = runtime()?.block_on(tailcast_node::check(config))?;
    if checked.is_running {
        let _ = writeln!(
            std::io::stderr(),
            "a node runs on the data directory {}, so its ports and devices were not tried; a start must wait until it has stopped",
            config.data_directory()?.display()
        );
    }
    let of_node = checked.obstacles.iter().map(|error| format!("{error:#}"));
    let of_host = doctor::obstacles(config, checked.is_running).map(|finding| finding.to_string());
    let obstacles: Vec<String> = of_node.chain(of_host).collect();
    ensure!(obstacles.is_empty(), obstacles.join("\ntailcast: "));
    Ok(())
}
