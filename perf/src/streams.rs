//! What 10,000 streams cost the two clusters that hold them, and what they cost a busy stream among them.

use crate::{
    lab::{self, Lab, RECORD_BYTES},
    load,
    report::{Aim, Figure, Rounds},
    run::Run,
    usage::{cpu_time, memory},
};
use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use std::{
    ops::Range,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, Definition};
use tailcast_client::{Client, ConsumerOptions, Via};
use tokio::{task::JoinSet, time::sleep};

const COUNTS: [usize; 2] = [1000, 10_000];
const AT_ONCE: usize = 16;
const IDLE_PERIOD: Duration = Duration::from_secs(10);
const MAX_CORE_PERCENT: f64 = 5.0;
const MAX_KIB_PER_STREAM: f64 = 64.0;
const BUSY_RECORDS: u64 = 300_000;
const TRICKLE_SECONDS: u64 = 10;
const STALL: Duration = Duration::from_secs(300);

fn name(number: usize) -> String {
    format!("s{number:05}")
}

/// Each stream is copied to the second cluster, and has one record.
async fn create(lab: &Lab, numbers: Range<usize>) -> Result<Vec<Definition>> {
    let source = &lab.first().server;
    let create = |number| async move {
        let stream = lab::create(source, &name(number), Some(&lab.last().cluster), None).await?.stream;
        lab::fill(source, &name(number), RECORD_BYTES).await.map(|()| stream)
    };
    stream::iter(numbers).map(create).buffer_unordered(AT_ONCE).try_collect().await
}

/// Returns once the second cluster is current in every stream.
async fn await_current(lab: &Lab, streams: &[Definition]) -> Result<()> {
    let leaf = AdminClient::new(&lab.last().server)?;
    // Nodes take their streams up in the order of their ids, and to ask after all would slow them down.
    let last = streams.iter().max_by_key(|stream| stream.id).context("no stream")?;
    let began = Instant::now();
    loop {
        if leaf.health(last).await.is_ok_and(|health| health.is_current()) {
            let status = leaf.status().await?;
            if status.owned_shards >= streams.len() && status.problems.is_empty() {
                return Ok(());
            }
            sleep(Duration::from_micros(20) * streams.len() as u32).await;
        }
        ensure!(began.elapsed() < STALL, "the streams do not reach the second cluster");
        sleep(Duration::from_millis(20)).await;
    }
}

/// Kills both nodes, and times their start until the second is current again.
async fn restart(script: &Path, directory: &Path, streams: &[Definition]) -> Result<f64> {
    let lab = Lab::open(directory)?;
    let each_node = |verb: &str| {
        let run = |node: &lab::Node| {
            let output = Command::new(script).arg(verb).arg(directory).arg(&node.name).output()?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            Ok(())
        };
        std::thread::scope(|scope| {
            let threads = Vec::from_iter(lab.nodes.iter().map(|node| scope.spawn(move || run(node))));
            threads.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))
        })
    };
    each_node("kill")?;
    let began = Instant::now();
    each_node("start")?;
    await_current(&lab, streams).await?;
    Ok(began.elapsed().as_secs_f64())
}

async fn idle(run: &Run, lab: &Lab) -> Result<()> {
    for node in &lab.nodes {
        let began = Instant::now();
        while AdminClient::new(&node.server)?.status().await?.cached_chunks > 0 {
            ensure!(began.elapsed() < STALL, "chunks do not expire");
            sleep(Duration::from_secs(2)).await;
        }
    }
    let method = format!("{} streams with one record each, copied to a second cluster", COUNTS[1]);
    let mut processor = Figure::new("streams-idle", "Idle streams: processor time", "% of a core", &method);
    let mut resident = Figure::new(
        "streams-memory",
        "Idle streams: all resident memory but the hugepages",
        "KiB a stream",
        &method,
    );
    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next([&mut processor, &mut resident]) {
        let used = || lab.nodes.iter().map(|node| cpu_time(node.pid)).collect::<Result<Vec<_>>>();
        let before = used()?;
        sleep(IDLE_PERIOD).await;
        for ((node, after), before) in lab.nodes.iter().zip(used()?).zip(before) {
            let percent = 100.0 * (after - before).div_duration_f64(IDLE_PERIOD);
            let kib = memory(node.pid, "VmRSS")? as f64 / 1024.0 / COUNTS[1] as f64;
            processor.push(&node.name, percent);
            processor.require(percent < MAX_CORE_PERCENT, "a node takes 5% of a core or more");
            resident.push(&node.name, kib);
            resident.require(kib < MAX_KIB_PER_STREAM, "a stream takes 64 KiB or more");
        }
    }
    [processor, resident].iter().try_for_each(|figure| run.publish(figure))
}

