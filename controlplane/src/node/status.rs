//! What the node says about itself and its streams.

use super::security::Security;
use super::{Node, health, rdma::Rdma, served::Served};
use crate::config::{Memory, Polling, PortKind};
use anyhow::Result;
use futures_util::future::join_all;
use std::{collections::BTreeMap, sync::atomic::Ordering, time::Duration};
use tailcast_api::{Order, Part, Percentiles, ShardStatus, Status, StreamStatus};
use tailcast_engine::{Report, ShardReport};
use tailcast_proto::{Name, ShardId, StreamId};
use tokio::time::timeout;

const PART_TIMEOUT: Duration = Duration::from_millis(700);

pub fn totals(reports: &[Report]) -> BTreeMap<String, u64> {
    let mut totals: BTreeMap<String, u64> = BTreeMap::new();
    for (name, count) in reports.iter().flat_map(|report| report.counters.named()) {
        *totals.entry(name.to_owned()).or_default() += count;
    }
    totals
}

fn shards(reports: &[Report], is_mirror: bool) -> impl Iterator<Item = &ShardReport> {
    reports.iter().flat_map(|report| &report.shards).filter(move |shard| shard.is_mirror == is_mirror)
}

fn shard_status(report: &ShardReport, owner: &Name) -> ShardStatus {
    let health = health::of_shard(report);
    ShardStatus {
        shard: report.key.shard.0,
        owner: owner.clone(),
        oldest: report.head.start.sequence.0,
        kept_bytes: report.head.end().since(report.head.start.offset) as u64,
        records: report.head.latest.sequence.0,
        bytes: report.head.end().0,
        durable_bytes: report.head.durable_len.0,
        files: report.files,
        health,
        problem: report.problem.clone().or_else(|| health::problem(&health)),
    }
}

fn commit_micros(reports: &[Report]) -> Result<Percentiles> {
    let mut all = hdrhistogram::Histogram::<u64>::new(2)?;
    reports.iter().try_for_each(|report| all.add(&report.commit_micros))?;
    Ok(Percentiles { p50: all.value_at_quantile(0.5), p99: all.value_at_quantile(0.99), max: all.max() })
}

impl Node {
    /// This node's part of each stream that it serves.
    pub fn parts(&self, reports: &[Report]) -> Vec<Part> {
        let mut owned: BTreeMap<StreamId, Vec<ShardStatus>> = BTreeMap::new();
        for report in shards(reports, false) {
            owned.entry(report.key.stream).or_default().push(shard_status(report, &self.config.node));
        }
        let state = self.state();
        let mut part = |(id, served): (&StreamId, &Served)| {
            let cache = &served.cache.reader;
            let cached = (0..cache.layout().shards)
                .map(|shard| cache.head(ShardId(shard)).map(|head| head.cache_len.0))
                .collect();
            let readers = state
                .schedule
                .readers(*id, self.access.instance)
                .map(|(operation, given)| (operation.clone(), *given));
            let epochs = (0..cache.layout().shards).map(|shard| cache.lease(ShardId(shard)).greatest().epoch);
            Part {
                id: *id,
                owned: owned.remove(id).unwrap_or_default(),
                cached,
                running: served.holdings.writers(*id, true).chain(readers).collect(),
                lost: served.holdings.writers(*id, false).collect(),
                epoch: epochs.max().unwrap_or(0),
            }
        };
        state.served.iter().map(&mut part).collect()
    }

    /// The parts of every node that answers in time.
    pub async fn all_parts(&self) -> Vec<Part> {
        let view = self.state().view.clone();
        let others = view.nodes.iter().filter(|node| node.instance != self.access.instance);
        let asking = others.map(|node| async {
            timeout(PART_TIMEOUT, self.caller.at(node.server).parts()).await.ok()?.ok()
        });
        let (theirs, reports) = tokio::join!(join_all(asking), self.loops.reports());
        theirs.into_iter().flatten().flatten().chain(self.parts(&reports.unwrap_or_default())).collect()
    }

    /// Every live stream that the cluster knows, by name, with the shards of all nodes.
    pub async fn all_streams(&self) -> Vec<StreamStatus> {
        let mut streams = self.streams(self.all_parts().await);
        for stream in streams.iter_mut().filter(|stream| stream.definition.is_held_by(&self.config.cluster)) {
            stream.health = Some(health::of_stream(stream));
            let unowned = stream.definition.shards as usize
                - stream.shard_status.len().min(stream.definition.shards as usize);
            stream.problem = stream
                .problem
                .take()
                .or((unowned > 0).then(|| format!("{unowned} shards have no owner that answers")));
        }
        streams
    }

