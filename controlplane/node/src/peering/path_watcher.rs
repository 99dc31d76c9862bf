//! Tries the way to each loop of the nodes that this one works with, and keeps the reason for each that fails.
//!
//! Gossip and the admin API take other ports than records do, so a node can seem well and still get none.

use super::{mtu_prober::MtuProber, obstacles::Destination};
use crate::{membership::Membership, routing::Routing};
use futures_util::future::join_all;
use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_config::Config;
use tailcast_proto::Name;
use tokio::task::spawn_blocking;

const PAUSE: Duration = Duration::from_millis(500);
/// A way that works is tried this often, and the advertised names are looked up again.
const RECHECK: Duration = Duration::from_secs(30);
const MAX_PER_ROUND: usize = 64;
const MAX_PROBLEMS: usize = 10;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Peer {
    Node(Name),
    Cluster(Name),
}

struct Path {
    peer: Peer,
    due: Instant,
    /// One silent round may have crossed a restart.
    was_silent: bool,
    reason: Option<String>,
}

pub struct PathWatcher {
    config: Arc<Config>,
    membership: Arc<Membership>,
    routing: Arc<Routing>,
    prober: Arc<MtuProber>,
    paths: BTreeMap<SocketAddr, Path>,
}

impl PathWatcher {
    pub fn new(
        config: Arc<Config>,
        membership: Arc<Membership>,
        routing: Arc<Routing>,
        prober: Arc<MtuProber>,
    ) -> Self {
        Self { config, membership, routing, prober, paths: BTreeMap::new() }
    }

    pub async fn run(mut self) {
        let mut looked_up_at = Instant::now();
        let mut moved_name = None;
        loop {
            tokio::time::sleep(PAUSE).await;
            if looked_up_at.elapsed() >= RECHECK {
                let config = self.config.clone();
                moved_name = spawn_blocking(move || config.moved_name()).await.unwrap_or_default();
                looked_up_at = Instant::now();
            }
            self.follow_peers();
            self.try_due().await;
            self.follow_peers();
            self.routing.set_path_problems(moved_name.iter().cloned().chain(self.problems()).collect());
        }
    }

    /// A node or a cluster that does not answer at all has a problem of its own.
    fn follow_peers(&mut self) {
        let view = self.membership.view();
        let own =
            view.others().flat_map(|node| node.loops.iter().map(|to| (*to, Peer::Node(node.name.clone()))));
        let others = self.routing.answering_loops().into_iter().map(|(to, name)| (to, Peer::Cluster(name)));
        let mut known = std::mem::take(&mut self.paths);
        for (address, peer) in own.chain(others) {
            let path = known.remove(&address).filter(|path| path.peer == peer);
            let path = path.unwrap_or(Path { peer, due: Instant::now(), was_silent: false, reason: None });
            self.paths.entry(address).or_insert(path);
        }
    }

    async fn try_due(&mut self) {
        let now = Instant::now();
        let down = self.routing.own_report().down;
        let is_down = |path: &Path| matches!(&path.peer, Peer::Cluster(name) if down.contains(name));
        let mut due = Vec::from_iter(self.paths.iter().filter(|(_, path)| path.due <= now || is_down(path)));
        due.sort_by_key(|(_, path)| path.due);
        due.truncate(MAX_PER_ROUND);
        let addresses = Vec::from_iter(due.iter().map(|(address, _)| **address));
        if addresses.is_empty() {
            return;
        }
        let Ok(reached) = self.prober.reach(&addresses).await else { return };
        let judging =
            due.iter().map(|(address, path)| self.judge(**address, path, reached.0.contains_key(address)));
        for (address, reason) in addresses.iter().zip(join_all(judging).await) {
            let Some(path) = self.paths.get_mut(address) else { continue };
            path.was_silent = !reached.0.contains_key(address);
            path.due = if path.was_silent || reason.is_some() { now } else { now + RECHECK };
            path.reason = reason;
        }
    }

    async fn judge(&self, address: SocketAddr, path: &Path, has_echoed: bool) -> Option<String> {
        let routes = self.routing.routes();
        let servers = match &path.peer {
            Peer::Cluster(name) => routes.topology().clusters.get(name).map_or(&[][..], Vec::as_slice),
            Peer::Node(_) => &[],
        };
        let destination = Destination::new(address, servers).await;
        match destination.obstacle(&self.config) {
            None if path.was_silent && !has_echoed => Some(destination.why_silent(&self.config).await),
            obstacle => obstacle,
        }
    }

    /// One for each peer.
    fn problems(&self) -> impl Iterator<Item = String> {
        let failed =
            self.paths.iter().rev().filter_map(|(to, path)| Some((&path.peer, (to, path.reason.as_ref()?))));
        BTreeMap::from_iter(failed).into_iter().take(MAX_PROBLEMS).map(|(peer, (address, reason))| match peer
        {
            Peer::Node(name) => format!("no records pass to or from node {name} at {address}: {reason}"),
            Peer::Cluster(name) => {
                format!("no records pass to or from cluster {name} at {address}: {reason}")
            }
        })
    }
}
