//! The time and memory of 2,000 and of 20,000 consumers. Each crowd is a process of its own, so that it starts with
//! no memory to spare.

use crate::{
    lab::{self, Lab, RECORD_BYTES},
    usage::memory,
    verdict::median,
};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::{
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};
use tailcast_client::{Client, ConsumerOptions, Via};
use tokio::{sync::watch, task::JoinSet, time::timeout};

const SIZES: [usize; 2] = [2_000, 20_000];
const PATHS: [Via; 3] = [Via::SharedMemory, Via::Agent, Via::Network];
const ROUNDS: usize = 3;
/// Each consumer reads a backlog of more than one step, and then live bursts.
const BACKLOG: usize = 300;
const BURSTS: usize = 20;
const BURST: usize = 5;
const STALL: Duration = Duration::from_secs(120);
const MAX_IDLE_KIB: f64 = 64.0;
/// The most that ten times the consumers may multiply time or memory by, which leaves room for noise.
const MAX_GROWTH: f64 = 15.0;

#[derive(Serialize, Deserialize)]
struct Cost {
    open_seconds: f64,
    seconds: f64,
    idle_bytes: f64,
}

/// Prints the cost of one crowd, as JSON.
pub async fn crowd(directory: &Path, path: usize, size: usize) -> Result<()> {
    let (lab, via, pid) =
        (Lab::open(directory)?, *PATHS.get(path).context("no such path")?, std::process::id());
    let (client, name) = (Client::new(&lab.first().server)?, format!("crowd-{pid}"));
    lab::create(&lab.first().server, &name, None, Some(0)).await?;
    let (producer, records) =
        (client.producer(&name).await?, lab::records(BACKLOG + BURSTS * BURST, RECORD_BYTES));
    lab::send(&producer, &records[..BACKLOG]).await?;
    let options = ConsumerOptions::new().via(via).agent_socket(directory.join("agent.sock"));
    let ends = (0..=BURSTS).map(|burst| BACKLOG + burst * BURST);

    // Counts the stages that consumers have finished.
    let (progress, before, began) = (watch::Sender::new(0), memory(pid, "RssAnon")?, Instant::now());
    let mut consumers = JoinSet::<Result<()>>::new();
    let (go, mut finished) = (watch::Sender::new(false), progress.subscribe());
    for _ in 0..size {
        let (client, name, options, records) =
            (client.clone(), name.clone(), options.clone(), records.clone());
        let (progress, mut go, ends) = (progress.clone(), go.subscribe(), ends.clone());
        consumers.spawn(async move {
            let finish = || {
                progress.send_if_modified(|count| {
                    *count += 1;
                    *count % size == 0
                })
            };
            let (mut consumer, mut start) = (client.consumer(&name, options).await?, 0);
            finish();
            go.wait_for(|go| *go).await?;
            for end in ends {
                lab::verify(&mut consumer, &records, std::mem::replace(&mut start, end)..end).await?;
                finish();
            }
            ensure!(consumer.via() == via, "a consumer reads by {}: {}", consumer.via(), consumer.why());
            consumer.next().await?;
            anyhow::bail!("a record too many")
        });
    }
    let mut stage = async |stage: usize| {
        tokio::select! {
            done = timeout(STALL, finished.wait_for(|count| *count >= stage * size)) => Ok(done?.map(drop)?),
            Some(ended) = consumers.join_next() => ended?,
        }
    };
    stage(1).await?;
    let open_seconds = began.elapsed().as_secs_f64();
    go.send_replace(true);
    for (burst, records) in records[BACKLOG..].chunks(BURST).enumerate() {
        stage(2 + burst).await?;
        lab::send(&producer, records).await?;
    }
    stage(2 + BURSTS).await?;
    let seconds = began.elapsed().as_secs_f64();
    tokio::time::sleep(Duration::from_secs(1)).await;
    ensure!(consumers.try_join_next().transpose()?.transpose()?.is_none(), "a consumer has ended");
    let idle_bytes = memory(pid, "RssAnon")?.saturating_sub(before) as f64;
    println!("{}", serde_json::to_string(&Cost { open_seconds, seconds, idle_bytes })?);
    Ok(())
}

fn measure(directory: &Path, path: usize, size: usize) -> Result<Cost> {
    let mut command = Command::new(std::env::current_exe()?);
    let output = command
        .arg("crowd")
        .arg(directory)
        .args([path, size].map(|number| number.to_string()))
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(output.status.success(), "a crowd has failed");
    Ok(serde_json::from_slice(&output.stdout)?)
}

pub fn run(directory: &Path) -> Result<()> {
    let records = BACKLOG + BURSTS * BURST;
    println!(
        "Fan-out (one host, no NIC): each consumer compares {records} records, {} of them live",
        BURSTS * BURST
    );
    let mut is_met = true;
    for (path, via) in PATHS.into_iter().enumerate() {
        let round = |_| SIZES.iter().map(|size| measure(directory, path, *size)).collect::<Result<Vec<_>>>();
        let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
        for (at, size) in SIZES.into_iter().enumerate() {
            let of = |figure: fn(&Cost) -> f64| median(rounds.iter().map(|round| figure(&round[at])));
            let (open, seconds, kib) = (
                of(|cost| cost.open_seconds),
                of(|cost| cost.seconds),
                of(|cost| cost.idle_bytes) / 1024.0 / size as f64,
            );
            let gbps = (size * records * RECORD_BYTES * 8) as f64 / seconds / 1e9;
            println!(
                "  {via:<6}{size:>6}   opened in {open:.3} s, done in {seconds:.2} s ({gbps:.1} Gbps)   {kib:.1} KiB each when idle (target {MAX_IDLE_KIB})"
            );
            is_met &= kib <= MAX_IDLE_KIB;
        }
        let growth = |figure: fn(&Cost) -> f64| {
            median(rounds.iter().map(|round| figure(&round[1]) / figure(&round[0])))
        };
        let (time, memory) = (growth(|cost| cost.seconds), growth(|cost| cost.idle_bytes));
        println!(
            "  {via:<6}ten times the consumers take {time:.1} times the time and {memory:.1} times the memory (limit {MAX_GROWTH})"
        );
        is_met &= time.max(memory) <= MAX_GROWTH;
    }
    println!(
        "  The node now holds {} MiB beyond its slabs",
        memory(Lab::open(directory)?.first().pid, "RssAnon")? >> 20
    );
    ensure!(is_met, "fan-out misses a target");
    Ok(())
}
