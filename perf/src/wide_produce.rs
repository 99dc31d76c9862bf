//! Durable produce to many shards against one.

use crate::{
    disk,
    lab::{self, Lab},
    load,
    report::{Aim, Figure, Rounds},
    run::Run,
    turns::new_name,
};
use anyhow::{Result, ensure};
use std::{
    path::Path,
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, NewStream};
use tailcast_client::Client;

const RECORD_BYTES: usize = 100;
/// Numbers of shards, each with the share of one shard's rate that it aims at.
const WIDTHS: [(u32, f64); 2] = [(120, 0.8), (1000, 0.6)];
const ONE: &str = "1 shard";

/// Records a second, from one producer that takes the shards in turn.
async fn flood(server: &str, shards: u32, time: Duration) -> Result<f64> {
    let admin = AdminClient::new(server)?;
    let name = new_name();
    let wanted = NewStream { name: name.parse()?, shards, cache_bytes: None, settings: Default::default() };
    let stream = admin.create(&wanted).await?;
    lab::await_current(&admin, &stream).await?;
    let producer = Client::new(server)?.producer(&name).await?;
    let sending = tokio::spawn(async move {
        let mut record = Vec::new();
        let mut sent = 0;
        let mut send_until = async |end: u64| {
            for number in sent..end {
                record.clear();
                load::put_sized(&mut record, RECORD_BYTES, (0, number), 0);
                producer.send(&record).await?;
            }
            sent = end;
            anyhow::Ok(())
        };
        // Each shard opens its channel and its first file.
        let first = u64::from(shards);
        send_until(first).await?;
        producer.flush().await?;
        let began = Instant::now();
        let mut end = first;
        while began.elapsed() < time {
            end += 1000;
            send_until(end).await?;
        }
        producer.flush().await?;
        anyhow::Ok((end, (end - first) as f64 / began.elapsed().as_secs_f64()))
    });
    let (sent, rate) = sending.await??;
    let stored: u64 = admin.stream(&stream.name).await?.shard_status.iter().map(|shard| shard.records).sum();
    ensure!(stored == sent, "{sent} records were acknowledged, and the stream has {stored}");
    admin.delete(&stream.name).await?;
    Ok(rate)
}

/// `storage` says what kind the lab has.
pub async fn run(run: &Run, directory: &Path, storage: &str) -> Result<()> {
    let lab = Lab::open(directory)?;
    let time = Duration::from_millis(run.effort.pick(100, 1000, 2000));
    let mut figures = WIDTHS.map(|(shards, share)| {
        Figure::new(
            &format!("produce-{shards}-shards-{storage}"),
            &format!("Produce to {shards} shards, {storage} storage"),
            "k records/s",
            &format!("One producer sends records of {RECORD_BYTES} bytes to the shards in turn"),
        )
        .aim(&[ONE], Aim::AtLeast(share))
    });
    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next(&mut figures) {
        let measure = async |shards| {
            disk::settle(directory)?;
            anyhow::Ok(flood(&lab.first().server, shards, time).await? / 1e3)
        };
        let one = measure(1).await?;
        for (figure, (shards, _)) in figures.iter_mut().zip(WIDTHS) {
            figure.push(&format!("{shards} shards"), measure(shards).await?);
            figure.push(ONE, one);
        }
    }
    figures.iter().try_for_each(|figure| run.publish(figure))
}
