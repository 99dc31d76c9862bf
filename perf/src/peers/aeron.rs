//! Aeron IPC, by way of the program in perf/aeron. It keeps nothing for a consumer that comes late.

use anyhow::{Result, ensure};
use std::{
    io,
    process::{Command, Stdio},
};

pub const NAME: &str = "Aeron IPC";

/// Records a second over all consumers, or `None` if the program has not been built. It explains its arguments.
pub fn measure(work: &str, numbers: &[u64]) -> Result<Option<f64>> {
    let mut command = Command::new("tailcast-aeron");
    let output =
        match command.arg(work).args(numbers.iter().map(u64::to_string)).stderr(Stdio::inherit()).output() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            output => output?,
        };
    ensure!(output.status.success(), "tailcast-aeron has failed");
    Ok(Some(str::from_utf8(&output.stdout)?.trim().parse()?))
}
