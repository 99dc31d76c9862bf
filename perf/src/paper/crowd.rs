//! The consumers of one host. The process reads its orders from standard input, and writes what it saw, both as JSON.

use super::{Tuning, inventory::Route};
use crate::{
    lab::Process,
    load::{self, Pace, Timeline},
};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::{
    cell::RefCell,
    io,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    rc::Rc,
    time::Duration,
};
use tailcast_client::{Client, Start};
use tokio::task::{JoinSet, LocalSet};

/// After the last record was due.
const DRAIN: Duration = Duration::from_secs(120);

pub fn client(server: &str, credential: Option<&Path>) -> Result<Client> {
    let client = Client::new(server)?.retry_for(Duration::from_secs(120));
    Ok(credential.iter().try_fold(client, Client::credential)?)
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Orders {
    pub server: String,
    pub credential: Option<PathBuf>,
    pub stream: String,
    pub shards: u32,
    pub shards_each: u32,
    pub via: Route,
    pub tuning: Tuning,
    pub max_rate: Option<u64>,
    pub pace: Pace,
    /// Each consumer's number, and the second at which it opens. With none it opens before the load.
    pub consumers: Vec<(u32, Option<f64>)>,
}

#[derive(Serialize, Deserialize)]
pub struct Seen {
    pub timeline: Timeline,
    /// The longest that a consumer took to open during the load.
    pub slowest_open_ms: f64,
    /// Consumers that opened only as the load ended.
    pub too_late: u32,
}

impl Seen {
    pub fn add(mut self, other: Self) -> Self {
        self.timeline.add(&other.timeline);
        Self {
            slowest_open_ms: self.slowest_open_ms.max(other.slowest_open_ms),
            too_late: self.too_late + other.too_late,
            ..self
        }
    }
}

/// Starts the crowd by `command`. The future ends when its consumers have checked their last records.
pub fn start(command: &[String], orders: &Orders) -> Result<impl Future<Output = Result<Seen>> + use<>> {
    let child = Command::new(&command[0])
        .args(&command[1..])
        .arg("consume")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn();
    let mut process = Process(child.with_context(|| format!("cannot run {}", command[0]))?);
    io::Write::write_all(&mut process.0.stdin.take().context("no input")?, &serde_json::to_vec(orders)?)?;
    let output = process.0.stdout.take().context("no output")?;
    let reading = tokio::task::spawn_blocking(|| serde_json::from_reader(io::BufReader::new(output)));
    Ok(async move {
        let _process = process;
        reading.await?.context("a host's consumers have failed")
    })
}

/// Each core has a runtime of its own, as an application with a thread per core would.
pub fn run() -> Result<()> {
    let (orders, threads): (Orders, _) =
        (serde_json::from_reader(io::stdin().lock())?, std::thread::available_parallelism()?.get());
    let mut consumers = orders.consumers.clone();
    // Those of the same shards share a thread, and so its processor's cache.
    consumers.sort_by_key(|(number, _)| number * orders.shards_each % orders.shards);
    let seen = std::thread::scope(|scope| {
        let parts = consumers.chunks(consumers.len().div_ceil(threads).max(1));
        let threads: Vec<_> = parts
            .map(|part| scope.spawn(|| run_thread(Orders { consumers: part.into(), ..orders.clone() })))
            .collect();
        let mut all =
            threads.into_iter().map(|thread| thread.join().ok().context("a thread has panicked")?);
        all.try_fold(
            Seen { timeline: Timeline::new(orders.pace), slowest_open_ms: 0.0, too_late: 0 },
            |all, seen| seen.map(|seen| all.add(seen)),
        )
    })?;
    Ok(serde_json::to_writer(io::BufWriter::new(io::stdout()), &seen)?)
}

fn run_thread(orders: Orders) -> Result<Seen> {
    let seen = Rc::new(RefCell::new(Seen {
        timeline: Timeline::new(orders.pace),
        slowest_open_ms: 0.0,
        too_late: 0,
    }));
    let (client, orders) = (client(&orders.server, orders.credential.as_deref())?, Rc::new(orders));
    LocalSet::new().block_on(
        &tokio::runtime::Builder::new_current_thread().enable_all().build()?,
        async {
            let mut consumers = JoinSet::new();
            for &(number, opens_at) in &orders.consumers {
                consumers.spawn_local(consume(
                    client.clone(),
                    orders.clone(),
                    number,
                    opens_at,
                    seen.clone(),
                ));
            }
            let limit =
                Duration::from_nanos(orders.pace.at(orders.pace.seconds as f64).saturating_sub(load::now()))
                    + DRAIN;
            let all = async {
                while consumers.join_next().await.transpose()?.transpose()?.is_some() {}
                anyhow::Ok(())
            };
            tokio::time::timeout(limit, all).await.context("the consumers have not got every record")?
        },
    )?;
    Ok(Rc::into_inner(seen).context("a consumer lives on")?.into_inner())
}

async fn consume(
    client: Client,
    orders: Rc<Orders>,
    number: u32,
    opens_at: Option<f64>,
    seen: Rc<RefCell<Seen>>,
) -> Result<()> {
    let Orders { shards, shards_each, pace, .. } = *orders;
    let first = number * shards_each % shards;
    let mut options = orders.tuning.options().via(orders.via.into()).shards(first..first + shards_each);
    if let Some(rate) = orders.max_rate {
        options = options.max_bytes_per_second(rate);
    }
    if let Some(second) = opens_at {
        load::sleep_until(pace.at(second)).await;
        options = options.start(Start::End);
    }
    let mut consumer = client.consumer(&orders.stream, options).await?;
    if let Some(second) = opens_at {
        let seen = &mut seen.borrow_mut();
        seen.slowest_open_ms =
            seen.slowest_open_ms.max(load::now().saturating_sub(pace.at(second)) as f64 / 1e6);
        // It would wait for ever for a record that tells it where it is.
        if load::now() > pace.at(pace.seconds as f64 - 0.5) {
            seen.too_late += 1;
            return Ok(());
        }
    }
    // Record `n` goes to shard `n % shards`. A consumer that opens late learns from its first record where it is.
    let end = |shard: u32| (pace.records() + u64::from(shards - 1 - shard)) / u64::from(shards);
    let (mut next, mut open, mut fallbacks) =
        (vec![opens_at.is_none().then_some(0); shards_each as usize], shards_each, 0);
    while open > 0 {
        let batch = consumer.next_batch(usize::MAX).await?.context("the stream has ended")?;
        let (now, timeline, count) = (load::now(), &mut seen.borrow_mut().timeline, batch.len() as u64);
        for record in batch {
            let expected = next[(record.shard - first) as usize].replace(record.sequence + 1);
            ensure!(
                expected.is_none_or(|expected| expected == record.sequence),
                "shard {} has skipped to {}",
                record.shard,
                record.sequence
            );
            timeline.record(load::check(record.value, record.shard, record.sequence)?, now);
            open -= u32::from(record.sequence + 1 == end(record.shard));
        }
        let (second, total) = (timeline.at(now), consumer.stats().durable_reads);
        second.delivered += count;
        second.fallbacks += total - std::mem::replace(&mut fallbacks, total);
    }
    Ok(())
}
