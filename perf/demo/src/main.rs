//! The main job: a file goes in at one end of a lab, and many consumers at the other compare every byte with it.

use anyhow::{Context, Result, ensure};
use clap::Parser;
use hdrhistogram::Histogram;
use std::{
    fs::File,
    io::{BufReader, Read},
    path::{Path, PathBuf},
    process::ExitCode,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, NewStream, Settings};
use tailcast_client::{Client, Consumer, ConsumerOptions, Producer, ReadStats, Via};
use tailcast_demo::Lab;
use tokio::task::JoinSet;

const STREAM: &str = "demo";
const RECORD_BYTES: usize = 1000;
/// A consumer that gets nothing for this long has failed.
const STALL: Duration = Duration::from_secs(60);
const MAX_FILE_BYTES: u64 = 16 << 30;

/// Stream a file from a lab's first cluster to consumers in its last. Run it through scripts/demo
#[derive(Parser)]
#[command(name = "tailcast-demo")]
struct Demo {
    lab: PathBuf,
    file: PathBuf,
    /// Consumers in the last cluster
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=2000))]
    consumers: u16,
    /// How many of them read over the network
    #[arg(long, default_value_t = 4)]
    remote: u16,
    /// The producer's rate
    #[arg(long, default_value_t = 80, value_parser = clap::value_parser!(u32).range(1..))]
    mbps: u32,
}

/// When each record is due. Delays count from then, so a stalled producer cannot hide a stall.
struct Schedule {
    began: OnceLock<Instant>,
    bits_per_second: f64,
    bytes: u64,
}

impl Schedule {
    fn records(&self) -> u64 {
        self.bytes.div_ceil(RECORD_BYTES as u64)
    }

    fn due(&self, record: u64) -> Instant {
        let after = Duration::from_secs_f64((record * RECORD_BYTES as u64 * 8) as f64 / self.bits_per_second);
        *self.began.get_or_init(Instant::now) + after
    }

    /// Reads the file's next record.
    fn read<'a>(
        &self,
        record: u64,
        file: &mut impl Read,
        buffer: &'a mut [u8; RECORD_BYTES],
    ) -> Result<&'a [u8]> {
        let buffer =
            &mut buffer[..(self.bytes - record * RECORD_BYTES as u64).min(RECORD_BYTES as u64) as usize];
        file.read_exact(buffer).context("the file shrank during the demo; name one that does not change")?;
        Ok(buffer)
    }
}

fn open(path: &Path) -> Result<BufReader<File>> {
    Ok(BufReader::with_capacity(
        1 << 16,
        File::open(path).with_context(|| format!("cannot open {}", path.display()))?,
    ))
}

