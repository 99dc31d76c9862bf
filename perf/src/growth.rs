//! Seeking and starting, with ten times the stored bytes.

use crate::{
    lab::{self, Lab, Process, RECORD_BYTES},
    report::{Aim, Figure, median},
    run::Run,
};
use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use std::{
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, Settings};
use tailcast_client::{Client, ConsumerOptions, Start};

/// Each ends with half a file, which is what a start scans.
const SIZES_MIB: [usize; 2] = [160, 1632];
const SEEKS: usize = 200;
const STARTS: usize = 9;
const SEEK_TARGET: f64 = 2.0;
/// No growth, with room for noise.
const START_TARGET: f64 = 1.25;

fn stream_of(node: &lab::Node) -> String {
    format!("stored-{}", node.name)
}

/// Returns the milliseconds until the node answers, which it does once it has opened its files.
async fn start(tailcast: &Path, node: &lab::Node, records: u64) -> Result<f64> {
    let began = Instant::now();
    let _running = Process(
        Command::new(tailcast).args(["serve", "--config", &node.config]).stderr(Stdio::null()).spawn()?,
    );
    while AdminClient::new(&node.server)?.status().await.is_err() {
        ensure!(began.elapsed() < Duration::from_secs(60), "the node does not start");
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    let ready = began.elapsed().as_secs_f64() * 1e3;
    seek(&Client::new(&node.server)?, &stream_of(node), Start::Sequence(records - 1)).await?;
    Ok(ready)
}

/// The milliseconds to the first record, and that record's time.
async fn seek(client: &Client, stream: &str, start: Start) -> Result<(f64, std::time::SystemTime)> {
    let began = Instant::now();
    let mut consumer = client.consumer(stream, ConsumerOptions::new().start(start)).await?;
    let record = consumer.next().await?.context("no record")?;
    ensure!(
        start == Start::Sequence(record.sequence) || start == Start::Time(record.time),
        "{start:?} has found record {}",
        record.sequence
    );
    Ok((began.elapsed().as_secs_f64() * 1e3, record.time))
}

/// Single rounds vary widely, so each figure of a pair is the median of many.
fn figure(name: &str, title: &str, rounds: &[[f64; 2]], target: f64) -> Figure {
    let [small, large] = SIZES_MIB.map(|mib| format!("{mib} MiB"));
    let method = format!("The median of {}", rounds.len());
    let mut figure = Figure::new(name, title, "ms", &method).aim(&[&small], Aim::AtMost(target));
    figure.push(&large, median(rounds.iter().map(|round| round[1])));
    figure.push(&small, median(rounds.iter().map(|round| round[0])));
    figure
}

/// The lab has two clusters, one for each size.
pub async fn run(run: &Run, lab: &Path, tailcast: &Path) -> Result<()> {
    let lab = Lab::open(lab)?;
    let clients = [Client::new(&lab.first().server)?, Client::new(&lab.last().server)?];
    let records = SIZES_MIB.map(|mib| ((mib << 20) / (RECORD_BYTES + 32)) as u64);
    for (roll_bytes, files) in [(4 << 30, "one file"), (64 << 20, "64 MiB files")] {
        for (node, mib) in lab.nodes.iter().zip(SIZES_MIB) {
            let name = &stream_of(node);
            // Only the last of them is there when the nodes are started.
            let _ = AdminClient::new(&node.server)?.delete(&name.parse()?).await;
            lab::create(&node.server, name, None, Some(0)).await?;
            AdminClient::new(&node.server)?
                .update(&name.parse()?, &Settings { roll_bytes: Some(roll_bytes), ..Settings::default() })
                .await?;
            lab::fill(&node.server, name, mib << 20).await?;
        }
        let (mut by_sequence, mut by_time) = (vec![[0.0; 2]; SEEKS], vec![[0.0; 2]; SEEKS]);
        for (round, size) in (0..SEEKS).flat_map(|round| [(round, 0), (round, 1)]) {
            let name = &stream_of(&lab.nodes[size]);
            let (elapsed, time) =
                seek(&clients[size], name, Start::Sequence(fastrand::u64(..records[size]))).await?;
            (by_sequence[round][size], by_time[round][size]) =
                (elapsed, seek(&clients[size], name, Start::Time(time)).await?.0);
        }
        for (by, rounds) in [("sequence", by_sequence), ("time", by_time)] {
            run.publish(&figure(
                &format!("seek-{by}-{}", roll_bytes >> 20),
                &format!("Seek by {by}, {files}"),
                &rounds,
                SEEK_TARGET,
            ))?;
        }
    }
    for node in &lab.nodes {
        kill_process(Pid::from_raw(node.pid as i32).context("no process")?, Signal::KILL)?;
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    let mut starts = [[0.0; 2]; STARTS];
    for (round, size) in (0..STARTS).flat_map(|round| [(round, 0), (round, 1)]) {
        starts[round][size] = start(tailcast, &lab.nodes[size], records[size]).await?;
    }
    run.publish(&figure("start", "Start after a kill", &starts, START_TARGET))
}
