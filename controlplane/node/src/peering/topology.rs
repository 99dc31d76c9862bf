//! An operator's change to the topology. The link prober numbers it, so that a cluster makes each version once.

use crate::{
    membership::Membership,
    routing::{Routing, check_topology},
};
use anyhow::{Result, ensure};
use std::sync::Arc;
use tailcast_api::{AdminClient, Topology};
use tailcast_proto::Name;

pub struct TopologyEditor {
    cluster: Name,
    membership: Arc<Membership>,
    routing: Arc<Routing>,
    admin: AdminClient,
}

impl TopologyEditor {
    pub fn new(
        cluster: Name,
        membership: Arc<Membership>,
        routing: Arc<Routing>,
        admin: AdminClient,
    ) -> Self {
        Self { cluster, membership, routing, admin }
    }

    pub fn current(&self) -> Topology {
        self.routing.routes().topology().clone()
    }

    pub async fn set(&self, mut topology: Topology) -> Result<Topology> {
        check_topology(&topology)?;
        let cluster = &self.cluster;
        let view = self.membership.view();
        ensure!(
            topology.clusters.contains_key(cluster),
            "the topology lacks cluster {cluster}; add it, or ask a server of another"
        );
        if let Some(prober) = view.link_prober().filter(|_| !view.is_link_prober()) {
            return Ok(self.admin.at(prober.server).set_topology(&topology).await?);
        }
        topology.version = self.routing.routes().topology().version.saturating_add(1);
        topology.author = Some(cluster.clone());
        ensure!(
            self.routing.adopt_topology(topology.clone()).await?,
            "the topology was changed meanwhile; look at it and try again"
        );
        Ok(topology)
    }
}
