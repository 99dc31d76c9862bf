//! The node's metrics. Each node speaks of its own loops and shards only, so sums over a cluster count nothing twice.

use super::Node;
use crate::exposition::Exposition;
use anyhow::Result;
use std::{collections::BTreeMap, time::Duration};
use tailcast_api::{ConsumerStatus, Health, Status, StreamStatus};
use tailcast_engine::{Counters, Delays, Report};
use tailcast_proto::{Name, StreamId};

/// A file system that hangs must not take the metrics with it.
const STORAGE_WAIT: Duration = Duration::from_secs(1);

impl Node {
    pub async fn metrics(&self) -> Result<Exposition> {
        let (config, reports) = (&self.config, self.loops.reports().await?);
        let streams = self.streams(self.parts(&reports));
        let mut out =
            Exposition::new(&[("cluster", config.cluster.as_str()), ("node", config.node.as_str())]);
        of_node(&mut out, &self.status_of(&reports, &streams)?);
        of_loops(&mut out, &reports);
        let mut delays = BTreeMap::<StreamId, Delays>::new();
        for (id, of_loop) in reports.iter().flat_map(|report| &report.copy_delays) {
            delays.entry(*id).and_modify(|sum| *sum = sum.plus(*of_loop)).or_insert(*of_loop);
        }
        // Of two streams with one name, which is a problem of its own, only the first can have series.
        let mut streams: Vec<_> =
            streams.iter().filter(|stream| stream.definition.is_held_by(&config.cluster)).collect();
        streams.dedup_by_key(|stream| (&stream.definition.name, stream.definition.is_companion));
        for stream in streams {
            of_stream(
                &mut out,
                stream,
                &config.cluster,
                &delays.remove(&stream.definition.id).unwrap_or_default(),
            );
        }
        self.consumers().await.iter().for_each(|consumer| of_consumer(&mut out, consumer));
        self.of_links(&mut out);
        self.of_storage(&mut out).await;
        Ok(out)
    }

    fn of_links(&self, out: &mut Exposition) {
        let state = self.state();
        let down = state.reports.get(&self.config.cluster).map(|report| &report.down);
        for peer in state.routes.links.keys() {
            let is_up = down.is_none_or(|down| !down.contains(peer));
            out.gauge(
                "link_up",
                "Whether the link to another cluster answers.",
                &[("peer", peer.as_str())],
                is_up.into(),
            );
        }
        out.counter(
            "operations_started",
            "Operations that this node has started or moved as the scheduler.",
            &[],
            state.operations_started as f64,
        );
        out.counter(
            "scheduler_throttled",
            "Rounds in which the scheduler used up `scheduler.starts_per_second`.",
            &[],
            state.rounds_throttled as f64,
        );
    }

    async fn of_storage(&self, out: &mut Exposition) {
        let (root, Ok(asking)) = (self.storage.root.clone(), self.storage_probe.clone().try_lock_owned())
        else {
            return;
        };
        let asking = tokio::task::spawn_blocking(move || (rustix::fs::statvfs(root), asking).0);
        if let Ok(Ok(Ok(space))) = tokio::time::timeout(STORAGE_WAIT, asking).await {
            let bytes = |blocks: u64| blocks as f64 * space.f_frsize as f64;
            out.gauge(
                "storage_size_bytes",
                "The size of the file system that holds the streams.",
                &[],
                bytes(space.f_blocks),
            );
            out.gauge("storage_free_bytes", "What is free of that file system.", &[], bytes(space.f_bavail));
        }
    }
}

