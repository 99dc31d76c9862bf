//! `tailcast monitor`: a consumer that times every record, and compares some with the source cluster's.

use super::{reading::Reading, runtime::runtime};
use anyhow::{Context, Result, ensure};
use axum::{Router, routing::get};
use clap::Args;
use std::{
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc},
    thread,
    time::{Duration, SystemTime},
};
use tailcast_api::AdminClient;
use tailcast_client::{ConsumerOptions, Record, Start, blocking::Client, internal};
use tailcast_config::units::parse_duration;
use tailcast_engine::Delays;
use tailcast_proto::Name;
use tailcast_service::exposition::Exposition;

#[derive(Args)]
#[command(mut_arg("from", |from| from.default_value("end")), mut_arg("no_follow", |flag| flag.hide(true)))]
pub struct Monitor {
    name: Name,
    /// Where to serve /metrics, to anyone who reaches it
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7390")]
    listen: SocketAddr,
    /// The pause between two comparisons with the source, each of which reads about 128 KiB there
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_duration)]
    check_every: Duration,
    #[command(flatten)]
    reading: Reading,
}

#[derive(Default)]
struct Figures {
    delays: Delays,
    same: u64,
    different: u64,
    failed: u64,
}

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Figures>>);

/// All that a consumer sees of a record.
#[derive(PartialEq)]
struct Sample {
    shard: u32,
    sequence: u64,
    time: SystemTime,
    key: Option<Vec<u8>>,
    value: Option<Vec<u8>>,
    timestamp: Option<SystemTime>,
    headers: Vec<(String, Option<Vec<u8>>)>,
}

impl From<Record<'_>> for Sample {
    fn from(record: Record<'_>) -> Self {
        Self {
            shard: record.shard,
            sequence: record.sequence,
            time: record.time,
            key: record.key.map(Vec::from),
            value: record.has_value().then(|| record.value.into()),
            timestamp: record.timestamp(),
            headers: record.headers().map(|(name, value)| (name.into(), value.map(Vec::from))).collect(),
        }
    }
}

impl Shared {
    fn figures(&self) -> MutexGuard<'_, Figures> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn metrics(&self, stream: &Name) -> Exposition {
        let figures = self.figures();
        let mut out = Exposition::new(&[("stream", stream.as_str())]);
        out.histogram(
            "delivery_delay_seconds",
            "From a record's stamp at the source to its delivery.",
            &[],
            &figures.delays,
        );
        for (result, count) in
            [("same", figures.same), ("different", figures.different), ("failed", figures.failed)]
        {
            out.counter(
                "source_checks",
                "Records that were compared with the source's.",
                &[("result", result)],
                count as f64,
            );
        }
        out
    }
}

pub fn run(admin: &AdminClient, Monitor { name, listen, check_every, reading }: Monitor) -> Result<()> {
    ensure!(
        !reading.no_follow,
        "a monitor always follows; compare what is stored with `tailcast verify {name}`"
    );
    let runtime = runtime()?;
    let (stream, topology) =
        runtime.block_on(async { tokio::try_join!(admin.stream(&name), admin.topology()) })?;
    let source = topology
        .clusters
        .get(&stream.definition.source)
        .map(|servers| admin.to_cluster(&stream.definition.source, servers))
        .transpose()?;
    let source = internal::blocking_client(source.as_ref().unwrap_or(admin));
    let listener = runtime.block_on(tokio::net::TcpListener::bind(listen));
    let listener = listener
        .with_context(|| format!("cannot listen on {listen}; choose another address with --listen"))?;
    let mut consumer = reading.client(admin)?.consumer(name.as_str(), reading.options())?;
    tracing::info!("monitoring stream {name} at http://{}/metrics", listener.local_addr()?);

    let shared = Shared::default();
    let shown = shared.clone();
    let label = name.clone();
    let router = Router::new().route("/metrics", get(async move || shown.metrics(&label)));
    thread::spawn(move || runtime.block_on(axum::serve(listener, router).into_future()));
    let (ask, asked) = mpsc::channel();
    let (answer, answers) = mpsc::channel();
    let checked = shared.clone();
    thread::spawn(move || {
        for sample in answers {
            check(&source, &name, &sample, &checked);
            thread::sleep(check_every);
            let _ = ask.send(());
        }
    });
    let mut is_first = true;
    while let Some(record) = consumer.next()? {
        shared.figures().delays.record(record.time.elapsed().unwrap_or_default());
        if std::mem::take(&mut is_first) || asked.try_recv().is_ok() {
            answer.send(Sample::from(record)).ok().context("the comparisons have stopped")?;
        }
    }
    Ok(())
}

fn check(source: &Client, stream: &Name, sample: &Sample, shared: &Shared) {
    let Sample { shard, sequence, .. } = *sample;
    let options = ConsumerOptions::new()
        .shards([shard])
        .start(Start::Sequence(sequence))
        .follow(false)
        .failover_after(None);
    let original = source
        .consumer(stream.as_str(), options)
        .and_then(|mut consumer| Ok(consumer.next()?.map(Sample::from)));
    match original {
        Ok(original) if original.as_ref() == Some(sample) => shared.figures().same += 1,
        Ok(_) => {
            tracing::error!(
                "record {sequence} of shard {shard} differs from the source's; run `tailcast verify {stream}`"
            );
            shared.figures().different += 1;
        }
        Err(error) => {
            tracing::warn!("cannot compare record {sequence} of shard {shard} with the source's: {error}");
            shared.figures().failed += 1;
        }
    }
}
