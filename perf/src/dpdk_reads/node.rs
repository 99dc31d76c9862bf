//! A node that polls on a core of its own, in this network namespace.

use crate::lab::Process;
use anyhow::{Context, Result, ensure};
use core_affinity::CoreId;
use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};
use tailcast_api::AdminClient;

/// The reader's and the node's.
pub fn two_cores() -> Result<[CoreId; 2]> {
    core_affinity::get_core_ids()
        .unwrap_or_default()
        .last_chunk()
        .copied()
        .context("this benchmark needs two cores")
}

pub fn ip(arguments: &str) -> Result<()> {
    ensure!(Command::new("ip").args(arguments.split(' ')).status()?.success(), "`ip {arguments}` failed");
    Ok(())
}

/// `keys` give its port and the size of its cache.
pub async fn start_node(
    tailcast: &Path,
    directory: &Path,
    server: &str,
    keys: &str,
    core: usize,
) -> Result<Process> {
    let (config, log) = (directory.join("config.toml"), directory.join("log"));
    let loops = format!("loops = {{ cores = [{core}], polling = \"busy\" }}");
    let cache = "cache.memory = \"hugetlb\"\ncache.lifetime = \"1h\"";
    fs::write(&config, format!("listen = \"{server}\"\ndata = \"data\"\n{loops}\n{cache}\n{keys}\n"))?;
    let mut serve = Command::new(tailcast);
    let node = Process(
        serve
            .args(["serve", "--config"])
            .arg(config)
            .stdin(Stdio::null())
            .stderr(fs::File::create(&log)?)
            .spawn()?,
    );
    let began = Instant::now();
    while AdminClient::new(server)?.status().await.is_err() {
        ensure!(
            began.elapsed() < Duration::from_secs(20),
            "the node did not start: {}",
            fs::read_to_string(&log)?
        );
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Ok(node)
}
