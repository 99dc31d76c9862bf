//! The state of routing. The tasks of `peering` keep it current.

use super::{
    askers::UnlinkedAskers,
    neighbour::{Feeds, Neighbour},
    routes::Routes,
};
use crate::{
    change_log::{ChangeLog, Topic},
    lock::lock,
    storage::Storage,
    trigger::Trigger,
};
use anyhow::Result;
use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Instant,
};
use tailcast_api::{Definition, LinkReport, Sender, Topology, Tree};
use tailcast_config::Config;
use tailcast_proto::{Name, StreamId};
use tailcast_quic::Remote;
use tailcast_schedule::View;
use tailcast_tree::Wish;
use tokio::task::spawn_blocking;

/// Of a neighbour's nodes, in turn. Any answer will do.
const PROBES_PER_ROUND: usize = 3;

pub type DownLinks = BTreeSet<[Name; 2]>;

struct State {
    routes: Arc<Routes>,
    /// The node's own cluster stands for its link prober.
    neighbours: BTreeMap<Name, Neighbour>,
    reports: BTreeMap<Name, LinkReport>,
    askers: UnlinkedAskers,
    path_problems: Vec<String>,
}

impl State {
    fn down_links(&self) -> DownLinks {
        let links = self
            .reports
            .iter()
            .flat_map(|(name, report)| report.down.iter().map(|other| [name.clone(), other.clone()]));
        links.collect()
    }

    fn caught_up(&self, stream: &Definition) -> BTreeSet<Name> {
        let has_said = |(name, since): &(&Name, &u64)| {
            self.reports.get(name).is_some_and(|report| report.caught_up.get(&stream.id) == Some(since))
        };
        stream.tree.joining.iter().filter(has_said).map(|(name, _)| name.clone()).collect()
    }
}

pub struct Routing {
    config: Arc<Config>,
    storage: Arc<Storage>,
    changes: Arc<ChangeLog>,
    trigger: Arc<Trigger>,
    state: Mutex<State>,
}

impl Routing {
    pub fn open(
        config: Arc<Config>,
        storage: Arc<Storage>,
        changes: Arc<ChangeLog>,
        trigger: Arc<Trigger>,
    ) -> Result<Self> {
        let routes = Arc::new(Routes::load(&config, &storage)?);
        let state = Mutex::new(State {
            routes,
            neighbours: BTreeMap::new(),
            reports: BTreeMap::new(),
            askers: UnlinkedAskers::default(),
            path_problems: Vec::new(),
        });
        Ok(Self { config, storage, changes, trigger, state })
    }

    pub fn routes(&self) -> Arc<Routes> {
        lock(&self.state).routes.clone()
    }

    /// Returns whether it outranks ours, and so has replaced it.
    pub async fn adopt_topology(&self, topology: Topology) -> Result<bool> {
        if !self.routes().is_outranked_by(&topology) {
            return Ok(false);
        }
        let storage = self.storage.clone();
        let cluster = self.config.cluster.clone();
        let routes = spawn_blocking(move || Routes::store(topology, &cluster, &storage)).await??;
        let mut state = lock(&self.state);
        let is_newer = state.routes.is_outranked_by(routes.topology());
        if is_newer {
            tracing::info!("version {} of the topology is in use", routes.topology().version);
            state.routes = Arc::new(routes);
            state.askers = UnlinkedAskers::default();
            self.changes.announce(Topic::Topology);
        }
        Ok(is_newer)
    }

    /// Decides which clusters this node follows, and returns the servers of each. The link prober follows every
    /// neighbour. The other nodes follow the link prober, and the clusters that they copy `streams` from.
    pub fn choose_neighbours(&self, view: &View, streams: &[Arc<Definition>]) -> BTreeMap<Name, Vec<String>> {
        let state = &mut *lock(&self.state);
        let here = &self.config.cluster;
        // A cluster that has lost all its links would never hear that it has new ones, so it asks its first neighbours.
        let is_stranded = view.is_link_prober() && state.routes.linked().next().is_none();
        let topology = if is_stranded { &self.config.topology } else { state.routes.topology() };
        let mut names: BTreeSet<&Name> =
            streams.iter().filter_map(|stream| stream.tree.parents.get(here)).collect();
        if view.is_link_prober() {
            names.extend(topology.neighbours(here).map(|(name, _)| name));
        }
        let servers = |name: &Name| Some((name.clone(), topology.clusters.get(name)?.clone()));
        let mut wanted: BTreeMap<Name, Vec<String>> = names.into_iter().filter_map(servers).collect();
        let prober = view.link_prober().filter(|_| !view.is_link_prober());
        wanted.extend(prober.map(|prober| (here.clone(), vec![prober.server.to_string()])));
        state.neighbours.retain(|name, _| wanted.contains_key(name));
        for name in wanted.keys() {
            state.neighbours.entry(name.clone()).or_insert_with(|| Neighbour::new(Instant::now()));
        }
        wanted
    }

