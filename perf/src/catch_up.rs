//! One consumer that reads a backlog from the files, against Kafka, and what that does to the live tail.

use crate::{
    disk,
    lab::{self, Lab, Process},
    load::{self, Pace, p99_ms},
    paper::Tuning,
    peers::{Contender, Copier, Flood, Kafka, Tailcast, Workloads},
    report::{Aim, Figure, Rounds},
    run::Run,
    turns::{bounded, on_new_stream},
};
use anyhow::{Result, ensure};
use std::{
    path::Path,
    process::Command,
    time::{Duration, Instant},
};
use tailcast_client::Via;

const STREAM: &str = "backlog";
/// The process that reads beside the live tail ends by itself after this, if it has not been ended.
const LONGEST_READING: Duration = Duration::from_secs(30);

fn ours(lab: &Lab) -> Tailcast<'_> {
    Tailcast { lab, via: Via::Network, tuning: Tuning::Tailcast }
}

async fn read_gbps(contender: &dyn Copier, records: u64, is_cold: bool) -> Result<f64> {
    if is_cold {
        disk::evict(&contender.source_directory())?;
    }
    let time = bounded(contender, contender.read(STREAM, 1, records)).await?;
    Ok(load::gbps(records as f64 / time.as_secs_f64()))
}

/// Reads the backlog from the disk again and again.
pub async fn read_on(directory: &Path, records: u64) -> Result<()> {
    let lab = Lab::open(directory)?;
    let began = Instant::now();
    while began.elapsed() < LONGEST_READING {
        read_gbps(&ours(&lab), records, true).await?;
    }
    Ok(())
}

/// The p99 from a producer to a consumer of another stream.
async fn tail_delay(ours: &Tailcast<'_>, seconds: u64) -> Result<f64> {
    let pace = Pace { begin: 0, per_second: 1000.0, seconds };
    let timeline = on_new_stream(ours, async |stream| ours.paced(stream, 1, pace, true).await).await?;
    Ok(p99_ms(&timeline.delays(1..seconds)))
}

pub async fn run(run: &Run, directory: &Path) -> Result<()> {
    let lab = Lab::open(directory)?;
    let ours = ours(&lab);
    let [_, kafka] = Kafka::start(directory, false).await?;
    let contenders: [&dyn Copier; 2] = [&ours, &kafka];
    let records = run.effort.pick(100_000, 1_000_000, 2_000_000);
    for contender in contenders {
        contender.create(STREAM).await?;
        bounded(contender, contender.flood(STREAM, Flood::of(records))).await?;
        // The JVMs compile their hot code.
        for _ in 0..3 {
            read_gbps(contender, records, false).await?;
        }
    }
    let method = format!("One consumer reads and compares {records} records over loopback");
    let rate =
        |name, title| Figure::new(name, title, "Gbps", &method).aim(&[kafka.name()], Aim::AtLeast(1.0));
    let mut cold = rate("catch-up", "Catching up from the disk");
    let mut warm = rate("catch-up-warm", "Catching up from the page cache");
    let method =
        "1000 records a second from a producer to a consumer, while another process reads from the disk";
    let mut tail = Figure::new("catch-up-tail", "The live tail meanwhile, p99", "ms", method);
    let seconds = run.effort.pick(2, 4, 4);
    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next([&mut cold, &mut warm, &mut tail]) {
        let cached_before = lab::total(&lab, "chunk_bytes_served").await?;
        for contender in contenders {
            cold.push(contender.name(), read_gbps(contender, records, true).await?);
            warm.push(contender.name(), read_gbps(contender, records, false).await?);
        }
        let cached = lab::total(&lab, "chunk_bytes_served").await? - cached_before;
        cold.require(cached < records * 100, "over a twentieth of the bytes came from Tailcast's cache");
        let mut command = Command::new(std::env::current_exe()?);
        let mut reader = Process(command.arg("read-on").arg(directory).arg(records.to_string()).spawn()?);
        tail.push("Beside it", tail_delay(&ours, seconds).await?);
        ensure!(reader.0.try_wait()?.is_none(), "the backlog's reader has ended too soon");
        drop(reader);
        tail.push("Alone", tail_delay(&ours, seconds).await?);
    }
    [cold, warm, tail].iter().try_for_each(|figure| run.publish(figure))
}
