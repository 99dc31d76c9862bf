//! The time and memory of 2,000 and of 20,000 consumers. Each crowd is a process of its own, so that it starts with
//! no memory to spare.

use crate::{
    lab::{self, Lab, RECORD_BYTES},
    report::{Aim, Figure, Rounds},
    run::Run,
    usage::memory,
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

const SIZES: [usize; 2] = [20_000, 2_000];
const PATHS: [Via; 3] = [Via::SharedMemory, Via::Agent, Via::Network];
/// Each consumer reads a backlog of more than one step, and then live bursts.
const BACKLOG: usize = 300;
const BURSTS: usize = 20;
const BURST: usize = 5;
const STALL: Duration = Duration::from_secs(120);
const MAX_IDLE_KIB: f64 = 64.0;

#[derive(Serialize, Deserialize)]
struct Cost {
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
    println!("{}", serde_json::to_string(&Cost { seconds, idle_bytes })?);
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

pub fn run(run: &Run, directory: &Path) -> Result<()> {
    let method =
        format!("Each consumer checks {} records, {} of them live", BACKLOG + BURSTS * BURST, BURSTS * BURST);
    let figure = |via: Via, what, unit| {
        let title = format!("Consumers by {via}: {what}");
        Figure::new(&format!("crowds-{via}-{what}"), &title, unit, &method).aim(&["2000"], Aim::LINEAR)
    };
    let mut figures = PATHS.map(|via| [figure(via, "time", "s"), figure(via, "memory", "MiB")]);
    let mut paths = Figure::new("crowds-paths", "20,000 consumers by net and by shm", "s", &method)
        .aim(&["shm"], Aim::AtMost(2.0));
    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next(figures.iter_mut().flatten().chain([&mut paths])) {
        for (path, [time, memory]) in figures.iter_mut().enumerate().rev() {
            for size in SIZES {
                let cost = measure(directory, path, size)?;
                time.push(&size.to_string(), cost.seconds);
                memory.push(&size.to_string(), cost.idle_bytes / f64::from(1 << 20));
                memory.require(
                    cost.idle_bytes / 1024.0 / size as f64 <= MAX_IDLE_KIB,
                    "an idle consumer takes over 64 KiB",
                );
                if size == SIZES[0] {
                    paths.push(&PATHS[path].to_string(), cost.seconds);
                }
            }
        }
    }
    figures.iter().flatten().chain([&paths]).try_for_each(|figure| run.publish(figure))
}
