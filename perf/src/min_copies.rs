//! What it costs to wait for a second cluster, over an emulated link.

use crate::{
    lab::{self, Lab},
    report::median,
};
use anyhow::{Result, ensure};
use std::{path::Path, time::Instant};
use tailcast_api::{AdminClient, Settings};
use tailcast_client::Client;

const BYTES: usize = 512 << 20;
const SAMPLES: usize = 101;
const DELAY_TARGET: f64 = 1.25;
const RATE_TARGET: f64 = 0.8;

struct Measured {
    /// Of one record at a time.
    median_ms: f64,
    /// Until the other cluster has synced the last byte.
    mbps: f64,
}

async fn measure(lab: &Lab, min_copies: u32) -> Result<Measured> {
    let (source, child) = (&lab.first().server, lab.last());
    let name = format!("copies-{min_copies}");
    let admin = AdminClient::new(source)?;
    let stream = lab::create(source, &name, Some(&child.cluster), None).await?.stream;
    admin.update(&stream.name, &Settings { min_copies: Some(min_copies), ..Settings::default() }).await?;
    lab::await_current(&AdminClient::new(&child.server)?, &stream).await?;

    let producer = Client::new(source)?.producer(&name).await?;
    let mut delays = Vec::new();
    for _ in 0..SAMPLES {
        delays.push(lab::acknowledgement_delay(&producer).await?.as_secs_f64() * 1e3);
    }
    let began = Instant::now();
    lab::fill(source, &name, BYTES).await?;
    let written = lab::await_durable(source, &stream.name, BYTES as u64).await?;
    lab::await_durable(&child.server, &stream.name, written).await?;
    let mbps = BYTES as f64 / 125e3 / began.elapsed().as_secs_f64();
    admin.delete(&stream.name).await?;
    Ok(Measured { median_ms: median(delays.into_iter()), mbps })
}

pub async fn run(lab: &Path, round_trip_ms: f64) -> Result<()> {
    let lab = Lab::open(lab)?;
    println!("Two copies over an emulated link with a round trip of {round_trip_ms} ms (one host)");
    // The first opens the link's congestion window, so that both of the others find it alike.
    measure(&lab, 1).await?;
    let (one, two) = (measure(&lab, 1).await?, measure(&lab, 2).await?);
    let delay = two.median_ms / (round_trip_ms + 2.0 * one.median_ms);
    let rate = two.mbps / one.mbps;
    println!(
        "  median delay {:.2} ms with a commit of {:.2} ms: {delay:.2} of a round trip and two commits, for a target of {DELAY_TARGET}",
        two.median_ms, one.median_ms
    );
    println!(
        "  {:.0} Mbps against a copy's {:.0}: {rate:.2}, for a target of {RATE_TARGET}",
        two.mbps, one.mbps
    );
    ensure!(delay <= DELAY_TARGET && rate >= RATE_TARGET, "two copies miss their target");
    Ok(())
}
