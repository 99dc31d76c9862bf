//! What the node says about itself and its streams.

use super::Node;
use crate::config::{Memory, Polling, PortKind};
use anyhow::Result;
use std::{collections::BTreeMap, net::SocketAddr, sync::atomic::Ordering};
use tailcast_api::{Percentiles, ShardStatus, Status, StreamStatus};
use tailcast_engine::{Report, ShardReport};
use tailcast_proto::StreamId;

fn shard_status(report: &ShardReport) -> ShardStatus {
    ShardStatus {
        shard: report.key.shard.0,
        records: report.head.latest.sequence.0,
        bytes: report.head.cache_len.0,
        durable_bytes: report.head.durable_len.0,
        files: report.files,
        lag_bytes: report.lag_bytes as u64,
        problem: report.problem.clone(),
    }
}

fn commit_micros(reports: &[Report]) -> Result<Percentiles> {
    let mut all = hdrhistogram::Histogram::<u64>::new(2)?;
    reports.iter().try_for_each(|report| all.add(&report.commit_micros))?;
    Ok(Percentiles { p50: all.value_at_quantile(0.5), p99: all.value_at_quantile(0.99), max: all.max() })
}

impl Node {
    /// Every live stream that the cluster knows, by name.
    pub fn streams(&self, reports: &[Report]) -> Vec<StreamStatus> {
        let mut shards: BTreeMap<StreamId, Vec<ShardStatus>> = BTreeMap::new();
        for report in reports.iter().flat_map(|report| &report.shards) {
            shards.entry(report.key.stream).or_default().push(shard_status(report));
        }
        let state = self.state();
        let mut streams = Vec::new();
        for stream in state.catalog.live() {
            let mut shard_status = shards.remove(&stream.id).unwrap_or_default();
            shard_status.sort_by_key(|shard| shard.shard);
            let of_shard = shard_status
                .iter()
                .find_map(|shard| Some(format!("shard {}: {}", shard.shard, shard.problem.as_ref()?)));
            streams.push(StreamStatus {
                definition: stream.clone(),
                cache_quota_bytes: state
                    .served
                    .get(&stream.id)
                    .map_or(0, |served| served.cache.reader.layout().bytes()),
                problem: state.stream_problems.get(&stream.id).cloned().or(of_shard),
                shard_status,
            });
        }
        streams.sort_by(|a, b| a.definition.name.cmp(&b.definition.name));
        streams
    }

    fn problems(&self, streams: &[StreamStatus]) -> Vec<String> {
        let of_streams = streams.iter().filter_map(|stream| {
            Some(format!("stream {}: {}", stream.definition.name, stream.problem.as_ref()?))
        });
        let clashes = streams
            .windows(2)
            .map(|pair| (&pair[0].definition, &pair[1].definition))
            .filter(|(a, b)| a.name == b.name);
        let clashes = clashes.map(|(a, b)| {
            format!(
                "two streams are named {}, from clusters {} and {}; delete one",
                a.name, a.source, b.source
            )
        });
        let state = self.state();
        let of_neighbours =
            state.neighbour_problems.iter().map(|(cluster, problem)| format!("cluster {cluster}: {problem}"));
        of_neighbours.chain(of_streams).chain(clashes).collect()
    }

    pub async fn status(&self) -> Result<Status> {
        let (config, reports) = (&self.config, self.loops.reports().await?);
        let mut counters: BTreeMap<String, u64> = BTreeMap::new();
        for (name, count) in reports.iter().flat_map(|report| report.counters.named()) {
            *counters.entry(name.to_owned()).or_default() += count;
        }
        let streams = self.streams(&reports);
        let (problems, state) = (self.problems(&streams), self.state());
        let word = |holds: bool, yes: &str, no: &str| if holds { yes } else { no }.to_owned();
        Ok(Status {
            node: config.node.clone(),
            cluster: config.cluster.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            port: word(config.port.kind == PortKind::Dpdk, "dpdk", "kernel"),
            memory: word(config.cache.memory == Memory::Hugetlb, "hugetlb", "ordinary"),
            disk: word(reports.iter().all(|report| report.uses_io_uring), "io_uring", "threads"),
            polling: word(config.loops.polling == Polling::Busy, "busy", "adaptive"),
            cores: config.loops.cores.clone(),
            loops: self.loops.addresses.clone(),
            mtu: config.mtu(),
            cache_bytes: config.cache.bytes(),
            cache_free_bytes: state.pool.free_bytes(),
            cached_chunks: reports.iter().map(|report| report.cached_chunks).sum(),
            packet_pool_bytes: self.loops.packet_pool_bytes,
            connections: reports.iter().map(|report| report.connections).sum(),
            mappings: state.served.values().map(|served| served.cache.mappings.load(Ordering::Relaxed)).sum(),
            streams: state.served.len(),
            commit_micros: commit_micros(&reports)?,
            counters,
            problems,
        })
    }

    /// The line that says the node is ready, and on which paths.
    pub async fn greeting(&self, server: SocketAddr) -> Result<String> {
        let Status { node, cluster, port, memory, disk, polling, cores, .. } = self.status().await?;
        Ok(format!(
            "node {node} of cluster {cluster} is ready at {server}: {port} port, {memory} memory, files by {disk}, \
             {polling} polling on cores {cores:?}, data in {}",
            self.data.root.display()
        ))
    }
}
