//! Tailcast beside its peers. All run throughout, and take turns in each round.

use crate::{
    lab::Lab,
    load::{self, Pace, RECORD_BYTES, Timeline, p99_ms},
    neighbours,
    paper::Tuning,
    peers::{Contender, JetStream, Memcached, Redis, Tailcast},
    report::{Aim, Figure},
    run::Run,
    usage::cpu_time,
};
use anyhow::{Context, Result};
use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_client::Via;
use tokio::{sync::Semaphore, task::JoinSet, time::timeout};

const CONSUMERS: u64 = 200;
const PRODUCERS: usize = 16;
/// Records that one producer sends at once, and how many such sends may be unacknowledged.
const BURST: u64 = 64;
const BURSTS_IN_FLIGHT: usize = 4;
const STALL: Duration = Duration::from_secs(300);
const PEERS: [&str; 2] = ["Redis Streams", "JetStream"];

async fn bounded<T>(contender: &dyn Contender, work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(STALL, work).await.context("it has stalled").flatten().context(contender.name())
}

/// Sends bursts as fast as they are acknowledged, while `goes_on` with the number so far. Returns that number.
async fn flood(
    contender: &dyn Contender,
    stream: &str,
    goes_on: impl Fn(u64) -> bool + Send + 'static,
) -> Result<impl Future<Output = Result<u64>> + Send + 'static> {
    let ((mut sender, mut acks), room) =
        (contender.producer(stream).await?, Arc::new(Semaphore::new(BURSTS_IN_FLIGHT)));
    let (bursts, mut unanswered) = tokio::sync::mpsc::unbounded_channel();
    let sending = async move {
        let (mut sent, mut records) = (0, Vec::new());
        while let permit = room.clone().acquire_owned().await?
            && goes_on(sent)
        {
            records.clear();
            (sent..sent + BURST).for_each(|number| load::put(&mut records, 0, number, 0));
            bursts.send(permit)?;
            sender.send(&records).await?;
            sent += BURST;
        }
        anyhow::Ok((sent, sender))
    };
    let hearing = async move {
        while let Some(_permit) = unanswered.recv().await {
            for _ in 0..BURST {
                acks.next().await?;
            }
        }
        Ok(())
    };
    Ok(async move { Ok(tokio::try_join!(sending, hearing)?.0.0) })
}

/// Records a second, and Gbit for each second of the server's processor time.
async fn read_all(
    contender: &dyn Contender,
    stream: &str,
    records: u64,
    least: Duration,
) -> Result<(f64, f64)> {
    let (mut spent, mut used, mut delivered) = (Duration::ZERO, Duration::ZERO, 0);
    while spent < least {
        let mut consumers = Vec::new();
        for _ in 0..CONSUMERS {
            consumers.push(contender.consumer(stream).await?);
        }
        let (began, before) = (Instant::now(), cpu_time(contender.pid())?);
        let mut reading = JoinSet::from_iter(consumers.into_iter().map(|mut consumer| async move {
            let mut numbers = 0..;
            consumer
                .receive(records, &mut |record| load::check(record, 0, numbers.next().unwrap_or(0)).map(drop))
                .await
        }));
        while reading.join_next().await.transpose()?.transpose()?.is_some() {}
        (spent, used, delivered) = (
            spent + began.elapsed(),
            used + cpu_time(contender.pid())? - before,
            delivered + CONSUMERS * records,
        );
    }
    Ok((
        delivered as f64 / spent.as_secs_f64(),
        (delivered as usize * RECORD_BYTES * 8) as f64 / 1e9 / used.as_secs_f64().max(0.01),
    ))
}

