//! Keeps consumers in several processes at the live tail: a burst is published only once all of them are close to it.

use anyhow::{Context, Result, ensure};
use std::{
    io::{self, Read, Write},
    ops::Range,
    process::{Child, Command, Stdio},
    time::Instant,
};

pub const PROCESSES: u64 = 8;
const BURST_BYTES: usize = 256_000;
/// Bursts that the slowest consumer may be behind.
const WINDOW: u64 = 8;

pub fn burst_records(record_bytes: usize) -> u64 {
    (BURST_BYTES / record_bytes) as u64
}

/// A process of consumers calls it once they are all open, and whenever they have all read another burst.
pub fn report() -> Result<()> {
    let mut out = io::stdout().lock();
    Ok(out.write_all(&[1]).and_then(|()| out.flush())?)
}

struct Followers(Vec<Child>);

impl Followers {
    fn await_reports(&mut self) -> Result<()> {
        for child in &mut self.0 {
            child
                .stdout
                .as_mut()
                .context("no pipe")?
                .read_exact(&mut [0])
                .context("a consumer has failed")?;
        }
        Ok(())
    }
}

impl Drop for Followers {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|child| drop((child.kill(), child.wait())));
    }
}

/// Starts the processes, and has `publish` send `bursts` of records. Returns the records a second that each consumer got.
pub fn drive(
    follower: &mut Command,
    record_bytes: usize,
    bursts: u64,
    mut publish: impl FnMut(Range<u64>) -> Result<()>,
) -> Result<f64> {
    ensure!(bursts >= WINDOW, "too few bursts");
    let mut followers = Followers(Vec::new());
    for _ in 0..PROCESSES {
        followers.0.push(follower.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?);
    }
    followers.await_reports()?;
    let records = burst_records(record_bytes);
    let began = Instant::now();
    for burst in 0..bursts + WINDOW {
        if burst >= WINDOW {
            followers.await_reports()?;
        }
        if burst < bursts {
            publish(burst * records..(burst + 1) * records)?;
        }
    }
    Ok((bursts * records) as f64 / began.elapsed().as_secs_f64())
}
