//! What a node delivers to ever more readers who each want all that it can send. Each has a runtime and so a socket of
//! its own, as if it were another host.

use crate::{
    lab::{self, Lab, RECORD_BYTES},
    report::median,
};
use anyhow::{Result, anyhow, ensure};
use std::{
    path::Path,
    time::{Duration, Instant},
};
use tailcast_client::{Client, ConsumerOptions, ReadStats, Via};

const STREAM: &str = "overload";
const RECORDS: usize = 16_000;
const READERS: [usize; 3] = [8, 80, 800];
const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_secs(5);
/// The share of the rate of the fewest readers that any number must get.
const TARGET: f64 = 0.5;

/// Reads the stream over and over. Returns the bytes that it has compared, and the figures of each pass.
async fn read(server: &str, records: &[Vec<u8>], until: Instant) -> Result<(usize, Vec<ReadStats>)> {
    let (client, mut bytes, mut passes) = (Client::new(server)?, 0, Vec::new());
    while Instant::now() < until {
        let mut consumer = client.consumer(STREAM, ConsumerOptions::new().via(Via::Network)).await?;
        for start in (0..RECORDS).step_by(100) {
            let verifying = lab::verify(&mut consumer, records, start..start + 100);
            let Ok(verified) = tokio::time::timeout_at(until.into(), verifying).await else { break };
            bytes += verified.map(|()| 100 * RECORD_BYTES)?;
        }
        passes.push(consumer.stats());
    }
    Ok((bytes, passes))
}

/// Gbps, and the busy answers and range reads.
fn round(server: &str, records: &[Vec<u8>], readers: usize) -> Result<[f64; 3]> {
    let until = Instant::now() + ROUND;
    let reader = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(read(server, records, until))
    };
    let results = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..readers).map(|_| scope.spawn(reader)).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| anyhow!("a reader has panicked"))?)
            .collect::<Result<Vec<_>>>()
    })?;
    let total = |count: fn(&ReadStats) -> u64| {
        results.iter().flat_map(|(_, passes)| passes).map(count).sum::<u64>() as f64
    };
    let bits = results.iter().map(|(bytes, _)| 8 * bytes).sum::<usize>() as f64;
    Ok([
        bits / ROUND.as_secs_f64() / 1e9,
        total(|stats| stats.busy_answers),
        total(|stats| stats.durable_reads),
    ])
}

pub async fn run(lab: &Path) -> Result<()> {
    let (lab, records) = (Lab::open(lab)?, lab::records(RECORDS, RECORD_BYTES));
    let server = &lab.first().server;
    lab::create(server, STREAM, None, Some(2 * RECORDS * RECORD_BYTES)).await?;
    lab::send(&Client::new(server)?.producer(STREAM).await?, &records).await?;
    let rounds =
        (0..ROUNDS).map(|_| READERS.iter().map(|readers| round(server, &records, *readers)).collect());
    let rounds: Vec<Vec<[f64; 3]>> = rounds.collect::<Result<_>>()?;
    println!("Overload (one host, kernel port): readers that each want all that one loop can send");
    let mut is_met = true;
    for (at, readers) in READERS.into_iter().enumerate() {
        let [gbps, busy, ranges] =
            [0, 1, 2].map(|figure| median(rounds.iter().map(|round| round[at][figure])));
        let ratio = median(rounds.iter().map(|round| round[at][0] / round[0][0]));
        println!(
            "  {readers:>4} readers   {gbps:.1} Gbps   ratio {ratio:.2} (target {TARGET})   {busy} busy answers   {ranges} range reads"
        );
        is_met &= ratio >= TARGET;
    }
    ensure!(is_met, "the node collapses under overload");
    Ok(())
}
