//! Other processes that take a quarter of each core, a few milliseconds at a time, as a busy host or hypervisor does.

use crate::lab::Process;
use anyhow::Result;
use std::{
    process::Command,
    time::{Duration, Instant},
};

const BUSY: Duration = Duration::from_millis(3);
/// They end by themselves if nobody has ended them by then.
const LONGEST: Duration = Duration::from_secs(600);

/// They run until the result is dropped. Their real-time priority makes sure that they get their share.
pub fn start() -> Result<Vec<Process>> {
    let program = std::env::current_exe()?;
    let start = |core: core_affinity::CoreId| {
        let mut command = Command::new("chrt");
        command.args(["--fifo", "1", "taskset", "-c", &core.id.to_string()]).arg(&program).arg("neighbour");
        Ok(Process(command.spawn()?))
    };
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(start).collect()
}

pub fn run() -> Result<()> {
    let began = Instant::now();
    while began.elapsed() < LONGEST {
        let woken = Instant::now();
        while woken.elapsed() < BUSY {}
        // Three times as long on average. The cores must not fall into step.
        std::thread::sleep(BUSY.mul_f64(2.0 + 2.0 * fastrand::f64()));
    }
    Ok(())
}
