//! Follows the catalogs of the neighbouring clusters. Definitions spread from neighbour to neighbour, and the same
//! answer says which loops to copy from.

use super::{Node, chain};
use anyhow::{Result, ensure};
use std::{sync::Arc, time::Duration};
use tailcast_api::{Access, Caller};
use tailcast_proto::Name;
use tailcast_quic::Remote;

const RETRY: Duration = Duration::from_millis(250);

pub fn follow_all(node: &Arc<Node>) -> Result<()> {
    let topology = &node.config.topology;
    for neighbour in chain::neighbours(&topology.chain, &node.config.cluster) {
        node.state().neighbour_problems.insert(neighbour.clone(), "not reached yet".into());
        tokio::spawn(follow(node.clone(), neighbour.clone(), Caller::new(&topology.servers[neighbour])?));
    }
    Ok(())
}

async fn follow(node: Arc<Node>, neighbour: Name, caller: Caller) {
    let (mut seen, mut is_first) = (None, true);
    loop {
        let result = node.learn_from(&neighbour, &caller, seen).await;
        match &result {
            Ok(_) if seen.is_none() => {
                node.state().neighbour_problems.remove(&neighbour);
                tracing::info!("in touch with cluster {neighbour}");
            }
            Ok(_) => {}
            Err(error) => {
                if seen.is_some() || is_first {
                    tracing::warn!("cluster {neighbour}: {error:#}");
                }
                node.state().neighbour_problems.insert(neighbour.clone(), format!("{error:#}"));
                tokio::time::sleep(RETRY).await;
            }
        }
        (seen, is_first) = (result.ok(), false);
    }
}

impl Node {
    /// Waits for the neighbour's catalog to change, acts on it, and returns its revision.
    async fn learn_from(&self, neighbour: &Name, caller: &Caller, seen: Option<u64>) -> Result<u64> {
        let catalog = caller.catalog(&self.config.cluster, seen).await?;
        ensure!(
            catalog.cluster == *neighbour,
            "its server is of cluster {}; correct `topology.servers`",
            catalog.cluster
        );
        // A definition that cannot be saved must not hold up the streams that are known.
        let mut result = Ok(catalog.revision);
        for stream in &catalog.streams {
            result = self.adopt(stream).await.and(result);
        }
        for access in &catalog.access {
            caller.learn(access);
            self.copy_from(neighbour, access).await;
        }
        result
    }

    async fn copy_from(&self, neighbour: &Name, access: &Access) {
        let stream = access.stream.id;
        let parent = self
            .state()
            .catalog
            .get(stream)
            .and_then(|known| known.parents.get(&self.config.cluster).cloned());
        let remote = |shard| {
            access
                .owner(shard)
                .map(|(node, address)| Remote { address, certificate: node.certificate[..].into() })
        };
        let shards: Option<Arc<[Remote]>> = (0..access.owners.len()).map(remote).collect();
        if let Some(shards) = shards.filter(|_| parent.as_ref() == Some(neighbour)) {
            self.state().served.entry(stream).and_modify(|served| served.upstream = Some(shards));
            self.point_upstream(stream).await;
        }
    }
}
