//! The node's metrics. Each node speaks of its own loops and shards only, so sums over a cluster count nothing twice.

use super::{consumers::Consumers, groups::GroupMonitor, nic, status::StatusMonitor, streams::StreamMonitor};
use crate::{
    loops::Loops,
    placement::Scheduler,
    routing::Routing,
    scrub::ScrubCounts,
    storage::{COMPANION, Storage},
};
use anyhow::Result;
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tailcast_api::{ConsumerStatus, Health, Status, StreamStatus, group::Scope};
use tailcast_engine::{Counters, Delays, Report};
use tailcast_kafka::{Counts, Listener};
use tailcast_proto::{Name, StreamId};
use tailcast_service::exposition::Exposition;

/// A file system that hangs must not take the metrics with it.
const STORAGE_WAIT: Duration = Duration::from_secs(1);

/// Beyond this, a stream has a histogram only once that has counted something.
const MANY_STREAMS: usize = 256;

/// Those who read from the node, as far as it knows them.
pub struct Readers {
    pub consumers: Arc<Consumers>,
    pub groups: Arc<GroupMonitor>,
    pub kafka: Option<Arc<Listener>>,
}

pub struct Metrics {
    storage: Arc<Storage>,
    loops: Arc<Loops>,
    routing: Arc<Routing>,
    scheduler: Arc<Scheduler>,
    status: Arc<StatusMonitor>,
    streams: Arc<StreamMonitor>,
    readers: Readers,
    /// Held while the storage is asked for its size.
    storage_probe: Arc<tokio::sync::Mutex<()>>,
}

impl Metrics {
    pub fn new(
        storage: Arc<Storage>,
        loops: Arc<Loops>,
        routing: Arc<Routing>,
        scheduler: Arc<Scheduler>,
        status: Arc<StatusMonitor>,
        streams: Arc<StreamMonitor>,
        readers: Readers,
    ) -> Self {
        Self { storage, loops, routing, scheduler, status, streams, readers, storage_probe: Arc::default() }
    }

    pub async fn gather(&self) -> Result<Exposition> {
        let reports = self.loops.reports().await?;
        let streams = self.streams.on_node(&reports);
        let status = self.status.status_of(&reports, &streams)?;
        let mut out =
            Exposition::new(&[("cluster", status.cluster.as_str()), ("node", status.node.as_str())]);
        of_node(&mut out, &status);
        of_loops(&mut out, &reports);
        nic::metrics(&mut out, &self.loops.device());
        of_scrub(&mut out, self.status.scrub_counts());
        let mut delays = BTreeMap::<StreamId, Delays>::new();
        for (id, of_loop) in reports.iter().flat_map(|report| &report.copy_delays) {
            delays.entry(*id).and_modify(|sum| *sum = sum.plus(*of_loop)).or_insert(*of_loop);
        }
        // Of two streams with one name, which is a problem of its own, only the first can have series.
        let mut streams: Vec<_> =
            streams.iter().filter(|stream| stream.definition.is_held_by(&status.cluster)).collect();
        streams.dedup_by_key(|stream| (&stream.definition.name, stream.definition.is_companion));
        for stream in streams {
            of_stream(
                &mut out,
                stream,
                &status.cluster,
                &delays.remove(&stream.definition.id).unwrap_or_default(),
                status.streams > MANY_STREAMS,
            );
        }
        self.readers.consumers.list().await.iter().for_each(|consumer| of_consumer(&mut out, consumer));
        self.readers.kafka.iter().for_each(|listener| of_kafka(&mut out, listener.counts()));
        self.of_groups(&mut out).await;
        self.of_links(&mut out);
        self.of_storage(&mut out).await;
        Ok(out)
    }

    /// Only the coordinator speaks of them.
    async fn of_groups(&self, out: &mut Exposition) {
        let groups = &self.readers.groups;
        if groups.is_coordinator()
            && let Ok(Ok(listed)) = tokio::time::timeout(2 * STORAGE_WAIT, groups.list(Scope::all())).await
        {
            for group in listed {
                let label = ("group", group.name.as_str());
                out.gauge("group_members", "The members of a group.", &[label], group.members as f64);
                for (stream, lag) in &group.lag_records {
                    let help = "Records after a group's committed positions.";
                    out.gauge("group_lag_records", help, &[label, ("stream", stream.as_str())], *lag as f64);
                }
            }
        }
    }

    fn of_links(&self, out: &mut Exposition) {
        for (peer, is_up) in self.routing.links() {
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
            self.scheduler.operations_started() as f64,
        );
        out.counter(
            "scheduler_throttled",
            "Rounds in which the scheduler used up `scheduler.starts_per_second`.",
            &[],
            self.scheduler.rounds_throttled() as f64,
        );
    }

    async fn of_storage(&self, out: &mut Exposition) {
        let (root, Ok(asking)) =
            (self.storage.root().to_owned(), self.storage_probe.clone().try_lock_owned())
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
    let duty = tailcast_config::units::word(&status.duty);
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
    let pinned = reports.iter().map(|report| report.pinned_slots as f64).sum();
    out.gauge(
        "cache_pinned_slots",
        "Slots that could not be reused because a reader had pinned them.",
        &[],
        pinned,
    );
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

fn of_kafka(out: &mut Exposition, counts: Counts) {
    out.gauge("kafka_connections", "Connections of Kafka clients.", &[], counts.connections as f64);
    for (name, help, value) in [
        ("kafka_requests", "Requests of Kafka clients.", counts.requests),
        (
            "kafka_produced_records",
            "Records that Kafka clients have had acknowledged.",
            counts.produced_records,
        ),
        ("kafka_fetched_bytes", "Bytes of records that Kafka clients have fetched.", counts.fetched_bytes),
        ("kafka_warnings", "Refusals of Kafka clients whose reason went to the log.", counts.warnings),
    ] {
        out.counter(name, help, &[], value as f64);
    }
}

fn of_scrub(out: &mut Exposition, counts: ScrubCounts) {
    out.counter(
        "scrubbed_bytes",
        "Bytes of files whose checksums have been checked.",
        &[],
        counts.scrubbed_bytes as f64,
    );
    out.counter("files_repaired", "Repairs of files from other clusters.", &[], counts.repaired_files as f64);
    out.gauge(
        "damaged_files",
        "Files with damaged or missing bytes that are not repaired yet.",
        &[],
        counts.damaged_files as f64,
    );
}

fn of_stream(out: &mut Exposition, stream: &StreamStatus, here: &Name, delays: &Delays, is_among_many: bool) {
    let definition = &stream.definition;
    let shards = &stream.shard_status;
    let name = format!("{}{}", definition.name, if definition.is_companion { COMPANION } else { "" });
    let labels = [("stream", name.as_str())];
    let parent = definition.tree.parents.get(here).map_or("", Name::as_str);
    let help = "Hops from the stream's source to this cluster, by way of `parent`.";
    out.gauge("stream_hops", help, &[labels[0], ("parent", parent)], definition.tree.depth(here) as f64);
    // Its buckets would be most of the series of an idle stream.
    if definition.source != *here && (delays.count() > 0 || !is_among_many) {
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
