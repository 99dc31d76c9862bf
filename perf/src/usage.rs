//! What a process has used, by /proc.

use anyhow::{Context, Result};
use std::{fs, time::Duration};

/// User and system time of all threads.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ');
    let ticks = fields.skip(11).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?;
    Ok(Duration::from_secs(1) * ticks / rustix::param::clock_ticks_per_second() as u32)
}

/// A field such as `RssAnon`, in bytes.
pub fn memory(pid: u32, field: &str) -> Result<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = text.lines().find_map(|line| line.strip_prefix(field)).context("no such field")?;
    Ok(line.trim_start_matches(':').trim_end_matches("kB").trim().parse::<u64>()? << 10)
}

/// The machine's ticks so far: those that a hypervisor gave to others, and all.
pub fn stolen_ticks() -> [u64; 2] {
    let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
    let ticks: Vec<u64> =
        stat.split_whitespace().skip(1).take(8).filter_map(|field| field.parse().ok()).collect();
    [ticks.get(7).copied().unwrap_or(0), ticks.iter().sum()]
}

/// So much processor time as cycles of the nominal clock, or NaN where the kernel does not say what that is.
pub fn cycles(time: Duration) -> Result<f64> {
    let text = fs::read_to_string("/proc/cpuinfo")?;
    let mhz =
        text.lines().find_map(|line| line.strip_prefix("cpu MHz")?.split_once(": ")?.1.parse::<f64>().ok());
    Ok(time.as_secs_f64() * 1e6 * mhz.unwrap_or(f64::NAN))
}
