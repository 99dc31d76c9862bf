//! What a consumer at the tail makes the cache send, when every record arrives by itself.

use crate::lab::{self, Lab};
use anyhow::{Result, ensure};
use std::path::Path;
use tailcast_api::AdminClient;
use tailcast_client::{Client, ConsumerOptions, Via};

const RECORDS: usize = 2000;
const SIZES: [usize; 3] = [100, 1000, 10_000];
const TARGET: f64 = 1.03;

pub async fn run(lab: &Path) -> Result<()> {
    let (lab, mut is_met) = (Lab::open(lab)?, true);
    let server = &lab.first().server;
    println!(
        "Tail reads by software RMA ({} nodes), one record at a time: chunk bytes that the cache sends",
        lab.nodes.len()
    );
    for size in SIZES {
        let (name, client, records) =
            (format!("tail-{size}"), Client::new(server)?, lab::records(RECORDS, size));
        lab::create(server, &name, None, None).await?;
        let mut consumer = client.consumer(&name, ConsumerOptions::new().via(Via::Network)).await?;
        let (producer, before) =
            (client.producer(&name).await?, lab::total(&lab, "chunk_bytes_served").await?);
        for number in 0..RECORDS {
            lab::send(&producer, &records[number..=number]).await?;
            lab::verify(&mut consumer, &records, number..number + 1).await?;
        }
        ensure!(consumer.stats().durable_reads == 0, "the consumer has read the files");
        let read = (lab::total(&lab, "chunk_bytes_served").await? - before) as f64;
        let of_file =
            read / AdminClient::new(server)?.stream(&name.parse()?).await?.shard_status[0].bytes as f64;
        let of_values = read / (RECORDS * size) as f64;
        println!(
            "  {size:>6}-byte records   {of_file:.3} of the file's bytes (target {TARGET})   {of_values:.3} of the values, without their frames"
        );
        is_met &= of_file <= TARGET;
    }
    ensure!(is_met, "tail reads miss their target");
    Ok(())
}
