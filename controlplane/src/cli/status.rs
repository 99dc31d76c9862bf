//! `tailcast status`.

use super::output::{self, Format};
use anyhow::Result;
use tailcast_api::{AdminClient, Percentiles, Status};
use tailcast_config::units::size;

pub async fn run(admin: &AdminClient, format: Format) -> Result<()> {
    output::print(format, &admin.status().await?, describe)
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
        (
            "credential",
            status
                .credential_seconds_left
                .map_or("none, so anyone who reaches the node may use it".into(), |seconds| {
                    format!("good for {} more days", seconds / 86_400)
                }),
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
    facts
        + "\n"
        + &output::table(status.counters.iter().map(|(name, count)| [name.clone(), count.to_string()]))
}