pub async fn fan_out(run: &Run, directory: &Path) -> Result<()> {
    let (lab, records) = (&Lab::open(directory)?, run.effort.pick(4, 80, 160) * BURST);
    let ours = [Via::SharedMemory, Via::Network].map(|via| Tailcast { lab, via, tuning: Tuning::Tailcast });
    let (redis, nats, memcached) = (
        Redis::start(directory).await?,
        JetStream::start(directory, 0).await?,
        Memcached::start(directory).await?,
    );
    let contenders: [&dyn Contender; 5] = [&ours[0], &ours[1], &redis, &nats, &memcached];
    for contender in &contenders[1..] {
        contender.create("backlog").await?;
        bounded(*contender, flood(*contender, "backlog", move |sent| sent < records).await?).await?;
    }
    let note = format!("{CONSUMERS} consumers in one process each read and check {records} records");
    let mut local =
        Figure::new("same-host", "Same-host fan-out", "M records/s", &note).aim(&PEERS, Aim::AtLeast(10.0));
    let note = format!("{note}, each by a socket of its own and sharing nothing");
    let mut remote = Figure::new("kernel-port", "Fan-out over loopback", "Gbit per server CPU-second", &note)
        .aim(&PEERS, Aim::AtLeast(2.0))
        .aim(&[memcached.name()], Aim::AtLeast(1.0));
    let mut rates = Figure::new("kernel-port-rate", "The rate of that fan-out", "Gbps", &note)
        .aim(&[memcached.name()], Aim::AtLeast(1.0));
    let mut busy =
        Figure::new("kernel-port-busy", "The same while others take a quarter of each core", "Gbps", &note)
            .aim(&[redis.name()], Aim::AtLeast(1.5));
    let least = Duration::from_millis(run.effort.pick(1, 1000, 2000));
    let gbps = |rate: f64| rate * (RECORD_BYTES * 8) as f64 / 1e9;
    for _ in 0..run.effort.rounds() {
        for (at, contender) in contenders.into_iter().enumerate() {
            let (rate, thrift) = bounded(contender, read_all(contender, "backlog", records, least)).await?;
            if at != 1 {
                local.push(contender.name(), rate / 1e6);
            }
            if at != 0 {
                remote.push(contender.name(), thrift);
                rates.push(contender.name(), gbps(rate));
            }
        }
        let mut neighbours = neighbours::start()?;
        for contender in [contenders[1], &redis] {
            let (rate, _) = bounded(contender, read_all(contender, "backlog", records, least)).await?;
            busy.push(contender.name(), gbps(rate));
        }
        let have_run = neighbours.iter_mut().all(|neighbour| matches!(neighbour.0.try_wait(), Ok(None)));
        busy.require(have_run, "the other processes could not get a real-time priority");
    }
    [local, remote, rates, busy].iter().try_for_each(|figure| run.publish(figure))
}

/// Records a second.
async fn most_acknowledged(contender: &dyn Contender, stream: &str, period: Duration) -> Result<f64> {
    let (mut producers, began) = (JoinSet::new(), Instant::now());
    for _ in 0..PRODUCERS {
        producers.spawn(flood(contender, stream, move |_| began.elapsed() < period).await?);
    }
    let records: Result<u64> = producers.join_all().await.into_iter().sum();
    Ok(records? as f64 / began.elapsed().as_secs_f64())
}

/// Sends on a schedule, and times each record to its acknowledgement, or with `is_read` to its delivery. Without a
/// reader the producers take turns, since Redis takes little from one connection between two syncs.
async fn paced(
    contender: &dyn Contender,
    stream: &str,
    per_second: f64,
    seconds: u64,
    is_read: bool,
) -> Result<Timeline> {
    let (mut senders, mut all_acks) = (Vec::new(), Vec::new());
    for _ in 0..if is_read { 1 } else { PRODUCERS } {
        let (sender, acks) = contender.producer(stream).await?;
        senders.push(sender);
        all_acks.push(acks);
    }
    let consumer = if is_read { Some(contender.consumer(stream).await?) } else { None };
    let (pace, count) = (Pace { begin: load::now() + 100_000_000, per_second, seconds }, senders.len());
    let hearing = JoinSet::from_iter((0..).zip(all_acks).map(|(first, mut acks)| async move {
        let mut timeline = Timeline::new(pace);
        for number in (first..pace.records()).step_by(count) {
            acks.next().await?;
            timeline.record(pace.due(number), load::now());
        }
        anyhow::Ok(timeline)
    }));
    let reading = consumer.map(|mut consumer| {
        tokio::spawn(async move {
            let (mut timeline, mut numbers) = (Timeline::new(pace), 0..);
            let mut each = |record: &[u8]| {
                load::check(record, 0, numbers.next().unwrap_or(0))
                    .map(|due| timeline.record(due, load::now()))
            };
            consumer.receive(pace.records(), &mut each).await.map(|()| timeline)
        })
    });
    let mut records = Vec::new();
    pace.run(async |numbers| {
        for first in numbers.clone().take(count) {
            records.clear();
            (first..numbers.end)
                .step_by(count)
                .for_each(|number| load::put(&mut records, 0, number, pace.due(number)));
            senders[first as usize % count].send(&records).await?;
        }
        Ok(())
    })?;
    let mut acknowledged = Timeline::new(pace);
    hearing
        .join_all()
        .await
        .into_iter()
        .try_for_each(|timeline| timeline.map(|timeline| acknowledged.add(&timeline)))?;
    match reading {
        Some(reading) => reading.await?,
        None => Ok(acknowledged),
    }
}

