//! What the node says about itself.

use super::{counters::totals, nic, problems::Problems, streams::StreamMonitor};
use crate::{
    emulation::Emulation,
    grants::RdmaGrants,
    loops::Loops,
    membership::Membership,
    routing::Routing,
    scrub::{Findings, ScrubCounts},
    security::Security,
    served::ServedStreams,
    storage::Storage,
};
use anyhow::Result;
use std::sync::Arc;
use tailcast_api::{Order, Percentiles, Status, StreamStatus};
use tailcast_config::{Config, Memory, Polling};
use tailcast_engine::{Report, ShardReport};
use tailcast_schedule::StorageKind;

fn shards(reports: &[Report], is_tail_relay: bool) -> impl Iterator<Item = &ShardReport> {
    reports.iter().flat_map(|report| &report.shards).filter(move |shard| shard.is_tail_relay == is_tail_relay)
}

fn commit_micros(reports: &[Report]) -> Result<Percentiles> {
    let mut all = hdrhistogram::Histogram::<u64>::new(2)?;
    reports.iter().try_for_each(|report| all.add(&report.commit_micros))?;
    Ok(Percentiles { p50: all.value_at_quantile(0.5), p99: all.value_at_quantile(0.99), max: all.max() })
}

fn has_lost_files(stream: &StreamStatus) -> bool {
    stream.definition.local.recovery.as_ref().is_some_and(|recovery| !recovery.floors.is_empty())
}

/// A status has a field or two from each of these, which it only reads.
pub struct StatusInputs {
    pub config: Arc<Config>,
    pub storage: Arc<Storage>,
    pub security: Arc<Security>,
    pub emulation: Option<Arc<Emulation>>,
    pub loops: Arc<Loops>,
    pub membership: Arc<Membership>,
    pub routing: Arc<Routing>,
    pub served: Arc<ServedStreams>,
    pub rdma: Arc<RdmaGrants>,
    pub findings: Arc<Findings>,
}

pub struct StatusMonitor {
    inputs: StatusInputs,
    streams: Arc<StreamMonitor>,
    problems: Problems,
}

impl StatusMonitor {
    pub fn new(inputs: StatusInputs, streams: Arc<StreamMonitor>, problems: Problems) -> Self {
        Self { inputs, streams, problems }
    }

    pub async fn status(&self) -> Result<Status> {
        let reports = self.inputs.loops.reports().await?;
        self.status_of(&reports, &self.streams.on_node(&reports))
    }

    /// `streams` has this node's shards only.
    pub(super) fn status_of(&self, reports: &[Report], streams: &[StreamStatus]) -> Result<Status> {
        let StatusInputs {
            config,
            storage,
            security,
            emulation,
            loops,
            membership,
            routing,
            served,
            rdma,
            findings,
        } = &self.inputs;
        let view = membership.view();
        let is_refilling = reports.iter().any(|report| report.is_refilling);
        let unready = [
            (membership.order() == Order::Drain, "it is drained"),
            (view.me().is_none(), "it is not a member of its cluster"),
            (security.is_revoked(), "its credential has been revoked; make a new one"),
            (security.seconds_left().is_some_and(|left| left < 0), "its credential has expired; renew it"),
            (is_refilling, "it is refilling its cache"),
            (streams.iter().any(has_lost_files), "files of a stream are gone; see `tailcast status`"),
        ];
        let device = loops.device();
        let mut counters = totals(reports);
        *counters.entry("denied".into()).or_default() += security.denials();
        let word = |holds: bool, yes: &str, no: &str| if holds { yes } else { no }.to_owned();
        Ok(Status {
            node: config.node.clone(),
            kafka: membership.access().kafka.clone(),
            cluster: config.cluster.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            instance: view.my_instance(),
            time_ms: tailcast_config::units::now_ms(),
            unready: unready.into_iter().find_map(|(holds, why)| holds.then(|| why.into())),
            port: config.port.kind.word().into(),
            nic: Some(nic::status(&device)),
            memory: word(config.cache.memory == Memory::Hugetlb, "hugetlb", "ordinary"),
            disk: word(reports.iter().all(|report| report.uses_io_uring), "io_uring", "threads"),
            polling: word(config.loops.polling == Polling::Busy, "busy", "adaptive"),
            cores: config.loops.cores.clone(),
            loops: membership.access().loops.clone(),
            mtu: config.mtu(),
            cache_bytes: config.cache.bytes(),
            cache_free_bytes: served.free_bytes(),
            cached_chunks: reports.iter().map(|report| report.cached_chunks).sum(),
            packet_pool_bytes: device.packet_pool_bytes,
            connections: reports.iter().map(|report| report.connections).sum(),
            mappings: served.mappings(),
            rdma: rdma.port(),
            queue_pairs: rdma.connections(),
            streams: served.count(),
            nodes: view.nodes().len(),
            duty: membership.duty(),
            owned_shards: shards(reports, false).count(),
            mirrored_shards: shards(reports, true).count(),
            scheduler: view
                .scheduler()
                .filter(|_| storage.kind() == StorageKind::Shared)
                .map(|node| node.name.clone()),
            topology_version: routing.routes().topology().version,
            emulation: emulation.as_ref().map(|emulation| emulation.revision()),
            is_repairing: is_refilling,
            commit_micros: commit_micros(reports)?,
            credential_seconds_left: security.seconds_left(),
            counters,
            problems: [nic::problems(&device), self.problems.list(streams), findings.problems()].concat(),
        })
    }

    pub(super) fn scrub_counts(&self) -> ScrubCounts {
        self.inputs.findings.counts()
    }

    /// The line that says the node is ready, and on which paths.
    pub async fn ready_line(&self) -> Result<String> {
        let server = self.inputs.membership.access().server;
        let Status { node, cluster, port, memory, disk, polling, cores, rdma, kafka, .. } =
            self.status().await?;
        let kafka = kafka.map(|address| format!("Kafka clients at {address}, ")).unwrap_or_default();
        let rdma = rdma.map_or("no RDMA".into(), |port| format!("RDMA on {port}"));
        let access = if self.inputs.security.credential().is_some() {
            "credentials required"
        } else {
            "open to all who reach it"
        };
        Ok(format!(
            "node {node} of cluster {cluster} is ready at {server}: {port} port, {memory} memory, {rdma}, files by {disk}, \
             {polling} polling on cores {cores:?}, {access}, {kafka}data in {}",
            self.inputs.storage.root().display()
        ))
    }
}
