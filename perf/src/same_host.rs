//! Fan-out by shared memory against Aeron IPC: from a backlog in one process, and at the live tail in several.

use crate::{
    lab::{self, Lab},
    load::{self, live},
    peers::aeron,
    report::{Aim, Figure, OURS, Rounds},
    run::Run,
};
use anyhow::{Context, Result};
use std::{
    ops::Range,
    path::Path,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};
use tailcast_api::AdminClient;
use tailcast_client::{Client, Consumer, ConsumerOptions, Via, blocking};
use tokio::task::{JoinSet, spawn_blocking};

const CONSUMERS: u64 = 200;
const SIZES: [usize; 2] = [100, 1000];
const BACKLOG_BYTES: usize = 10_240_000;

async fn open(server: &str, stream: &str, count: u64) -> Result<Vec<Consumer>> {
    let client = Client::new(server)?;
    let mut consumers = Vec::new();
    for _ in 0..count {
        consumers.push(client.consumer(stream, ConsumerOptions::new().via(Via::SharedMemory)).await?);
    }
    Ok(consumers)
}

/// Compares the records of one or more batches, from number `next` on, until it has had `least`.
async fn compare(consumer: &mut Consumer, record_bytes: usize, next: &mut u64, least: u64) -> Result<()> {
    while *next < least {
        for record in consumer.next_batch(usize::MAX).await?.context("the stream has ended")? {
            load::check_sized(record.value, record_bytes, (0, *next))?;
            *next += 1;
        }
    }
    Ok(())
}

/// Gives `work` a way to publish records by their numbers, and returns once they are durable.
async fn with_producer<T: Send + 'static>(
    (server, stream): (&str, &str),
    record_bytes: usize,
    work: impl FnOnce(&mut dyn FnMut(Range<u64>) -> Result<()>) -> Result<T> + Send + 'static,
) -> Result<T> {
    let client = blocking::Client::new(server)?;
    let stream = stream.to_owned();
    let producing = move || {
        let producer = client.producer(&stream)?;
        let mut bytes = Vec::new();
        let result = work(&mut |mut numbers| {
            numbers.try_for_each(|number| {
                bytes.clear();
                load::put_sized(&mut bytes, record_bytes, (0, number), 0);
                Ok(producer.send(&bytes).map(drop)?)
            })
        })?;
        Ok(producer.close().map(|()| result)?)
    };
    spawn_blocking(producing).await?
}

async fn from_backlog(server: &str, stream: &str, record_bytes: usize, least: Duration) -> Result<f64> {
    let records = (BACKLOG_BYTES / record_bytes) as u64;
    let mut spent = Duration::ZERO;
    let mut delivered = 0;
    while spent < least {
        let consumers = open(server, stream, CONSUMERS).await?;
        let began = Instant::now();
        let read = move |mut consumer| async move {
            compare(&mut consumer, record_bytes, &mut 0, records).await.map(|()| consumer)
        };
        // Tasks that a worker spawns begin together, as Aeron's consumers do. From here they would trickle in.
        let reading = async move { JoinSet::from_iter(consumers.into_iter().map(read)).join_all().await };
        let ended = tokio::spawn(reading).await?;
        spent += began.elapsed();
        delivered += records * ended.into_iter().collect::<Result<Vec<_>>>()?.len() as u64;
    }
    Ok(delivered as f64 / spent.as_secs_f64())
}

async fn at_live_tail(server: &str, record_bytes: usize, bursts: u64) -> Result<f64> {
    let stream = lab::create(server, "live", None, Some(32 << 20)).await?.stream;
    let mut follower = Command::new(std::env::current_exe()?);
    follower.args(["follow", server, "live"]).args([record_bytes.to_string(), bursts.to_string()]);
    let driving = move |publish: &mut dyn FnMut(Range<u64>) -> Result<()>| {
        live::drive(&mut follower, record_bytes, bursts, publish)
    };
    let rate = with_producer((server, "live"), record_bytes, driving).await?;
    AdminClient::new(server)?.delete(&stream.name).await?;
    Ok(CONSUMERS as f64 * rate)
}

/// One of the processes at the live tail. It has one thread for its consumers, as Aeron's has.
pub fn follow(server: &str, stream: &str, record_bytes: usize, bursts: u64) -> Result<()> {
    let count = CONSUMERS / live::PROCESSES;
    let finished: Arc<[AtomicU64]> = (0..bursts).map(|_| 0.into()).collect();
    let read = |mut consumer: Consumer| {
        let finished = finished.clone();
        async move {
            let mut next = 0;
            for (burst, finished) in (1..).zip(&*finished) {
                compare(&mut consumer, record_bytes, &mut next, burst * live::burst_records(record_bytes))
                    .await?;
                if finished.fetch_add(1, Ordering::Relaxed) + 1 == count {
                    live::report()?;
                }
            }
            anyhow::Ok(())
        }
    };
    let following = async {
        let mut reading = JoinSet::from_iter(open(server, stream, count).await?.into_iter().map(read));
        live::report()?;
        while reading.join_next().await.transpose()?.transpose()?.is_some() {}
        Ok(())
    };
    tokio::task::block_in_place(|| {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(following)
    })
}

pub async fn run(run: &Run, directory: &Path) -> Result<()> {
    let server = &Lab::open(directory)?.nodes.remove(0).server;
    let least_ms = run.effort.pick(1, 1000, 2000);
    for bytes in SIZES {
        let stream = format!("backlog-{bytes}");
        let records = (BACKLOG_BYTES / bytes) as u64;
        lab::create(server, &stream, None, Some(2 * BACKLOG_BYTES)).await?;
        with_producer((server, &stream), bytes, move |publish| publish(0..records)).await?;
        // About as many records in each case.
        let bursts = run.effort.pick(8, 100, 200) * bytes as u64 / 100;
        let figure = |name: &str, title: &str, method: String, ratio| {
            let title = format!("{title}, records of {bytes} bytes");
            Figure::new(&format!("{name}-{bytes}"), &title, "M records/s", &method)
                .aim(&[aeron::NAME], Aim::AtLeast(ratio))
        };
        let method = format!("{CONSUMERS} consumers in one process each compare {records} stored records");
        let mut backlog = figure("same-host", "Same-host fan-out", method, 1.0);
        let method = format!(
            "{CONSUMERS} consumers in {} processes compare records as they are produced",
            live::PROCESSES
        );
        let mut tail = figure("live-tail", "Same-host fan-out at the live tail", method, 0.8);
        let mut rounds = Rounds::new(run.effort.rounds());
        while rounds.next([&mut backlog, &mut tail]) {
            backlog.push(
                OURS,
                from_backlog(server, &stream, bytes, Duration::from_millis(least_ms)).await? / 1e6,
            );
            let theirs = aeron::measure("backlog", &[CONSUMERS, bytes as u64, records, least_ms])?;
            theirs.into_iter().for_each(|rate| backlog.push(aeron::NAME, rate / 1e6));
            tail.push(OURS, at_live_tail(server, bytes, bursts).await? / 1e6);
            let theirs = aeron::measure("live", &[CONSUMERS, bytes as u64, bursts])?;
            theirs.into_iter().for_each(|rate| tail.push(aeron::NAME, rate / 1e6));
        }
        [backlog, tail].iter().try_for_each(|figure| run.publish(figure))?;
    }
    Ok(())
}
