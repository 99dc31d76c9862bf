//! Aeron IPC, by way of the program in perf/aeron. It keeps nothing for a consumer that comes late.

use anyhow::{Result, ensure};
use std::{
    io,
    process::{Command, Stdio},
    time::Duration,
};

/// Records a second, or `None` if the program has not been built.
pub fn fan_out(consumers: u64, records: u64, least: Duration) -> Result<Option<f64>> {
    let numbers = [consumers, records, least.as_millis() as u64].map(|number| number.to_string());
    let output = match Command::new("tailcast-aeron").args(numbers).stderr(Stdio::inherit()).output() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        output => output?,
    };
    ensure!(output.status.success(), "tailcast-aeron has failed");
    Ok(Some(str::from_utf8(&output.stdout)?.trim().parse()?))
}