/// Records a second, from a producer in the first cluster to a consumer in the second.
async fn busy_rate(lab: &Lab) -> Result<f64> {
    let source = &lab.first().server;
    let stream = lab::create(source, "busy", Some(&lab.last().cluster), None).await?.stream;
    lab::await_current(&AdminClient::new(&lab.last().server)?, &stream).await?;
    let producer = Client::new(source)?.producer("busy").await?;
    let mut consumer = Client::new(&lab.last().server)?.consumer("busy", ConsumerOptions::new()).await?;
    // What the creation of a stream sets off is over by then.
    sleep(Duration::from_secs(2)).await;
    let began = Instant::now();
    let producing = tokio::spawn(async move {
        let mut record = Vec::new();
        for number in 0..BUSY_RECORDS {
            record.clear();
            load::put(&mut record, 0, number, 0);
            producer.send(&record).await?;
        }
        producer.close().await
    });
    for number in 0..BUSY_RECORDS {
        load::check(consumer.next().await?.context("the stream has ended")?.value, 0, number)?;
    }
    let rate = BUSY_RECORDS as f64 / began.elapsed().as_secs_f64();
    producing.await??;
    AdminClient::new(source)?.delete(&stream.name).await?;
    sleep(Duration::from_secs(2)).await;
    Ok(rate)
}

/// Each of 1,000 streams takes a record a second, which a consumer in the second cluster reads.
async fn trickle(run: &Run, lab: &Lab) -> Result<()> {
    let source = Client::new(&lab.first().server)?;
    let leaf = Client::new(&lab.last().server)?;
    let mut pairs = Vec::new();
    for number in 0..COUNTS[0] {
        let via = [Via::SharedMemory, Via::Network][number % 2];
        let options = ConsumerOptions::new().via(via).start(tailcast_client::Start::End);
        pairs.push((source.producer(&name(number)).await?, leaf.consumer(&name(number), options).await?));
    }
    let began = Instant::now();
    let tasks = pairs.into_iter().zip(0..).map(|((producer, mut consumer), millisecond)| async move {
        for second in 0..TRICKLE_SECONDS {
            tokio::time::sleep_until((began + Duration::from_millis(1000 * second + millisecond)).into())
                .await;
            let mut record = Vec::new();
            load::put(&mut record, 0, second, 0);
            producer.send(&record).await?;
            load::check(consumer.next().await?.context("the stream has ended")?.value, 0, second)?;
        }
        anyhow::Ok(consumer.stats().durable_reads)
    });
    let fallbacks = JoinSet::from_iter(tasks).join_all().await.into_iter().sum::<Result<u64>>()?;
    let method = format!(
        "{} of them take a record a second for {TRICKLE_SECONDS} s, half read by shm and half by net",
        COUNTS[0]
    );
    let mut figure =
        Figure::new("streams-trickle", "Slow streams: reads from the files", "range reads", &method);
    figure.push("Tailcast", fallbacks as f64);
    figure.require(fallbacks == 0, "consumers fell back to the files");
    figure.require(began.elapsed().as_secs() <= TRICKLE_SECONDS + 1, "the records did not keep their pace");
    run.publish(&figure)
}

/// `alone` is a lab like `directory`, which gets no other stream than the busy one. `script` is scripts/lab.
pub async fn run(run: &Run, directory: &Path, alone: &Path, script: &Path) -> Result<()> {
    let method = "From the start of two killed nodes until the second is current in every stream";
    let mut start =
        Figure::new("streams-start", "Start with many streams", "s", method).aim(&["1000"], Aim::LINEAR);
    let mut streams = Vec::new();
    let mut seconds = Vec::new();
    for count in COUNTS {
        let lab = Lab::open(directory)?;
        streams.extend(create(&lab, streams.len()..count).await?);
        await_current(&lab, &streams).await?;
        for _ in 0..run.effort.rounds() {
            seconds.push((count, restart(script, directory, &streams).await?));
        }
    }
    seconds.into_iter().rev().for_each(|(count, seconds)| start.push(&count.to_string(), seconds));
    run.publish(&start)?;
    let labs = [Lab::open(directory)?, Lab::open(alone)?];
    idle(run, &labs[0]).await?;
    let method = format!("{BUSY_RECORDS} records from a producer in one cluster to a consumer in the other");
    let mut busy = Figure::new("streams-busy", "A busy stream", "k records/s", &method)
        .aim(&["Alone"], Aim::AtLeast(0.9));
    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next([&mut busy]) {
        for (name, lab) in ["Among 10,000", "Alone"].into_iter().zip(&labs) {
            busy.push(name, busy_rate(lab).await? / 1e3);
        }
    }
    run.publish(&busy)?;
    trickle(run, &labs[0]).await
}
