//! The baseline: one testpmd in `txonly` mode, and the rate at which another in `rxonly` mode receives from it.

use super::link::FRAME_BYTES;
use crate::{lab::Process, report::median};
use anyhow::{Context, Result, ensure};
use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
    time::Duration,
};

/// Seconds that testpmd gets to start before the run is given up.
const START_SECONDS: usize = 20;

/// Received in one second.
struct Rate {
    frames: f64,
    bits: f64,
}

/// Returns the process once it reports, and its later reports.
fn start(device: &str, core: usize, mode: &str) -> Result<(Process, impl Iterator<Item = Rate> + use<>)> {
    let eal = [
        "--in-memory",
        "--no-pci",
        "--no-telemetry",
        &format!("--lcores=0@{core},1@{core}"),
        "--vdev",
        device,
    ];
    let (mode, frames) = (format!("--forward-mode={mode}"), format!("--txpkts={FRAME_BYTES}"));
    // The buffer size must come first, or testpmd rejects the frame size and sends 64-byte frames.
    let own = [
        "--",
        &mode,
        "--mbuf-size=8320",
        &frames,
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
    let mut rates = lines.filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["Rx-pps:", frames, "Rx-bps:", bits] => {
            Some(Rate { frames: frames.parse().ok()?, bits: bits.parse().ok()? })
        }
        _ => None,
    });
    rates.next().context("dpdk-testpmd did not start; run scripts/setup")?;
    Ok((process, rates))
}

/// Both arrays hold the sending side first.
pub fn frames_per_second(devices: &[String; 2], cores: [usize; 2], period: Duration) -> Result<f64> {
    let _sender = start(&devices[0], cores[0], "txonly")?;
    let (_receiver, rates) = start(&devices[1], cores[1], "rxonly")?;
    let seconds = period.as_secs() as usize;
    // The first second with traffic may be a partial one.
    let rates: Vec<Rate> =
        rates.take(START_SECONDS + seconds).filter(|rate| rate.frames > 0.0).skip(1).take(seconds).collect();
    ensure!(rates.len() == seconds, "dpdk-testpmd received nothing");
    let frame_bytes = median(rates.iter().map(|rate| rate.bits / rate.frames / 8.0));
    ensure!(
        (frame_bytes - FRAME_BYTES as f64).abs() < 8.0,
        "dpdk-testpmd sent frames of {frame_bytes:.0} bytes"
    );
    Ok(median(rates.iter().map(|rate| rate.frames)))
}
