//! What nodes cost when a stream that has carried records falls silent, with its copies still connected.

use crate::{
    lab::{self, Lab},
    usage::{cpu_time, memory},
};
use anyhow::{Context, Result, ensure};
use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, Status};
use tailcast_client::{Client, ConsumerOptions};

const WARM_UP_BYTES: usize = 128 << 20;
const PERIOD: Duration = Duration::from_secs(10);
const MAX_CORE_PERCENT: f64 = 2.0;
const MAX_EXTRA_MIB: u64 = 100;

pub async fn run(lab: &Path) -> Result<()> {
    let lab = Lab::open(lab)?;
    lab::create(&lab.first().server, "idle", Some(&lab.last().cluster), None).await?;
    lab::fill(&lab.first().server, "idle", WARM_UP_BYTES).await?;
    let mut consumer = Client::new(&lab.last().server)?.consumer("idle", ConsumerOptions::new()).await?;
    for _ in 0..AdminClient::new(&lab.first().server)?.stream(&"idle".parse()?).await?.shard_status[0].records
    {
        consumer.next().await?;
    }
    tokio::time::sleep(Duration::from_secs(2)).await;

    let (before, began) =
        (lab.nodes.iter().map(|node| cpu_time(node.pid)).collect::<Result<Vec<_>>>()?, Instant::now());
    tokio::time::sleep(PERIOD).await;
    let (after, period) =
        (lab.nodes.iter().map(|node| cpu_time(node.pid)).collect::<Result<Vec<_>>>()?, began.elapsed());
    let mut is_met = true;
    for (index, node) in lab.nodes.iter().enumerate() {
        let status = AdminClient::new(&node.server)?.status().await?;
        if index == 0 {
            println!(
                "Idle nodes ({} in a cluster, {} port, {} polling), after {} MiB went through them",
                status.nodes,
                status.port,
                status.polling,
                WARM_UP_BYTES >> 20
            );
        }
        let (percent, mib) = (
            100.0 * (after[index] - before[index]).div_duration_f64(period),
            extra_bytes(node.pid, &status)? >> 20,
        );
        println!(
            "  {:<4} {percent:.2}% of a core (target under {MAX_CORE_PERCENT}%)   {mib} MiB beyond slabs and packet pools (target under {MAX_EXTRA_MIB})",
            node.name
        );
        is_met &= percent < MAX_CORE_PERCENT && mib < MAX_EXTRA_MIB;
    }
    ensure!(is_met, "an idle node misses its target");
    Ok(())
}

/// Resident memory other than the slabs, which are shared memory, and the packet pool.
fn extra_bytes(pid: u32, status: &Status) -> Result<u64> {
    let bytes = |field| memory(pid, field);
    // DPDK's hugepages are counted from its own mappings, whether or not it has touched them.
    let mut dpdk = 0;
    for mapping in
        fs::read_to_string(format!("/proc/{pid}/maps"))?.lines().filter(|line| line.contains("memfd:seg_"))
    {
        let (start, end) =
            mapping.split(' ').next().and_then(|range| range.split_once('-')).context("no range")?;
        dpdk += u64::from_str_radix(end, 16)? - u64::from_str_radix(start, 16)?;
    }
    let rest = dpdk.checked_sub(status.packet_pool_bytes).context("DPDK's mappings were not found")?;
    Ok(bytes("RssAnon")? + bytes("RssFile")? + rest)
}
