//! Sounds the paths from this node's port to those of the nodes that it knows.

use super::Node;
use anyhow::Result;
use std::{collections::BTreeMap, net::SocketAddr, time::Duration};
use tailcast_api::PathStatus;
use tailcast_engine::{Command, Reach, Sounding};
use tailcast_proto::Name;

const ROUNDS: usize = 8;
const PAUSE: Duration = Duration::from_millis(250);

impl Node {
    pub async fn paths(&self) -> Result<Vec<PathStatus>> {
        let _alone = self.sounding.lock().await;
        let peers: BTreeMap<SocketAddr, Name> = {
            let state = self.state();
            let own = state.view.nodes.iter().filter(|node| node.instance != self.access.instance);
            let own = own.map(|node| (&node.loops, &self.config.cluster));
            let others = state.neighbours.iter().flat_map(|(cluster, neighbour)| {
                neighbour.nodes.iter().map(move |node| (&node.loops, cluster))
            });
            let firsts =
                own.chain(others).filter_map(|(loops, cluster)| Some((*loops.first()?, cluster.clone())));
            firsts.filter(|(address, _)| !self.loops.addresses.contains(address)).collect()
        };
        let mut reached = Sounding::default();
        for round in 0..=ROUNDS {
            let mut targets = Vec::from_iter(
                peers.keys().copied().filter(|peer| reached.0.get(peer) != Some(&Reach::Full)),
            );
            if targets.is_empty() {
                break;
            }
            // Any loop of a DPDK port may get an echo. What the first round finds is from an earlier time.
            let heard = self
                .loops
                .ask_all(|_, reply| Command::Sound { targets: std::mem::take(&mut targets), reply });
            for (peer, reach) in heard.await?.into_iter().flat_map(|heard| heard.0).filter(|_| round > 0) {
                reached.0.entry(peer).and_modify(|known| *known = reach.max(*known)).or_insert(reach);
            }
            tokio::time::sleep(PAUSE).await;
        }
        Ok(peers
            .into_iter()
            .map(|(address, cluster)| crate::ports::path_status(&reached, cluster, address))
            .collect())
    }
}