    pub fn streams(&self, parts: Vec<Part>) -> Vec<StreamStatus> {
        let mut shards: BTreeMap<StreamId, Vec<ShardStatus>> = BTreeMap::new();
        parts.into_iter().for_each(|part| shards.entry(part.id).or_default().extend(part.owned));
        let state = self.state();
        let mut streams = Vec::new();
        for stream in state.catalog.live() {
            let mut shard_status = shards.remove(&stream.id).unwrap_or_default();
            // While a shard moves, two nodes may report it.
            shard_status
                .sort_by_key(|shard| (shard.shard, shard.health.state, std::cmp::Reverse(shard.bytes)));
            shard_status.dedup_by_key(|shard| shard.shard);
            let of_shard = shard_status.iter().find_map(|shard| {
                Some(format!(
                    "shard {}: {}",
                    shard.shard,
                    shard.problem.as_ref()?.replace("update NAME", &format!("update {}", stream.name))
                ))
            });
            streams.push(StreamStatus {
                definition: stream.clone(),
                cache_quota_bytes: state
                    .served
                    .get(&stream.id)
                    .map_or(0, |served| served.cache.reader.layout().bytes()),
                problem: state
                    .stream_problems
                    .get(&stream.id)
                    .or(stream.tree.problems.first())
                    .cloned()
                    .or(of_shard),
                shard_status,
                health: None,
            });
        }
        streams.sort_by(|a, b| {
            (&a.definition.name, a.definition.is_companion)
                .cmp(&(&b.definition.name, b.definition.is_companion))
        });
        streams
    }

    fn problems(&self, streams: &[StreamStatus]) -> Vec<String> {
        let of_streams = streams.iter().filter_map(|stream| {
            let part = if stream.definition.is_companion { "the snapshots of " } else { "" };
            Some(format!("{part}stream {}: {}", stream.definition.name, stream.problem.as_ref()?))
        });
        let clashes = streams
            .windows(2)
            .map(|pair| (&pair[0].definition, &pair[1].definition))
            .filter(|(a, b)| a.name == b.name && !a.is_companion && !b.is_companion);
        let clashes = clashes.map(|(a, b)| {
            format!(
                "two streams are named {}, from clusters {} and {}; delete one",
                a.name, a.source, b.source
            )
        });
        let state = self.state();
        let of_neighbours = state.neighbours.iter().filter_map(|(cluster, neighbour)| {
            Some(format!("cluster {cluster}: {}", neighbour.problem.as_ref()?))
        });
        let down = state.reports.get(&self.config.cluster).into_iter().flat_map(|report| &report.down);
        let down = down.filter(|cluster| state.routes.links.contains_key(cluster)).map(|cluster| {
            format!(
                "the link to cluster {cluster} is down; check that cluster, and that UDP reaches its ports"
            )
        });
        let roles = self.missing_roles(&state).into_iter().map(|role| {
            format!("copies wait for a node with the role {}; start one", serde_json::json!(role))
        });
        state
            .member_problems
            .iter()
            .chain(&state.config_problem)
            .chain(&state.catalog_problem)
            .chain(&state.rdma_problem)
            .cloned()
            .chain(self.security.as_ref().and_then(Security::problem))
            .chain(of_neighbours)
            .chain(down)
            .chain(roles)
            .chain(of_streams)
            .chain(clashes)
            .collect()
    }

    pub async fn status(&self) -> Result<Status> {
        let reports = self.loops.reports().await?;
        self.status_of(&reports, &self.streams(self.parts(&reports)))
    }

    /// `streams` has this node's shards only.
    pub fn status_of(&self, reports: &[Report], streams: &[StreamStatus]) -> Result<Status> {
        let (config, problems, state) = (&self.config, self.problems(streams), self.state());
        let (mut counters, is_repairing) =
            (totals(reports), reports.iter().any(|report| report.is_repairing));
        let unready = [
            (state.post.order == Order::Drain, "it is drained"),
            (state.view.me.is_none(), "it is not a member of its cluster"),
            (is_repairing, "it is refilling its cache"),
        ];
        *counters.entry("denied".into()).or_default() +=
            self.security.as_ref().map_or(0, |security| security.denials().load(Ordering::Relaxed));
        let word = |holds: bool, yes: &str, no: &str| if holds { yes } else { no }.to_owned();
        Ok(Status {
            node: config.node.clone(),
            cluster: config.cluster.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            instance: self.access.instance,
            time_ms: crate::units::now_ms(),
            unready: unready.into_iter().find_map(|(holds, why)| holds.then(|| why.into())),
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
            rdma: self.rdma.as_ref().map(|rdma| rdma.device.to_string()),
            queue_pairs: self.rdma.as_ref().map_or(0, Rdma::connections),
            streams: state.served.len(),
            nodes: state.view.nodes.len(),
            duty: state.post.duty,
            owned_shards: shards(reports, false).count(),
            mirrored_shards: shards(reports, true).count(),
            scheduler: state
                .view
                .scheduler()
                .filter(|_| self.storage.is_shared)
                .map(|node| node.name.clone()),
            topology_version: state.routes.topology.version,
            emulation: self.emulation.as_ref().map(|emulation| emulation.revision()),
            is_repairing,
            commit_micros: commit_micros(reports)?,
            credential_seconds_left: self.security.as_ref().map(Security::seconds_left),
            counters,
            problems,
        })
    }

    /// The line that says the node is ready, and on which paths.
    pub async fn greeting(&self) -> Result<String> {
        let server = self.access.server;
        let Status { node, cluster, port, memory, disk, polling, cores, rdma, .. } = self.status().await?;
        let rdma = rdma.map_or("no RDMA".into(), |port| format!("RDMA on {port}"));
        let access =
            if self.security.is_some() { "credentials required" } else { "open to all who reach it" };
        Ok(format!(
            "node {node} of cluster {cluster} is ready at {server}: {port} port, {memory} memory, {rdma}, files by {disk}, \
             {polling} polling on cores {cores:?}, {access}, data in {}",
            self.storage.root.display()
        ))
    }
}
