//! The envoy probes each link of its cluster, and keeps the cluster's report true.

use super::{Topic, damping::Damping};
use crate::node::Node;
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};
use tailcast_api::LinkReport;
use tailcast_engine::Command;
use tailcast_proto::{Name, StreamId, placement::Member};

const ROUND: Duration = Duration::from_millis(250);
/// Of a neighbour's nodes, in turn. Any answer will do.
const NODES_PER_ROUND: usize = 3;
/// A neighbour whose loops answer but whose news does not come can be told nothing of a new tree.
const MAX_SILENCE: Duration = Duration::from_secs(30);

pub async fn run(node: Arc<Node>) {
    let mut links = BTreeMap::<Name, Damping>::new();
    for round in 0usize.. {
        tokio::time::sleep(ROUND).await;
        let Some(answered) = node.probe(round).await else {
            links.clear();
            continue;
        };
        links.retain(|name, _| answered.contains_key(name));
        for (name, is_answered) in answered {
            links.entry(name).or_default().round(is_answered, std::time::Instant::now());
        }
        node.report(&links, node.caught_up().await);
    }
}

impl Node {
    /// Whether each neighbour has answered since the last round. `None` if this node is not the one to ask.
    async fn probe(&self, round: usize) -> Option<BTreeMap<Name, bool>> {
        let (id_of, mut targets) = (|name: &Name| Member::id_of(name) ^ self.access.instance, Vec::new());
        let routes = {
            let state = self.state();
            if !state.view.is_envoy() || state.routes.links.is_empty() {
                return None;
            }
            let neighbours =
                state.neighbours.iter().filter(|(name, _)| state.routes.links.contains_key(name));
            for (name, neighbour) in
                neighbours.filter(|(_, neighbour)| neighbour.heard_at.elapsed() < MAX_SILENCE)
            {
                let count = neighbour.nodes.len();
                let nodes = (0..count.min(NODES_PER_ROUND))
                    .map(|at| &neighbour.nodes[(round * NODES_PER_ROUND + at) % count]);
                targets.extend(nodes.filter_map(|node| Some((id_of(name), *node.loops.first()?))));
            }
            state.routes.clone()
        };
        // Any loop of a DPDK port may get an echo.
        let echoes =
            self.loops.ask_all(|_, reply| Command::Probe { targets: std::mem::take(&mut targets), reply });
        let echoes: BTreeSet<u64> = echoes.await.ok()?.into_iter().flatten().collect();
        Some(routes.links.keys().map(|name| (name.clone(), echoes.contains(&id_of(name)))).collect())
    }

    /// The streams that the cluster is joining and has caught up in, now or earlier.
    async fn caught_up(&self) -> BTreeMap<StreamId, u64> {
        let (here, mut caught_up) = (&self.config.cluster, BTreeMap::new());
        let (joining, reported): (Vec<(StreamId, u64)>, _) = {
            let state = self.state();
            let joining =
                state.catalog.live().filter_map(|stream| Some((stream.id, *stream.tree.joining.get(here)?)));
            (
                joining.collect(),
                state.reports.get(here).map(|report| report.caught_up.clone()).unwrap_or_default(),
            )
        };
        for (stream, since) in joining {
            if reported.get(&stream) == Some(&since) || self.health(stream).await.is_current() {
                caught_up.insert(stream, since);
            }
        }
        caught_up
    }

    /// It outdoes whatever an earlier envoy said, as soon as that is heard of.
    fn report(&self, links: &BTreeMap<Name, Damping>, caught_up: BTreeMap<StreamId, u64>) {
        let (state, here) = (&mut *self.state(), &self.config.cluster);
        let known = state.reports.get(here).cloned().unwrap_or_default();
        let down = links.iter().filter(|(name, link)| link.is_down.unwrap_or(known.down.contains(name)));
        let report = LinkReport {
            version: known.version,
            down: down.map(|(name, _)| name.clone()).collect(),
            caught_up,
        };
        if report != known {
            report
                .down
                .difference(&known.down)
                .for_each(|name| tracing::warn!("the link to cluster {name} is down"));
            known
                .down
                .difference(&report.down)
                .for_each(|name| tracing::info!("the link to cluster {name} is up"));
            state
                .reports
                .insert(here.clone(), LinkReport { version: known.version.saturating_add(1), ..report });
            self.announce(state, Topic::Report(here.clone()));
        }
    }
}
