//! Probes whether the paths from this node's port to those of the nodes that it knows carry its MTU.

use crate::{loops::Loops, membership::Membership, routing::Routing};
use anyhow::Result;
use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};
use tailcast_api::PathStatus;
use tailcast_engine::{Command, MtuProbe, Reach};
use tailcast_proto::Name;

const ROUNDS: usize = 8;
const PAUSE: Duration = Duration::from_millis(250);

pub struct MtuProber {
    cluster: Name,
    loops: Arc<Loops>,
    membership: Arc<Membership>,
    routing: Arc<Routing>,
    /// Two probes at once would take each other's echoes.
    probing: tokio::sync::Mutex<()>,
}

impl MtuProber {
    pub fn new(cluster: Name, loops: Arc<Loops>, membership: Arc<Membership>, routing: Arc<Routing>) -> Self {
        Self { cluster, loops, membership, routing, probing: Default::default() }
    }

    fn peers(&self) -> BTreeMap<SocketAddr, Name> {
        let view = self.membership.view();
        let own = view.others().filter_map(|node| Some((*node.loops.first()?, self.cluster.clone())));
        own.chain(self.routing.neighbour_loops())
            .filter(|(address, _)| !self.membership.access().loops.contains(address))
            .collect()
    }

    pub async fn probe(&self) -> Result<Vec<PathStatus>> {
        let peers = self.peers();
        let reached = self.reach(&Vec::from_iter(peers.keys().copied())).await?;
        let status = |(address, cluster)| tailcast_service::ports::path_status(&reached, cluster, address);
        Ok(peers.into_iter().map(status).collect())
    }

    /// What comes back from each of `peers` within two seconds.
    pub(super) async fn reach(&self, peers: &[SocketAddr]) -> Result<MtuProbe> {
        let _alone = self.probing.lock().await;
        let mut reached = MtuProbe::default();
        for round in 0..=ROUNDS {
            let mut targets = Vec::from_iter(
                peers.iter().copied().filter(|peer| reached.0.get(peer) != Some(&Reach::Full)),
            );
            if targets.is_empty() {
                break;
            }
            // Any loop of a DPDK port may get an echo. What the first round finds is from an earlier time.
            let heard = self
                .loops
                .ask_all(|_, reply| Command::ProbeMtu { targets: std::mem::take(&mut targets), reply });
            for (peer, reach) in heard.await?.into_iter().flat_map(|heard| heard.0).filter(|_| round > 0) {
                reached.0.entry(peer).and_modify(|known| *known = reach.max(*known)).or_insert(reach);
            }
            tokio::time::sleep(PAUSE).await;
        }
        Ok(reached)
    }
}
