//! The baseline: one testpmd in `txonly` mode, and the rate at which another in `rxonly` mode receives from it.

use super::{FRAME_BYTES, Process};
use crate::verdict::median;
use anyhow::{Context, Result, ensure};
use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
    time::Duration,
};

/// Seconds that testpmd gets to start before the run is given up.
const START_SECONDS: usize = 20;

/// Returns the process once it reports, and each second's received frames from then on.
fn start(device: &str, core: usize, mode: &str) -> Result<(Process, impl Iterator<Item = f64> + use<>)> {
    let eal = [
        "--in-memory",
        "--no-pci",
        "--no-telemetry",
        &format!("--lcores=0@{core},1@{core}"),
        "--vdev",
        device,
    ];
    let (mode, frames) = (format!("--forward-mode={mode}"), format!("--txpkts={FRAME_BYTES}"));
    let own = [
        "--",
        &mode,
        &frames,
        "--mbuf-size=9344",
        "--total-num-mbufs=2048",
        "--stats-period=1",
        "--disable-link-check",
    ];
    let mut command = Command::new("stdbuf");
    command
        .args(["-oL", "dpdk-testpmd"])
        .args(eal)
        .args(own)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut process = Process(command.spawn()?);
    let lines = BufReader::new(process.0.stdout.take().context("no output")?).lines().map_while(Result::ok);
    let mut rates =
        lines.filter_map(|line| line.trim().strip_prefix("Rx-pps:")?.split_whitespace().next()?.parse().ok());
    rates.next().context("dpdk-testpmd did not start; run scripts/setup")?;
    Ok((process, rates))
}

/// Both arrays hold the sending side first.
pub fn frames_per_second(devices: &[String; 2], cores: [usize; 2], period: Duration) -> Result<f64> {
    let _sender = start(&devices[0], cores[0], "txonly")?;
    let (_receiver, rates) = start(&devices[1], cores[1], "rxonly")?;
    let seconds = period.as_secs() as usize;
    // The first second with traffic may be a partial one.
    let rates: Vec<f64> =
        rates.take(START_SECONDS + seconds).filter(|rate| *rate > 0.0).skip(1).take(seconds).collect();
    ensure!(rates.len() == seconds, "dpdk-testpmd received nothing");
    Ok(median(rates.into_iter()))
}
