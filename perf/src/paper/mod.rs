//! Runs an experiment of the paper with Tailcast's defaults, and its steady load with the paper's settings.

pub mod crowd;
mod inventory;
mod scenario;
mod tuning;

pub use scenario::Scenario;
pub use tuning::Tuning;

use crate::{
    lab,
    load::{self, Pace, RECORD_BYTES, p99_ms},
    report::{Aim, Figure, Rounds},
    run::Run,
};
use anyhow::{Context, Result, ensure};
use crowd::{Orders, Seen};
use inventory::{Inventory, for_nodes};
use scenario::{Event, SHARDS, Shape};
use std::{
    ops::Range,
    path::Path,
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, NewStream, Order, Settings};

use tailcast_proto::placement::Duty;

/// Seconds of load before the event.
const WARM_UP: u64 = 2;
/// Seconds of the stream that the cache is given room for.
const CACHED_SECONDS: f64 = 8.0;

struct Experiment {
    site: Inventory,
    shape: Shape,
    /// For the event, and again for what follows it.
    phase: u64,
}

impl Experiment {
    fn scaled(&self, consumers: u32) -> u32 {
        (f64::from(consumers) * self.site.consumer_scale).round().max(1.0) as u32
    }

    fn per_second(&self) -> f64 {
        self.shape.mbps * self.site.rate_scale * 1e6 / (8 * RECORD_BYTES) as f64
    }

    /// The seconds whose records count.
    fn judged(&self, tuning: Tuning) -> Range<u64> {
        match (tuning, self.shape.event) {
            (Tuning::Paper, _) => WARM_UP..WARM_UP + self.phase,
            (_, Event::RampThenHold(_)) => WARM_UP + self.phase..WARM_UP + 2 * self.phase,
            (_, Event::Ramp(_)) => WARM_UP..WARM_UP + 2 * self.phase,
            _ => WARM_UP..WARM_UP + self.phase,
        }
    }

    fn opens_at(&self, tuning: Tuning, number: u32) -> Option<f64> {
        match self.shape.event {
            _ if tuning == Tuning::Paper => None,
            Event::Jump => Some(WARM_UP as f64),
            Event::Ramp(first) | Event::RampThenHold(first) => {
                let (first, all) = (self.scaled(first), self.scaled(self.shape.consumers));
                Some(
                    WARM_UP as f64
                        + self.phase as f64 * f64::from(number.checked_sub(first)?) / f64::from(all - first),
                )
            }
            _ => None,
        }
    }

    fn start_crowds(
        &self,
        stream: &str,
        tuning: Tuning,
        pace: Pace,
    ) -> Result<Vec<impl Future<Output = Result<Seen>> + use<>>> {
        let (site, shape, mut crowds) = (&self.site, &self.shape, Vec::new());
        let each = self.per_second() * RECORD_BYTES as f64 * f64::from(shape.shards_each) / f64::from(SHARDS);
        for cluster in site.clusters.iter().rev().take(if shape.is_in_every_cluster { usize::MAX } else { 1 })
        {
            for (host, command) in cluster.consumers.iter().enumerate() {
                let numbers = (0..self.scaled(shape.consumers)).skip(host).step_by(cluster.consumers.len());
                let orders = Orders {
                    server: cluster.server.clone(),
                    credential: site.credential.clone(),
                    stream: stream.into(),
                    shards: SHARDS,
                    shards_each: shape.shards_each,
                    via: site.via,
                    tuning,
                    max_rate: (shape.event == Event::Pause).then_some(2 * each as u64),
                    pace,
                    consumers: numbers.map(|number| (number, self.opens_at(tuning, number))).collect(),
                };
                crowds.push(crowd::start(command, &orders)?);
            }
        }
        Ok(crowds)
    }

    async fn produce(&self, stream: &str, tuning: Tuning, pace: Pace) -> Result<()> {
        let client = crowd::client(&self.site.clusters[0].server, self.site.credential.as_deref())?;
        let client = tuning.client(client.linger(Duration::from_millis(self.site.linger_ms)));
        let (producer, mut record, mut held) = (client.producer(stream).await?, Vec::new(), Vec::new());
        let is_paused = tuning == Tuning::Tailcast && self.shape.event == Event::Pause;
        let pause = pace.at(WARM_UP as f64)
            ..pace.at(WARM_UP as f64 + if is_paused { self.phase as f64 / 2.0 } else { 0.0 });
        pace.run(async |numbers| {
            let is_holding = pause.contains(&pace.due(numbers.start));
            for number in
                (if is_holding { Vec::new() } else { std::mem::take(&mut held) }).into_iter().chain(numbers)
            {
                let shard = (number % u64::from(SHARDS)) as u32;
                if is_holding && shard.is_multiple_of(2) {
                    held.push(number);
                    continue;
                }
                record.clear();
                load::put(&mut record, shard, number / u64::from(SHARDS), pace.due(number));
                producer.send_to(shard, &record).await?;
            }
            Ok(())
        })?;
        Ok(producer.close().await?)
    }