#[tokio::main]
async fn main() -> ExitCode {
    match run(Demo::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("tailcast-demo: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(demo: Demo) -> Result<()> {
    let (lab, bytes) = (Lab::open(&demo.lab)?, open(&demo.file)?.get_ref().metadata()?.len());
    ensure!(
        (1..=MAX_FILE_BYTES).contains(&bytes),
        "{} has {bytes} bytes; name a file of 1 byte to 16 GiB",
        demo.file.display()
    );
    let schedule =
        Arc::new(Schedule { began: OnceLock::new(), bits_per_second: f64::from(demo.mbps) * 1e6, bytes });
    let route: Vec<&str> = lab.nodes.iter().map(|node| node.cluster.as_str()).collect();
    println!(
        "Streaming {} ({bytes} bytes, {} records) along {} at {} Mbps",
        demo.file.display(),
        schedule.records(),
        route.join(" > "),
        demo.mbps
    );

    create_stream(&lab).await?;
    let (far_end, mut consumers) = (Client::new(&lab.last().server)?, JoinSet::new());
    for index in 0..demo.consumers {
        let via = if index < demo.remote { Via::Network } else { Via::SharedMemory };
        let consumer = far_end.consumer(STREAM, ConsumerOptions::new().via(via).failover_after(None)).await?;
        consumers.spawn(check(consumer, open(&demo.file)?, schedule.clone()));
    }
    let producer = Client::new(&lab.first().server)?.producer(STREAM).await?;
    produce(producer, open(&demo.file)?, &schedule).await?;

    let (mut delays, mut served) = (Histogram::new(3)?, Vec::new());
    while let Some(checked) = consumers.join_next().await {
        let (micros, stats) = checked??;
        delays.add(micros)?;
        served.push(stats);
    }
    print_results(&schedule, &delays, &served);
    print_nodes(&lab).await
}

async fn produce(producer: Producer, mut file: impl Read, schedule: &Schedule) -> Result<()> {
    let mut buffer = [0; RECORD_BYTES];
    for record in 0..schedule.records() {
        if schedule.due(record) > Instant::now() {
            tokio::time::sleep_until(schedule.due(record).into()).await;
        }
        producer.send(schedule.read(record, &mut file, &mut buffer)?).await?;
    }
    Ok(producer.close().await?)
}

async fn check(
    mut consumer: Consumer,
    mut file: impl Read,
    schedule: Arc<Schedule>,
) -> Result<(Histogram<u64>, ReadStats)> {
    let (mut delays, mut buffer) = (Histogram::new(3)?, [0; RECORD_BYTES]);
    for number in 0..schedule.records() {
        let next = tokio::time::timeout(STALL, consumer.next())
            .await
            .with_context(|| format!("record {number} never came"))?;
        let record = next?.context("the consumer ended early")?;
        delays.record(schedule.due(number).elapsed().as_micros() as u64)?;
        let expected = schedule.read(number, &mut file, &mut buffer)?;
        ensure!(
            record.sequence == number && record.value == expected,
            "record {number} differs from the file; did the file change?"
        );
    }
    Ok((delays, consumer.stats()))
}

fn print_results(schedule: &Schedule, delays: &Histogram<u64>, served: &[ReadStats]) {
    let (seconds, consumers) = (schedule.due(0).elapsed().as_secs_f64(), served.len());
    let mbps = schedule.bytes as f64 * 8.0 / seconds / 1e6;
    let ms = |quantile| delays.value_at_quantile(quantile) as f64 / 1e3;
    let mb = |path: fn(&ReadStats) -> u64| served.iter().map(path).sum::<u64>() as f64 / 1e6;
    println!("\nAll {consumers} consumers got every byte of the file, identical and in order.");
    println!(
        "These are same-host figures: every node and consumer shares this machine, and no NIC is involved.\n"
    );
    println!(
        "throughput  {mbps:.1} Mbps in, {:.1} Mbps delivered, over {seconds:.2} s",
        mbps * consumers as f64
    );
    println!(
        "delay       p50 {:.2} ms, p90 {:.2} ms, p99 {:.2} ms, p99.9 {:.2} ms, max {:.2} ms",
        ms(0.5),
        ms(0.9),
        ms(0.99),
        ms(0.999),
        ms(1.0)
    );
    println!(
        "reads       {:.1} MB by shared memory, {:.1} MB by software RMA, {:.1} MB by durable range reads",
        mb(|stats| stats.shared_memory_bytes),
        mb(|stats| stats.network_bytes),
        mb(|stats| stats.durable_bytes)
    );
}

/// Creates a stream of one shard, from the first cluster to the last.
async fn create_stream(lab: &Lab) -> Result<()> {
    let settings = Settings { to: Some(vec![lab.last().cluster.clone()]), ..Settings::default() };
    let stream = NewStream { name: STREAM.parse()?, shards: 1, cache_bytes: None, settings };
    AdminClient::new(&lab.first().server)?.create(&stream).await?;
    Ok(())
}

async fn print_nodes(lab: &Lab) -> Result<()> {
    for node in &lab.nodes {
        let status = AdminClient::new(&node.server)?.status().await?;
        let count = |name: &str| status.counters.get(name).copied().unwrap_or_default();
        println!(
            "node {:<6} {} port, {} memory, {}: {} commits, {:.1} MB copied in, {} chunks served",
            node.name,
            status.port,
            status.memory,
            status.disk,
            count("commits"),
            (count("copy_cache_bytes") + count("copy_fetched_bytes")) as f64 / 1e6,
            count("chunks_served")
        );
    }
    Ok(())
}