    pub fn hear_neighbour(&self, cluster: &Name, nodes: Vec<Sender>, feeds: Feeds) {
        if let Some(neighbour) = lock(&self.state).neighbours.get_mut(cluster)
            && neighbour.hear(nodes, feeds, Instant::now())
        {
            self.trigger.replan();
        }
    }

    /// `cluster` has asked for this one's metadata changes. A topology that was set reaches it with the answer, so
    /// only that of a config's file can stay at odds with its own.
    pub fn note_asker(&self, cluster: &Name) {
        let state = &mut *lock(&self.state);
        let is_known = *cluster == self.config.cluster || state.routes.linked().any(|name| name == cluster);
        if !is_known && state.routes.topology().version == 0 {
            state.askers.note(cluster, Instant::now());
        }
    }

    pub fn set_problem(&self, cluster: &Name, problem: Option<String>) {
        if let Some(neighbour) = lock(&self.state).neighbours.get_mut(cluster) {
            neighbour.set_problem(problem);
        }
    }

    /// The loop of the stream's parent cluster that sends each shard, as far as that has said.
    pub fn feeds(&self, stream: &Definition) -> Vec<Option<Remote>> {
        let state = lock(&self.state);
        let parent = stream.tree.parents.get(&self.config.cluster);
        parent
            .and_then(|parent| Some(state.neighbours.get(parent)?.feeds(stream.id, parent)))
            .unwrap_or_default()
    }

    /// Nodes that are known to be live come first.
    pub fn servers_of(&self, cluster: &Name) -> Option<Vec<String>> {
        let state = lock(&self.state);
        let live = state.neighbours.get(cluster).into_iter().flat_map(Neighbour::nodes);
        let live = live.filter_map(|node| Some(node.admin_address()?.to_string()));
        Some(live.chain(state.routes.topology().clusters.get(cluster)?.iter().cloned()).collect())
    }

    /// The neighbours that have a node of a release without epochs.
    pub fn earlier_releases(&self) -> Vec<Name> {
        let state = lock(&self.state);
        let earlier =
            state.neighbours.iter().filter(|(_, it)| it.nodes().iter().any(|node| !node.has_epochs));
        earlier.map(|(name, _)| name.clone()).collect()
    }

    /// The first loop of each node of each neighbour.
    pub fn neighbour_loops(&self) -> Vec<(SocketAddr, Name)> {
        let state = lock(&self.state);
        let loops = state.neighbours.iter().flat_map(|(name, neighbour)| {
            neighbour.nodes().iter().filter_map(move |node| Some((*node.loops.first()?, name.clone())))
        });
        loops.collect()
    }

    /// Every loop of the other clusters whose admin API answers.
    pub fn answering_loops(&self) -> Vec<(SocketAddr, Name)> {
        let state = lock(&self.state);
        let answering = state
            .neighbours
            .iter()
            .filter(|(name, it)| **name != self.config.cluster && it.problem().is_none());
        let loops = answering.flat_map(|(name, neighbour)| {
            neighbour.nodes().iter().flat_map(|node| &node.loops).map(|address| (*address, name.clone()))
        });
        loops.collect()
    }

    /// Why records cannot pass between this node and others.
    pub fn set_path_problems(&self, problems: Vec<String>) {
        let state = &mut *lock(&self.state);
        for problem in problems.iter().filter(|problem| !state.path_problems.contains(problem)) {
            tracing::warn!("{problem}");
        }
        state.path_problems = problems;
    }

    /// Each linked cluster, with the loops of it to probe in this round.
    pub fn probe_targets(&self, round: usize) -> BTreeMap<Name, Vec<SocketAddr>> {
        let state = lock(&self.state);
        let targets = |name: &Name| {
            let neighbour =
                state.neighbours.get(name).filter(|neighbour| !neighbour.is_silent(Instant::now()));
            let nodes = neighbour.map_or(&[][..], Neighbour::nodes);
            let turn = (0..nodes.len().min(PROBES_PER_ROUND))
                .map(|at| &nodes[(round * PROBES_PER_ROUND + at) % nodes.len()]);
            (name.clone(), turn.filter_map(|node| node.loops.first().copied()).collect())
        };
        state.routes.linked().map(targets).collect()
    }

    pub fn reports(&self, is_wanted: impl Fn(&Name) -> bool) -> BTreeMap<Name, LinkReport> {
        let state = lock(&self.state);
        state
            .reports
            .iter()
            .filter(|(name, _)| is_wanted(name))
            .map(|(name, report)| (name.clone(), report.clone()))
            .collect()
    }

