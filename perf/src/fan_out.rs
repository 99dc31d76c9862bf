//! 200 consumers that read a backlog, by shared memory and over loopback, against the peers.

use crate::{
    lab::Lab,
    load::{self, RECORD_BYTES},
    neighbours,
    paper::Tuning,
    peers::{Contender, Flood, JetStream, Kafka, Memcached, Redis, Tailcast},
    report::{Aim, Figure, Rounds},
    run::Run,
    turns::bounded,
    usage::{cpu_time, cycles},
};
use anyhow::Result;
use std::{path::Path, time::Duration};
use tailcast_client::Via;
use tailcast_proto::{frame::HEADER_BYTES, limits::CHUNK_BYTES};

const CONSUMERS: u64 = 200;
const STREAM: &str = "backlog";

/// Records a second, and records for each second of the server's processor time.
async fn read_all(contender: &dyn Contender, records: u64, least: Duration) -> Result<(f64, f64)> {
    let before = cpu_time(contender.pid())?;
    let mut spent = Duration::ZERO;
    let mut delivered = 0.0;
    while spent < least {
        spent += bounded(contender, contender.read(STREAM, CONSUMERS, records)).await?;
        delivered += (CONSUMERS * records) as f64;
    }
    let used = cpu_time(contender.pid())? - before;
    Ok((delivered / spent.as_secs_f64(), delivered / used.as_secs_f64().max(0.01)))
}

pub async fn run(run: &Run, directory: &Path) -> Result<()> {
    let lab = &Lab::open(directory)?;
    let records = run.effort.pick(256, 5120, 10_240);
    let ours = [Via::SharedMemory, Via::Network].map(|via| Tailcast { lab, via, tuning: Tuning::Tailcast });
    let redis = Redis::start(directory).await?;
    let [nats, _] = JetStream::start(directory, 0).await?;
    let memcached = Memcached::start(directory).await?;
    let [_, kafka] = Kafka::start(directory, false).await?;
    let contenders: [&dyn Contender; 6] = [&ours[0], &ours[1], &redis, &nats, &memcached, &kafka];
    for contender in &contenders[1..] {
        contender.create(STREAM).await?;
        bounded(*contender, contender.flood(STREAM, Flood::of(records))).await?;
    }
    // The JVMs compile their hot code.
    read_all(&kafka, records, Duration::from_secs(run.effort.pick(0, 8, 8))).await?;

    let streams = [redis.name(), nats.name()];
    let note = format!("{CONSUMERS} consumers in one process each read and check {records} records");
    let mut local =
        Figure::new("same-host", "Same-host fan-out", "M records/s", &note).aim(&streams, Aim::AtLeast(10.0));
    let note = format!("{note}, each by a socket of its own and sharing nothing");
    let mut remote = Figure::new("kernel-port", "Fan-out over loopback", "Gbit per server CPU-second", &note)
        .aim(&streams, Aim::AtLeast(2.0))
        .aim(&[memcached.name()], Aim::AtLeast(1.0));
    let mut rates = Figure::new("kernel-port-rate", "The rate of that fan-out", "Gbps", &note)
        .aim(&[memcached.name()], Aim::AtLeast(1.0))
        .aim(&[kafka.name()], Aim::AtLeast(2.0));
    let mut busy =
        Figure::new("kernel-port-busy", "The same while others take a quarter of each core", "Gbps", &note)
            .aim(&[redis.name()], Aim::AtLeast(1.5));
    let least = Duration::from_millis(run.effort.pick(1, 1000, 2000));
    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next([&mut local, &mut remote, &mut rates, &mut busy]) {
        for (at, contender) in contenders.into_iter().enumerate() {
            let (rate, per_cpu_second) = read_all(contender, records, least).await?;
            if at != 1 {
                local.push(contender.name(), rate / 1e6);
            } else {
                let chunks = per_cpu_second * (RECORD_BYTES + HEADER_BYTES) as f64 / CHUNK_BYTES as f64;
                remote.note(
                    "cycles of the node for each chunk served",
                    cycles(Duration::from_secs(1))? / chunks,
                );
            }
            if at != 0 {
                remote.push(contender.name(), load::gbps(per_cpu_second));
                rates.push(contender.name(), load::gbps(rate));
            }
        }
        let mut neighbours = neighbours::start()?;
        for contender in [contenders[1], &redis] {
            busy.push(contender.name(), load::gbps(read_all(contender, records, least).await?.0));
        }
        let have_run = neighbours.iter_mut().all(|neighbour| matches!(neighbour.0.try_wait(), Ok(None)));
        busy.require(have_run, "the other processes could not get a real-time priority");
    }
    [local, remote, rates, busy].iter().try_for_each(|figure| run.publish(figure))
}
