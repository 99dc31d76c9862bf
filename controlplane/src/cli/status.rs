//! `tailcast status`.

use super::output::{self, Format};
use anyhow::Result;
use tailcast_api::{AdminClient, NicStatus, Percentiles, Status};
use tailcast_config::units::size;

pub async fn run(admin: &AdminClient, format: Format) -> Result<()> {
    output::print(format, &admin.status().await?, describe)
}

fn describe_nic(nic: &NicStatus) -> String {
    let facts = [
        Some(format!("{} by {}", nic.name, nic.driver)),
        Some(if nic.is_up { "link up" } else { "link down" }.into()),
        nic.speed_mbps.map(|mbps| format!("{mbps} Mbps")),
        nic.is_shared.then(|| "shared with the host".into()),
        Some(format!("steering by {}", nic.steering)),
        nic.offloads_checksums.then(|| "checksums offloaded".into()),
        nic.rx_ring.zip(nic.tx_ring).map(|(rx, tx)| format!("rings of {rx} and {tx}")),
        nic.socket_buffer_bytes.map(|bytes| format!("socket buffers of {}", size(bytes))),
    ];
    facts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn describe(status: &Status) -> String {
    let Percentiles { p50, p99, max } = status.commit_micros;
    let facts = [
        ("node", format!("{} (tailcast {})", status.node, status.version)),
        ("cluster", format!("{}, of {} live nodes", status.cluster, status.nodes)),
        ("scheduler", output::list(&status.scheduler)),
        ("topology", format!("version {}", status.topology_version)),
        (
            "duty",
            format!(
                "{}{}, owning {} shards and mirroring {}",
                tailcast_config::units::word(&status.duty),
                if status.is_repairing { ", repairing" } else { "" },
                status.owned_shards,
                status.mirrored_shards
            ),
        ),
        ("port", format!("{}, at {}, MTU {}", status.port, output::list(&status.loops), status.mtu)),
        ("nic", output::list(status.nic.as_ref().map(describe_nic))),
        (
            "credential",
            match status.credential_seconds_left {
                None => "none, so anyone who reaches the node may use it".into(),
                Some(..0) => "expired".into(),
                Some(seconds) => format!("expires in {} days", seconds / 86_400),
            },
        ),
        ("rdma", output::list(&status.rdma)),
        ("polling", format!("{}, on cores {}", status.polling, output::list(&status.cores))),
        (
            "memory",
            format!(
                "{}, {} of which {} is unassigned",
                status.memory,
                size(status.cache_bytes),
                size(status.cache_free_bytes)
            ),
        ),
        ("disk", format!("{}, commits in {p50} µs (p50), {p99} µs (p99), {max} µs (max)", status.disk)),
        ("streams", format!("{}, with {} chunks cached", status.streams, status.cached_chunks)),
        (
            "peers",
            format!(
                "{} connections, {} mappings, {} queue pairs",
                status.connections, status.mappings, status.queue_pairs
            ),
        ),
    ];
    let problems = status.problems.iter().map(|problem| ("problem", problem.clone()));
    let facts = output::table(facts.into_iter().chain(problems).map(|(name, fact)| [name.into(), fact]));
    let of_nic =
        status.nic.iter().flat_map(|nic| &nic.counters).map(|(name, count)| (format!("nic_{name}"), count));
    let counters = status.counters.iter().map(|(name, count)| (name.clone(), count)).chain(of_nic);
    facts + "\n" + &output::table(counters.map(|(name, count)| [name, count.to_string()]))
}