fn of_node(out: &mut Exposition, status: &Status) {
    let duty = crate::units::word(&status.duty);
    let facts = [
        ("version", &*status.version),
        ("port", &status.port),
        ("memory", &status.memory),
        ("disk", &status.disk),
        ("polling", &status.polling),
        ("duty", &duty),
    ];
    out.gauge("info", "The node's release, paths and duty.", &facts, 1.0);
    for (name, help) in Counters::HELP {
        out.counter(name, help, &[], status.counters[*name] as f64);
    }
    for (name, help, value) in [
        ("ready", "Whether /readyz succeeds.", status.unready.is_none().into()),
        ("problems", "The problems that `tailcast status` lists.", status.problems.len() as f64),
        ("cluster_nodes", "Live nodes of the cluster, as this one sees them.", status.nodes as f64),
        ("owned_shards", "Shards that the node writes.", status.owned_shards as f64),
        (
            "mirrored_shards",
            "Shards that the node sends to other clusters for their owners.",
            status.mirrored_shards as f64,
        ),
        ("cache_size_bytes", "The memory for all streams' caches.", status.cache_bytes as f64),
        (
            "cache_unassigned_bytes",
            "The part of that memory which no stream has.",
            status.cache_free_bytes as f64,
        ),
        ("cached_chunks", "Chunks in the cache.", status.cached_chunks as f64),
        ("connections", "QUIC connections.", status.connections as f64),
        ("mappings", "Mappings of the cache that consumers hold.", status.mappings as f64),
        ("queue_pairs", "RDMA connections that consumers hold.", status.queue_pairs as f64),
    ] {
        out.gauge(name, help, &[], value);
    }
    if let Some(seconds) = status.credential_seconds_left {
        out.gauge(
            "credential_remaining_seconds",
            "Until the node's credential expires.",
            &[],
            seconds as f64,
        );
    }
}

fn of_loops(out: &mut Exposition, reports: &[Report]) {
    for (index, report) in reports.iter().enumerate() {
        let help = "Time in turns that found work. Its rate is the loop's utilization, however it polls.";
        out.counter("loop_busy_seconds", help, &[("loop", &index.to_string())], report.busy.as_secs_f64());
    }
    let sum = |delays: fn(&Report) -> Delays| reports.iter().map(delays).sum::<Delays>();
    out.histogram(
        "commit_seconds",
        "From the start of a write to the end of its sync.",
        &[],
        &sum(|report| report.commit_delays),
    );
    let help = "From the owner's having bytes to a majority of their replicas' having them.";
    out.histogram("cache_write_seconds", help, &[], &sum(|report| report.cache_write_delays));
}

fn of_stream(out: &mut Exposition, stream: &StreamStatus, here: &Name, delays: &Delays) {
    let (definition, shards) = (&stream.definition, &stream.shard_status);
    let name = format!("{}{}", definition.name, if definition.is_companion { super::COMPANION } else { "" });
    let labels = [("stream", name.as_str())];
    let parent = definition.tree.parents.get(here).map_or("", Name::as_str);
    let help = "Hops from the stream's source to this cluster, by way of `parent`.";
    out.gauge("stream_hops", help, &[labels[0], ("parent", parent)], definition.tree.depth(here) as f64);
    if definition.source != *here {
        let help =
            "From the source's stamp on the first record of a delta to its arrival here, by the two clocks.";
        out.histogram("copy_delay_seconds", help, &labels, delays);
    }
    let Some(health) = shards.iter().map(|shard| shard.health).reduce(Health::and) else { return };
    let staleness = health.staleness_ms.map_or(f64::INFINITY, |ms| ms as f64 / 1e3);
    for (name, help, value) in [
        (
            "stream_staleness_seconds",
            "All that the source had this long ago is here. Infinite until that is known.",
            staleness,
        ),
        (
            "stream_lag_bytes",
            "New bytes that the source is known to have and this node's shards lack.",
            health.lag_bytes as f64,
        ),
        ("stream_history_bytes", "Older bytes that are still to be copied.", health.history_bytes as f64),
        (
            "stream_kept_bytes",
            "Bytes that this node's shards keep.",
            shards.iter().map(|shard| shard.kept_bytes as f64).sum(),
        ),
    ] {
        out.gauge(name, help, &labels, value);
    }
}

fn of_consumer(out: &mut Exposition, consumer: &ConsumerStatus) {
    let labels = [("stream", consumer.stream.as_str()), ("consumer", consumer.name.as_str())];
    out.counter(
        "consumer_position_bytes",
        "How far a named consumer has come in its shards.",
        &labels,
        consumer.position_bytes as f64,
    );
    for (name, help, value) in [
        (
            "consumer_lag_records",
            "Records after a named consumer's last reported position.",
            consumer.lag_records as f64,
        ),
        ("consumer_lag_bytes", "The bytes of those records.", consumer.lag_bytes as f64),
        (
            "consumer_silence_seconds",
            "Since a named consumer last reported to this node.",
            consumer.silence_ms as f64 / 1e3,
        ),
    ] {
        out.gauge(name, help, &labels, value);
    }
}
