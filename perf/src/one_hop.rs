//! A copy between two clusters on each kind of port, against the disk and MirrorMaker 2.

use crate::{
    disk,
    lab::Lab,
    load::{self, RECORD_BYTES},
    paper::Tuning,
    peers::{Contender, Copier, Flood, Kafka, Tailcast},
    report::{Aim, Figure, Rounds},
    run::Run,
    turns::{Timed, bounded, new_name, on_new_stream},
    usage::{cpu_time, cycles},
};
use anyhow::Result;
use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use tailcast_client::Via;

const PORTS: [&str; 2] = ["kernel", "dpdk"];
const POLL: Duration = Duration::from_millis(20);

/// Waits until more than `least` records have been copied, and returns how many and when.
async fn await_copied(copier: &dyn Copier, stream: &str, least: u64) -> Result<(u64, Instant)> {
    loop {
        match copier.copied(stream).await {
            Ok(copied) if copied >= least => return Ok((copied, Instant::now())),
            _ => tokio::time::sleep(POLL).await,
        }
    }
}

/// The Gbps of records that are on the source's disk and not in its page cache, from when the first have been copied.
/// Also the cycles for each of their bytes, of each of the `processes`.
async fn history(copier: &dyn Copier, records: u64, processes: &[u32]) -> Result<(f64, Vec<f64>)> {
    let stream = new_name();
    let used = || processes.iter().map(|pid| cpu_time(*pid)).collect::<Result<Vec<_>>>();
    copier.create_uncopied(&stream).await?;
    copier.flood(&stream, Flood::of(records)).await?;
    disk::evict(&copier.source_directory())?;
    let before = used()?;
    copier.begin_copy(&stream).await?;
    let (first, began) = await_copied(copier, &stream, 1).await?;
    let (_, ended) = await_copied(copier, &stream, records).await?;
    let each_byte = |(after, before)| Ok(cycles(after - before)? / (records as f64 * RECORD_BYTES as f64));
    let cycles = used()?.into_iter().zip(before).map(each_byte).collect::<Result<_>>()?;
    copier.delete(&stream).await?;
    Ok((load::gbps(records.saturating_sub(first) as f64 / (ended - began).as_secs_f64()), cycles))
}

/// The Gbps of records that are produced meanwhile, from the first that is sent to the last that is copied.
async fn live(copier: &dyn Copier, records: u64) -> Result<f64> {
    let work = async |stream: &str| {
        let flooded = copier.flood(stream, Flood::of(records)).await?;
        let produced_at = Instant::now();
        let (_, ended) = await_copied(copier, stream, records).await?;
        Ok(load::gbps(records as f64 / (flooded.time + (ended - produced_at)).as_secs_f64()))
    };
    on_new_stream(copier, work).await
}

/// `labs` has one with two clusters for each of [`PORTS`].
pub async fn run(run: &Run, labs: &[PathBuf]) -> Result<()> {
    let directory: &Path = &labs[0];
    let labs = labs.iter().map(|lab| Lab::open(lab)).collect::<Result<Vec<_>>>()?;
    let ours =
        Vec::from_iter(labs.iter().map(|lab| Tailcast { lab, via: Via::Network, tuning: Tuning::Tailcast }));
    let [synced_mirror, mirror] = Kafka::start(directory, true).await?;
    let records = run.effort.pick(100_000, 1_000_000, 1_000_000);
    let rate = |what: &str, port: &str, method: &str| {
        let title = format!("One hop, {what}, {port} port");
        let figure = Figure::new(
            &format!("hop-{what}-{port}"),
            &title,
            "Gbps",
            &format!("{records} records {method}"),
        );
        disk::WAYS
            .iter()
            .fold(figure, |figure, (way, _)| figure.aim(&[way], Aim::AtLeast(0.5)))
            .aim(&[mirror.name()], Aim::AtLeast(2.0))
    };
    let mut histories = PORTS.map(|port| rate("history", port, "are copied from the source's disk"));
    let mut lives = PORTS.map(|port| rate("live", port, "are copied while they are produced"));
    let timed =
        Timed { producers: 1, per_second: 10_000.0, seconds: run.effort.pick(2, 4, 4), is_read: true };
    let mut delays = PORTS.map(|port| {
        let method =
            format!("{} records a second, open loop, from a producer to a consumer", timed.per_second);
        Figure::new(&format!("hop-delay-{port}"), &format!("One hop, {port} port, p99"), "ms", &method)
            .aim(&[mirror.name(), synced_mirror.name()], Aim::AtMost(0.1))
    });
    // The JVMs compile their hot code.
    live(&mirror, 2 * records).await?;
    timed.run(run, &mirror, &mut []).await?;

    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next(histories.iter_mut().chain(&mut lives).chain(&mut delays)) {
        for (port, ours) in ours.iter().enumerate() {
            disk::settle(directory)?;
            let nodes = [ours.lab.first().pid, ours.lab.last().pid];
            let (gbps, cycles) = bounded(ours, history(ours, records, &nodes)).await?;
            histories[port].push(ours.name(), gbps);
            histories[port].note("cycles of the sender for each byte", cycles[0]);
            histories[port].note("cycles of the receiver for each byte", cycles[1]);
            disk::settle(directory)?;
            lives[port].push(ours.name(), live(ours, records).await?);
            disk::settle(directory)?;
            timed.run(run, ours, &mut delays[port..=port]).await?;
        }
        let (gbps, _) = bounded(&mirror, history(&mirror, records, &[])).await?;
        histories.iter_mut().for_each(|figure| figure.push(mirror.name(), gbps));
        disk::settle(directory)?;
        let gbps = live(&mirror, records).await?;
        lives.iter_mut().for_each(|figure| figure.push(mirror.name(), gbps));
        for peer in [&mirror, &synced_mirror] {
            disk::settle(directory)?;
            timed.run(run, peer, &mut delays).await?;
        }
        for (way, is_direct) in disk::WAYS {
            let gbps = disk::synced_gbps(directory, is_direct, Duration::from_millis(500))?;
            histories.iter_mut().chain(&mut lives).for_each(|figure| figure.push(way, gbps));
        }
    }
    [histories, lives, delays].as_flattened().iter().try_for_each(|figure| run.publish(figure))
}