    pub fn own_report(&self) -> LinkReport {
        lock(&self.state).reports.get(&self.config.cluster).cloned().unwrap_or_default()
    }

    /// The greatest report of each cluster stays.
    pub fn merge_reports(&self, reports: BTreeMap<Name, LinkReport>) {
        let mut state = lock(&self.state);
        for (name, report) in reports {
            if state.reports.get(&name).is_none_or(|known| *known < report) {
                state.reports.insert(name.clone(), report);
                self.changes.announce(Topic::Report(name));
            }
        }
    }

    /// Makes this cluster's report. It outdoes whatever an earlier link prober said, as soon as that is heard of. A
    /// link with no verdict yet keeps its state.
    pub fn report(&self, is_down: &BTreeMap<Name, Option<bool>>, caught_up: BTreeMap<StreamId, u64>) {
        let mut state = lock(&self.state);
        let here = &self.config.cluster;
        let known = state.reports.get(here).cloned().unwrap_or_default();
        let down = is_down.iter().filter(|(name, is_down)| is_down.unwrap_or(known.down.contains(name)));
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
            self.changes.announce(Topic::Report(here.clone()));
        }
    }

    pub fn down_links(&self) -> DownLinks {
        lock(&self.state).down_links()
    }

    /// Whether a cluster that is joining the stream has said that it has caught up.
    pub fn has_caught_up(&self, stream: &Definition) -> bool {
        !lock(&self.state).caught_up(stream).is_empty()
    }

    /// The tree for `stream`, which has its next version already.
    pub fn plan_tree(&self, stream: &Definition) -> Tree {
        let (routes, wish) = {
            let state = lock(&self.state);
            let wish = Wish {
                down_links: state.down_links(),
                running: (stream.version > 1).then(|| stream.tree.clone()),
                caught_up: state.caught_up(stream),
                version: stream.version,
                ..Wish::new(stream.source.clone(), stream.to.clone())
            };
            (state.routes.clone(), wish)
        };
        let tree = tokio::task::block_in_place(|| routes.graph().plan(&wish));
        Tree { unknown: stream.tree.unknown.clone(), ..tree }
    }

    /// Whether each link of this cluster is up.
    pub fn links(&self) -> Vec<(Name, bool)> {
        let down = self.own_report().down;
        self.routes().linked().map(|name| (name.clone(), !down.contains(name))).collect()
    }

    pub fn problems(&self) -> Vec<String> {
        let down = self.links().into_iter().filter(|(_, is_up)| !is_up).map(|(cluster, _)| {
            format!(
                "the link to cluster {cluster} is down; check that cluster, and that UDP reaches its ports"
            )
        });
        let state = lock(&self.state);
        let of_neighbours = state
            .neighbours
            .iter()
            .filter_map(|(cluster, neighbour)| Some(format!("cluster {cluster}: {}", neighbour.problem()?)));
        of_neighbours
            .chain(down)
            .chain(state.path_problems.iter().cloned())
            .chain(state.askers.problems(Instant::now()))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Bench, name, node, topology};

    #[tokio::test]
    async fn only_a_higher_topology_is_adopted_and_it_outlasts_a_restart() {
        let Bench { routing, .. } = &Bench::sole();
        assert!(routing.adopt_topology(topology(2)).await.unwrap());
        assert!(!routing.adopt_topology(topology(1)).await.unwrap());
        assert_eq!(Routes::load(&routing.config, &routing.storage).unwrap().topology(), &topology(2));
    }

    #[test]
    fn the_link_prober_follows_the_neighbours_and_the_other_nodes_follow_it() {
        let bench = Bench::shared();
        let followed = |me| {
            let view = View::new(vec![node(1), node(2)], bench.config.replicas(), me);
            Vec::from_iter(bench.routing.choose_neighbours(&view, &[]).into_keys())
        };
        assert_eq!(followed(1), [name("b")]);
        assert_eq!(followed(2), [name("a")]);
    }

    #[test]
    fn a_new_link_prober_keeps_an_outage_until_it_knows_better_and_then_outdoes_it() {
        let Bench { routing, .. } = &Bench::sole();
        let earlier = LinkReport { version: 7, down: [name("b")].into(), ..LinkReport::default() };
        routing.merge_reports([(name("a"), earlier.clone())].into());
        routing.report(&[(name("b"), None)].into(), BTreeMap::new());
        assert_eq!(routing.links(), [(name("b"), false)]);
        routing.report(&[(name("b"), Some(false))].into(), BTreeMap::new());
        routing.merge_reports([(name("a"), earlier)].into());
        assert_eq!(routing.own_report(), LinkReport { version: 8, ..LinkReport::default() });
    }
}
