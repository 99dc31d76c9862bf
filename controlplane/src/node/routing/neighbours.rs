//! The asking side of the news. Definitions, the topology and reports spread from neighbour to neighbour, and the
//! same answer says which loops to copy from.

use super::Topic;
use crate::node::Node;
use anyhow::{Result, ensure};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Caller, News, Owner, Sender};
use tailcast_proto::{Name, StreamId};
use tailcast_quic::Remote;
use tailcast_schedule::Schedule;
use tokio::{sync::oneshot, time::sleep};

const RETRY: Duration = Duration::from_millis(250);
/// Changes that come closer together are taken as one.
const PAUSE: Duration = Duration::from_millis(10);

/// A cluster that this node follows. Its own stands for the envoy.
pub struct Neighbour {
    pub nodes: Vec<Sender>,
    feeds: BTreeMap<StreamId, Vec<Option<Owner>>>,
    pub problem: Option<String>,
    pub heard_at: Instant,
}

impl Neighbour {
    /// The loop that sends each shard, as far as the neighbour has said.
    pub fn feeds(&self, stream: StreamId) -> Vec<Option<Remote>> {
        let certificates: Vec<Arc<[u8]>> =
            self.nodes.iter().map(|node| node.certificate[..].into()).collect();
        let remote = |owner: Owner| {
            let address = *self.nodes.get(owner.node)?.loops.get(owner.loop_index)?;
            Some(Remote { address, certificate: certificates[owner.node].clone() })
        };
        self.feeds.get(&stream).into_iter().flatten().map(|owner| remote((*owner)?)).collect()
    }
}

/// Keeps one task for each cluster that is to be followed.
pub async fn run(node: Arc<Node>) {
    let (mut following, mut seen) = (BTreeMap::<Name, (Vec<String>, oneshot::Receiver<()>)>::new(), None);
    loop {
        seen = Some(node.await_change(seen, Duration::from_secs(3600)).await);
        let wanted = node.choose_neighbours();
        following.retain(|name, (servers, _)| wanted.get(name) == Some(servers));
        for (name, servers) in wanted {
            if let (false, Ok(caller)) = (following.contains_key(&name), node.caller.to(&servers.join(","))) {
                let (is_wanted, wants) = oneshot::channel();
                tokio::spawn(follow(node.clone(), name.clone(), caller, is_wanted));
                following.insert(name, (servers, wants));
            }
        }
        sleep(PAUSE).await;
    }
}

/// It ends only between two answers, so that no change is left half made.
async fn follow(node: Arc<Node>, name: Name, caller: Caller, mut is_wanted: oneshot::Sender<()>) {
    let (mut seen, mut is_first) = (None, true);
    loop {
        let result = tokio::select! {
            biased;
            () = is_wanted.closed() => return,
            news = caller.news(&node.config.cluster, seen) => news,
        };
        let result = async {
            let news = result?;
            ensure!(news.cluster == name, "its server is of cluster {}; correct the topology", news.cluster);
            if name != node.config.cluster {
                caller.learn(news.nodes.iter().filter_map(Sender::admin_address));
            }
            node.learn(news).await
        };
        let result = result.await;
        let problem = result.as_ref().err().map(|error| format!("{error:#}"));
        match &problem {
            None if seen.is_none() && name != node.config.cluster => {
                tracing::info!("in touch with cluster {name}")
            }
            Some(problem) if seen.is_some() || is_first => tracing::warn!("cluster {name}: {problem}"),
            _ => {}
        }
        node.state().neighbours.entry(name.clone()).and_modify(|neighbour| neighbour.problem = problem);
        (seen, is_first) = (result.ok(), false);
        sleep(if seen.is_some() { PAUSE } else { RETRY }).await;
    }
}

impl Node {
    /// Returns the servers of each.
    pub(super) fn choose_neighbours(&self) -> BTreeMap<Name, Vec<String>> {
        let (state, here) = (&mut *self.state(), &self.config.cluster);
        // A cluster that has lost all its links would never hear that it has new ones, so it asks its first neighbours.
        let is_stranded = state.view.is_envoy() && state.routes.links.is_empty();
        let topology = if is_stranded { &self.config.topology } else { &state.routes.topology };
        let mut names: BTreeSet<&Name> =
            state.catalog.live().filter_map(|stream| stream.tree.parents.get(here)).collect();
        if is_stranded {
            names.extend(topology.neighbours(here).map(|(name, _)| name));
        } else if state.view.is_envoy() {
            names.extend(state.routes.links.keys());
        }
        let servers = |name: &Name| Some((name.clone(), topology.clusters.get(name)?.clone()));
        let mut wanted: BTreeMap<Name, Vec<String>> = names.into_iter().filter_map(servers).collect();
        let envoy = state.view.envoy().filter(|_| !state.view.is_envoy());
        wanted.extend(envoy.map(|envoy| (here.clone(), vec![envoy.server.to_string()])));
        state.neighbours.retain(|name, _| wanted.contains_key(name));
        for name in wanted.keys() {
            let problem = Some("not reached yet".into());
            let new =
                Neighbour { nodes: Vec::new(), feeds: BTreeMap::new(), problem, heard_at: Instant::now() };
            state.neighbours.entry(name.clone()).or_insert(new);
        }
        wanted
    }

    /// Returns the revision to go on from. What cannot be saved does not hold up the rest.
    async fn learn(&self, mut news: News) -> Result<u64> {
        let (mut result, streams) = (Ok(news.revision), std::mem::take(&mut news.streams));
        if let Some(topology) = news.topology.take() {
            result = self.adopt_topology(topology).await.and(result);
        }
        self.take_note(news);
        for stream in &streams {
            result = self.adopt(stream).await.and(result);
        }
        result
    }

    fn take_note(&self, News { cluster, reports, schedule, nodes, feeds, .. }: News) {
        let state = &mut *self.state();
        for (name, report) in reports {
            if state.reports.get(&name).is_none_or(|known| *known < report) {
                state.reports.insert(name.clone(), report);
                self.announce(state, Topic::Report(name));
            }
        }
        if let Some(schedule) = schedule.filter(|_| cluster == self.config.cluster && !state.view.is_envoy())
        {
            self.set_schedule(state, Schedule::from(schedule), false);
        }
        let Some(neighbour) = state.neighbours.get_mut(&cluster) else { return };
        neighbour.heard_at = Instant::now();
        if (&neighbour.nodes, &neighbour.feeds) != (&nodes, &feeds) {
            (neighbour.nodes, neighbour.feeds) = (nodes, feeds);
            self.rearrange(state);
        }
    }
}
