//! Every byte of every frame that the second cluster's port sends or receives, against the bytes produced.

use crate::lab::{self, Lab, RECORD_BYTES};
use anyhow::{Result, ensure};
use std::{
    path::Path,
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, NewStream, Settings};
use tailcast_client::Client;

/// The paper's 240 Mbps.
const RECORDS_PER_MS: usize = 30;
const MILLISECONDS: usize = 10_000;
/// Ethernet, IPv4 and UDP.
const HEADER_BYTES: u64 = 14 + 20 + 8;
const TARGET: f64 = 1.15;

async fn frame_bytes(node: &AdminClient) -> Result<u64> {
    let counters = node.status().await?.counters;
    let datagrams = counters["datagrams_received"] + counters["datagrams_sent"];
    Ok(counters["datagram_bytes_received"] + counters["datagram_bytes_sent"] + HEADER_BYTES * datagrams)
}

async fn measure(lab: &Lab, shards: u32) -> Result<f64> {
    let (source, child, name) = (&lab.first().server, &lab.last().server, format!("link-{shards}").parse()?);
    let settings = Settings { to: Some(vec![lab.last().cluster.clone()]), ..Settings::default() };
    let stream =
        AdminClient::new(source)?.create(&NewStream { name, shards, cache_bytes: None, settings }).await?;
    lab::await_durable(child, &stream.name, 0).await?;
    let (producer, port) =
        (Client::new(source)?.producer(stream.name.as_str()).await?, AdminClient::new(child)?);
    let (before, began, mut record) = (frame_bytes(&port).await?, Instant::now(), [0; RECORD_BYTES]);
    let mut ticks = tokio::time::interval(Duration::from_millis(1));
    for _ in 0..MILLISECONDS {
        ticks.tick().await;
        for _ in 0..RECORDS_PER_MS {
            fastrand::fill(&mut record);
            producer.send(&record).await?;
        }
    }
    producer.close().await?;
    lab::await_durable(child, &stream.name, lab::await_durable(source, &stream.name, 0).await?).await?;
    let payload = (MILLISECONDS * RECORDS_PER_MS * RECORD_BYTES) as f64;
    let (ratio, mbps) = (
        (frame_bytes(&port).await? - before) as f64 / payload,
        payload / 125e3 / began.elapsed().as_secs_f64(),
    );
    println!(
        "  {shards:>3} shards at {mbps:.0} Mbps: {ratio:.3} times the payload, for a target of {TARGET}"
    );
    AdminClient::new(source)?.delete(&stream.name).await?;
    Ok(ratio)
}

pub async fn run(lab: &Path) -> Result<()> {
    let lab = Lab::open(lab)?;
    let status = AdminClient::new(&lab.last().server)?.status().await?;
    println!("Bytes on a link, both ways (one host, {} port, MTU {})", status.port, status.mtu);
    let worst = measure(&lab, 1).await?.max(measure(&lab, 120).await?);
    ensure!(worst <= TARGET, "the link carries more than {TARGET} times the payload");
    Ok(())
}