/// On a stream of its own. The first second, in which connections are made, does not count.
async fn time(
    run: &Run,
    figure: &mut Figure,
    contender: &dyn Contender,
    per_second: f64,
    is_read: bool,
) -> Result<()> {
    let (stream, seconds) =
        (format!("s{:x}", fastrand::u32(..)), run.effort.pick(2, 4, if is_read { 8 } else { 4 }));
    contender.create(&stream).await?;
    let timeline = bounded(contender, paced(contender, &stream, per_second, seconds, is_read)).await?;
    run.log(figure, contender.name(), &timeline)?;
    figure.push(contender.name(), p99_ms(&timeline.delays(1..seconds)));
    contender.delete(&stream).await
}

pub async fn produce(run: &Run, directory: &Path) -> Result<()> {
    let ours = Tailcast { lab: &Lab::open(directory)?, via: Via::Auto, tuning: Tuning::Tailcast };
    let (redis, nats) = (Redis::start(directory).await?, JetStream::start(directory, 0).await?);
    let note = format!(
        "{PRODUCERS} producers on one shard, each with {} records in flight",
        BURST as usize * BURSTS_IN_FLIGHT
    );
    let mut rate =
        Figure::new("produce", "Durable produce", "k records/s", &note).aim(&PEERS, Aim::AtLeast(1.0));
    let mut delays = [1000, 10_000].map(|per_second| {
        let (name, title) =
            (format!("produce-{per_second}"), format!("Durable produce at {per_second} a second, p99"));
        (
            per_second,
            Figure::new(&name, &title, "ms", &format!("{PRODUCERS} producers in turn, open loop"))
                .aim(&PEERS, Aim::AtMost(1.0)),
        )
    });
    for _ in 0..run.effort.rounds() {
        for contender in [&ours as &dyn Contender, &redis, &nats] {
            contender.create("flood").await?;
            let most = bounded(
                contender,
                most_acknowledged(
                    contender,
                    "flood",
                    Duration::from_millis(run.effort.pick(100, 1000, 2000)),
                ),
            )
            .await?;
            rate.push(contender.name(), most / 1e3);
            contender.delete("flood").await?;
            // A rate that it cannot carry would only time its queue.
            for (per_second, figure) in
                delays.iter_mut().filter(|(per_second, _)| f64::from(*per_second) < most)
            {
                time(run, figure, contender, f64::from(*per_second), false).await?;
            }
        }
    }
    [rate].into_iter().chain(delays.map(|(_, figure)| figure)).try_for_each(|figure| run.publish(&figure))
}

pub async fn three_hops(run: &Run, directory: &Path) -> Result<()> {
    let lab = &Lab::open(directory)?;
    let [ours, paper] =
        [Tuning::Tailcast, Tuning::Paper].map(|tuning| Tailcast { lab, via: Via::Network, tuning });
    let nats = JetStream::start(directory, 3).await?;
    let figure = Figure::new(
        "three-hops",
        "Delay over three hops, p99",
        "ms",
        "250 records a second, open loop, read over loopback",
    );
    let mut figure = figure.aim(&[paper.name()], Aim::AtMost(0.1)).aim(&[nats.name()], Aim::AtMost(1.0));
    for _ in 0..run.effort.rounds() {
        for contender in [&ours as &dyn Contender, &paper, &nats] {
            time(run, &mut figure, contender, 250.0, true).await?;
        }
    }
    run.publish(&figure)
}
