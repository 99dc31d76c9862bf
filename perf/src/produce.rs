//! Durable produce to one shard, against the disk and the peers.

use crate::{
    disk,
    lab::Lab,
    load::{self, RECORD_BYTES},
    paper::Tuning,
    peers::{Contender, Flood, Flooded, JetStream, Kafka, Redis, Tailcast},
    report::{Aim, Figure, OURS, Rounds},
    run::{Effort, Run},
    turns::{Timed, on_new_stream},
    usage::{cpu_time, cycles},
};
use anyhow::Result;
use std::{path::Path, time::Duration};
use tailcast_client::Via;

const SIZES: [usize; 3] = [100, RECORD_BYTES, 10_000];
const PRODUCERS: [usize; 3] = [1, 16, 256];
/// Redis takes little from one connection between two syncs.
const TIMED_PRODUCERS: usize = 16;

/// With the processor time that the server took.
async fn flood(contender: &dyn Contender, directory: &Path, load: Flood) -> Result<(Flooded, Duration)> {
    let work = async |stream: &str| {
        let before = cpu_time(contender.pid())?;
        Ok((contender.flood(stream, load).await?, cpu_time(contender.pid())? - before))
    };
    let result = on_new_stream(contender, work).await?;
    disk::settle(directory).map(|()| result)
}

pub async fn run(run: &Run, directory: &Path) -> Result<()> {
    let ours = Tailcast { lab: &Lab::open(directory)?, via: Via::Auto, tuning: Tuning::Tailcast };
    let [synced_kafka, kafka] = Kafka::start(directory, false).await?;
    let redis = Redis::start(directory).await?;
    let [synced_nats, nats] = JetStream::start(directory, 0).await?;
    let contenders: [&dyn Contender; 6] = [&ours, &synced_kafka, &kafka, &redis, &synced_nats, &nats];
    let durable = [synced_kafka.name(), redis.name(), synced_nats.name()];
    let time = Duration::from_millis(run.effort.pick(100, 1000, 1000));
    let loads = SIZES.into_iter().flat_map(|record_bytes| {
        PRODUCERS.map(|producers| Flood { producers, record_bytes, records: u32::MAX.into(), time })
    });
    let is_usual = |load: &Flood| (load.record_bytes, load.producers) == (RECORD_BYTES, TIMED_PRODUCERS);
    let loads = Vec::from_iter(loads.filter(|load| run.effort == Effort::Full || is_usual(load)));
    // The JVMs compile their hot code.
    for load in loads.iter().cycle().take(run.effort.pick(0, 10, 9) as usize) {
        flood(&kafka, directory, *load).await?;
    }

    let mut most = [0.0; 6];
    for load in loads {
        let Flood { producers, record_bytes, .. } = load;
        let mut figure = Figure::new(
            &if is_usual(&load) {
                "produce".into()
            } else {
                format!("produce-{record_bytes}-by-{producers}")
            },
            &format!("Produce, {producers} × {record_bytes} bytes"),
            "k records/s",
            &format!(
                "Each of {producers} producers has up to {} KiB in flight to one shard",
                load.window_bytes() >> 10
            ),
        )
        .aim(&durable[1..], Aim::AtLeast(1.0));
        if record_bytes == RECORD_BYTES {
            figure =
                figure.aim(&[synced_kafka.name()], Aim::AtLeast(2.0)).aim(&[kafka.name()], Aim::AtLeast(1.0));
            figure = disk::WAYS.iter().fold(figure, |figure, (way, _)| figure.aim(&[way], Aim::AtLeast(0.6)));
        }
        let mut rounds = Rounds::new(run.effort.rounds());
        while rounds.next([&mut figure]) {
            for (contender, most) in contenders.into_iter().zip(&mut most) {
                let (flooded, used) = flood(contender, directory, load).await?;
                figure.push(contender.name(), flooded.per_second() / 1e3);
                if contender.name() == OURS {
                    figure.note(
                        "cycles of the node for each record stored",
                        cycles(used)? / flooded.records as f64,
                    );
                }
                if is_usual(&load) {
                    *most = flooded.per_second();
                }
            }
            for (way, is_direct) in disk::WAYS.into_iter().filter(|_| record_bytes == RECORD_BYTES) {
                figure.push(way, disk::synced_gbps(directory, is_direct, time / 2)? / load::gbps(1e3));
            }
        }
        run.publish(&figure)?;
    }

    for per_second in [1000.0, 10_000.0] {
        let load = Timed {
            producers: TIMED_PRODUCERS,
            per_second,
            seconds: run.effort.pick(2, 4, 4),
            is_read: false,
        };
        let mut figures = [Figure::new(
            &format!("produce-{per_second}"),
            &format!("Durable produce at {per_second} a second, p99"),
            "ms",
            &format!("{TIMED_PRODUCERS} producers in turn, open loop"),
        )
        .aim(&durable, Aim::AtMost(1.0))];
        let mut rounds = Rounds::new(run.effort.rounds());
        while rounds.next(&mut figures) {
            // A rate that it cannot carry would only time its queue.
            for (contender, _) in contenders.into_iter().zip(most).filter(|(_, most)| per_second < *most) {
                if contender.name() != nats.name() {
                    load.run(run, contender, &mut figures).await?;
                }
            }
        }
        run.publish(&figures[0])?;
    }
    Ok(())
}
