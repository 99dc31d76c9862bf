//! Probes each link of the cluster, and keeps the cluster's report true, while this node is the link prober.

use super::damping::Damping;
use crate::{
    catalog::Catalog, loops::Loops, membership::Membership, monitoring::StreamMonitor, routing::Routing,
};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_engine::Command;
use tailcast_proto::{Name, StreamId, placement::Member};

const ROUND: Duration = Duration::from_millis(250);
/// What each thousand streams may add to the start of a neighbour.
const START: Duration = Duration::from_secs(3);

pub struct LinkProber {
    loops: Arc<Loops>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    routing: Arc<Routing>,
    streams: Arc<StreamMonitor>,
}

impl LinkProber {
    pub fn new(
        loops: Arc<Loops>,
        catalog: Arc<Catalog>,
        membership: Arc<Membership>,
        routing: Arc<Routing>,
        streams: Arc<StreamMonitor>,
    ) -> Self {
        Self { loops, catalog, membership, routing, streams }
    }

    pub async fn run(self) {
        let mut links = BTreeMap::<Name, Damping>::new();
        // To call a link down rewrites every tree, so a neighbour that starts with this node gets its time.
        let patient_until = Instant::now() + (self.catalog.pause(START) - START);
        for round in 0usize.. {
            tokio::time::sleep(ROUND).await;
            let Some(answered) = self.probe(round).await else {
                links.clear();
                continue;
            };
            links.retain(|name, _| answered.contains_key(name));
            for (name, is_answered) in answered {
                let link = links.entry(name).or_default();
                if is_answered || link.is_down().is_some() || Instant::now() >= patient_until {
                    link.round(is_answered, Instant::now());
                }
            }
            let verdicts = links.iter().map(|(name, link)| (name.clone(), link.is_down())).collect();
            self.routing.report(&verdicts, self.caught_up().await);
        }
    }

    /// Whether each neighbour has answered since the last round. `None` if this node is not the one to ask.
    async fn probe(&self, round: usize) -> Option<BTreeMap<Name, bool>> {
        let linked = self.membership.view().is_link_prober().then(|| self.routing.probe_targets(round));
        let linked = linked.filter(|linked| !linked.is_empty())?;
        let id_of = |name: &Name| Member::id_of(name) ^ self.membership.access().instance;
        let mut targets = Vec::new();
        for (name, addresses) in &linked {
            targets.extend(addresses.iter().map(|address| (id_of(name), *address)));
        }
        // Any loop of a DPDK port may get an echo.
        let echoes =
            self.loops.ask_all(|_, reply| Command::Probe { targets: std::mem::take(&mut targets), reply });
        let echoes: BTreeSet<u64> = echoes.await.ok()?.into_iter().flatten().collect();
        Some(linked.keys().map(|name| (name.clone(), echoes.contains(&id_of(name)))).collect())
    }

    /// The streams that the cluster is joining and has caught up in, now or earlier.
    async fn caught_up(&self) -> BTreeMap<StreamId, u64> {
        let reported = self.routing.own_report().caught_up;
        let mut caught_up = BTreeMap::new();
        for stream in self.catalog.live() {
            if let Some(since) = stream.tree.joining.get(self.catalog.cluster())
                && (reported.get(&stream.id) == Some(since)
                    || self.streams.health(stream.id).await.is_current())
            {
                caught_up.insert(stream.id, *since);
            }
        }
        caught_up
    }
}