    /// Also returns the numbers of the leaf's nodes that served before and after.
    async fn round(&self, tuning: Tuning) -> Result<(Seen, [usize; 2])> {
        let (site, name) = (&self.site, format!("perf-{:x}", fastrand::u32(..)));
        let (source, leaf) = (site.caller(&site.clusters[0])?, site.caller(site.leaf())?);
        let nodes = leaf.nodes().await?;
        let victims =
            if tuning == Tuning::Paper { Vec::new() } else { self.shape.event.victims(nodes.clone()) };
        let is_fatal = tuning == Tuning::Tailcast && matches!(self.shape.event, Event::Kill(..));
        ensure!(
            !is_fatal || !victims.is_empty(),
            "the leaf has no node that only caches; give some the cache roles alone"
        );
        let settings = Settings {
            to: Some(site.clusters[1..].iter().map(|cluster| cluster.name.clone()).collect()),
            ..tuning.settings()
        };
        let cache_bytes =
            Some((self.per_second() * RECORD_BYTES as f64 * CACHED_SECONDS * 1.3) as u64 + (8 << 20));
        let stream =
            source.create(&NewStream { name: name.parse()?, shards: SHARDS, cache_bytes, settings }).await?;
        let measured = async {
            lab::await_current(&leaf, &stream).await?;
            // The seconds after the judged ones keep the end of the load from flattering them.
            let seconds =
                if tuning == Tuning::Paper { WARM_UP + self.phase } else { WARM_UP + 2 * self.phase } + 1;
            let lead = 1e9 + 2e5 * f64::from(self.scaled(self.shape.consumers));
            let pace = Pace { begin: load::now() + lead as u64, per_second: self.per_second(), seconds };
            let crowds = self.start_crowds(&name, tuning, pace)?;
            let (kill, doomed) = (site.kill.clone(), victims.clone());
            let killing = tokio::spawn(async move {
                load::sleep_until(pace.at(WARM_UP as f64)).await;
                for_nodes(&kill, &doomed).await
            });
            self.produce(&name, tuning, pace).await?;
            killing.await??;
            let serving = [&nodes, &leaf.nodes().await?]
                .map(|nodes| nodes.iter().filter(|node| node.duty.takes_writes()).count());
            let seen = futures_util::future::try_join_all(crowds).await?.into_iter().reduce(Seen::add);
            anyhow::Ok((seen.context("no consumer ran")?, serving))
        };
        let measured = measured.await;
        source.delete(&stream.name).await?;
        for_nodes(&site.start, &victims).await?;
        restore(&leaf, nodes.len()).await?;
        measured
    }
}

/// Sends the spares back, and waits until the leaf is as it was.
async fn restore(leaf: &AdminClient, size: usize) -> Result<()> {
    let began = Instant::now();
    loop {
        let nodes = leaf.nodes().await?;
        for spare in nodes.iter().filter(|node| node.order == Order::CalledUp) {
            leaf.order(&spare.name, Order::StandBy).await?;
        }
        if nodes.len() >= size
            && nodes.iter().all(|node| {
                node.order != Order::CalledUp && matches!(node.duty, Duty::Active | Duty::Standby)
            })
        {
            return Ok(());
        }
        ensure!(
            began.elapsed() < Duration::from_secs(300),
            "the leaf's nodes do not settle; see `tailcast node list`"
        );
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

pub async fn run(run: &Run, scenario: Scenario, inventory: &Path) -> Result<()> {
    let experiment = Experiment {
        site: Inventory::load(inventory)?,
        shape: scenario.shape(),
        phase: run.effort.pick(1, 5, 6),
    };
    let Experiment { site, shape, .. } = &experiment;
    let note = format!(
        "{} Mbps ({} of the paper's), {} hops, {} consumers ({}) of {} shards each in {} processes, by {}; the producer lingers {} ms",
        shape.mbps * site.rate_scale,
        site.rate_scale,
        site.clusters.len() - 1,
        experiment.scaled(shape.consumers),
        site.consumer_scale,
        shape.shards_each,
        site.leaf().consumers.len(),
        tailcast_client::Via::from(site.via),
        site.linger_ms
    );
    let mut figure = Figure::new(
        &format!("{}-at-{}", scenario.name(), site.rate_scale),
        &format!("{}, {} Mbps, p99", shape.title, shape.mbps * site.rate_scale),
        "ms",
        &note,
    );
    if let Some(target) = shape.target {
        figure = figure.aim(&[Tuning::Paper.name()], Aim::AtMost(target));
    }
    restore(&site.caller(site.leaf())?, 1).await?;
    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next([&mut figure]) {
        for tuning in [Tuning::Tailcast].into_iter().chain(shape.target.map(|_| Tuning::Paper)) {
            let ((seen, serving), judged) = (experiment.round(tuning).await?, experiment.judged(tuning));
            figure.push(tuning.name(), p99_ms(&seen.timeline.delays(judged.clone())));
            figure.require(seen.too_late == 0, "some consumers opened only as the load ended");
            run.log(&mut figure, tuning.name(), &seen.timeline)?;
            if tuning == Tuning::Tailcast {
                let seconds = &seen.timeline.seconds;
                let delivered: u64 = seconds[judged.start as usize..judged.end as usize]
                    .iter()
                    .map(|second| second.delivered)
                    .sum();
                let fallbacks = seconds.iter().map(|second| second.fallbacks).sum::<u64>();
                figure.note(
                    "Gbps delivered",
                    (delivered as usize * RECORD_BYTES * 8) as f64 / 1e9 / judged.count() as f64,
                );
                figure.note("fallbacks", fallbacks as f64);
                figure.note("ms for the slowest consumer to open", seen.slowest_open_ms);
                figure.note("nodes before", serving[0] as f64);
                figure.note("nodes after", serving[1] as f64);
                figure.require(
                    scenario != Scenario::Ideal || fallbacks == 0,
                    "consumers fell back on the files",
                );
                let is_resize = matches!(scenario, Scenario::SmoothScaling | Scenario::AbruptScaling);
                figure.require(
                    !is_resize || serving[1] > serving[0],
                    "the leaf did not grow; give it spares, or lower its thresholds",
                );
            }
        }
        // An overloaded round takes minutes, and another would tell no more.
        if figure.contenders[0].median() > 5000.0 {
            break;
        }
    }
    run.publish(&figure)
}
