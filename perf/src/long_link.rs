//! How much of a link's rate one shard's copy uses, from a cold connection to the last byte synced.

use crate::lab::{self, Lab, RECORD_BYTES};
use anyhow::{Result, ensure};
use std::{path::Path, time::Instant};
use tailcast_api::{AdminClient, Settings};
use tailcast_proto::frame::HEADER_BYTES;

const BYTES: usize = 1 << 30;
const TARGET: f64 = 0.8;

/// With `is_live` the records are produced while they are copied. Otherwise they are a new destination's history.
async fn measure(lab: &Lab, is_live: bool, link_mbps: f64) -> Result<f64> {
    let (source, child, case) = (&lab.first().server, lab.last(), if is_live { "live" } else { "history" });
    let (caller, name) = (AdminClient::new(source)?, case.parse()?);
    lab::create(source, case, is_live.then_some(&child.cluster), None).await?;
    if is_live {
        lab::await_durable(&child.server, &name, 0).await?;
    }
    let mut began = Instant::now();
    lab::fill(source, case, BYTES).await?;
    if !is_live {
        began = Instant::now();
        caller
            .update(&name, &Settings { to: Some(vec![child.cluster.clone()]), ..Settings::default() })
            .await?;
    }
    lab::await_durable(&child.server, &name, BYTES as u64).await?;
    let payload = (BYTES / (RECORD_BYTES + HEADER_BYTES) * RECORD_BYTES) as f64;
    let mbps = payload / 125e3 / began.elapsed().as_secs_f64();
    println!(
        "  {case:<8} {mbps:.0} Mbps of payload: {:.2} of the link, for a target of {TARGET}",
        mbps / link_mbps
    );
    caller.delete(&name).await?;
    Ok(mbps / link_mbps)
}

pub async fn run(lab: &Path, mbps: f64) -> Result<()> {
    let lab = Lab::open(lab)?;
    let status = AdminClient::new(&lab.last().server)?.status().await?;
    println!(
        "1 GiB over an emulated link of {mbps} Mbps (one host, {} port, MTU {})",
        status.port, status.mtu
    );
    let worst = measure(&lab, true, mbps).await?.min(measure(&lab, false, mbps).await?);
    ensure!(worst >= TARGET, "a copy uses less than {TARGET} of the link");
    Ok(())
}
