//! The nodes of a cluster as one lookup found them, and the way to each.

use super::{
    agent,
    mapped::Mapped,
    options::ReadOptions,
    paths::{Paths, Transports},
    signal::Signal,
};
use crate::{Error, ErrorKind, cluster::Cluster};
use std::{
    path::Path,
    sync::{Arc, OnceLock},
    time::Duration,
};
use tailcast_api::Access;
use tailcast_proto::{ShardId, ShardKey, placement::Placement};
use tokio::{sync::Notify, time::timeout};

/// The cluster is looked up again this often, and sooner when something suggests that it has changed.
const LOOK_EVERY: Duration = Duration::from_secs(10);
const LOOK_AT_MOST_EVERY: Duration = Duration::from_millis(100);

pub(super) struct View {
    pub cluster: Cluster,
    pub access: Arc<Access>,
    pub placement: Placement,
    pub digest: u64,
    pub paths: Paths,
    pub signal: Arc<Signal>,
    refresh: Notify,
    /// Set when it ends with no failure: the cluster to go on in.
    pub successor: OnceLock<Cluster>,
}

impl View {
    pub async fn open(
        cluster: Cluster,
        access: Arc<Access>,
        options: &ReadOptions,
        transports: &Transports,
    ) -> Result<Self, Error> {
        let signal = Arc::new(Signal::new(access.stream.shards));
        let placement = tailcast_api::placement(&access.nodes, access.replicas);
        let paths = Paths::open(&cluster, &access, options, transports, &signal).await?;
        let digest = placement.digest();
        Ok(Self {
            cluster,
            access,
            placement,
            digest,
            paths,
            signal,
            refresh: Notify::new(),
            successor: OnceLock::new(),
        })
    }

    /// For the placement. A request takes the alias at its node instead.
    pub fn key(&self, shard: ShardId) -> ShardKey {
        ShardKey { stream: self.access.stream.id, shard }
    }

    /// The mapping that has every head: an agent's, or that of a node that is a cluster by itself.
    pub fn sole_mapping(&self) -> Option<&Mapped> {
        match self.paths.agent() {
            Some(agent) => Some(&agent.mapped),
            None => self.paths.nodes[0].mapped.as_ref().filter(|_| !self.access.is_shared),
        }
    }

    /// Has the cluster looked up again soon.
    pub fn refresh_soon(&self) {
        self.refresh.notify_one();
    }

    pub fn agrees_with(&self, access: &Access) -> bool {
        let ours = &self.access;
        (&ours.nodes, &ours.owners, ours.incarnation) == (&access.nodes, &access.owners, access.incarnation)
    }

    /// Without `elsewhere`, consumers attach to the same cluster anew.
    pub fn supersede(&self, elsewhere: Option<Cluster>) {
        self.successor.get_or_init(|| elsewhere.unwrap_or_else(|| self.cluster.clone()));
        self.signal.lose(Error::unavailable("the cluster has changed"));
    }

    /// Ends the view once an agent can take over.
    pub async fn await_agent(self: Arc<Self>, socket: Option<Arc<Path>>) {
        agent::arrival(socket.as_deref(), &self.access, &self.paths.ticket).await;
        self.supersede(None);
    }

    /// Renews the ticket, and ends the view once the cluster differs from it.
    pub async fn follow_cluster(self: Arc<Self>) {
        // A sole node refuses our alias as soon as it differs, so only a ticket calls for regular look-ups.
        let is_regular = self.access.is_shared || self.paths.ticket.current().is_some();
        loop {
            if timeout(LOOK_EVERY, self.refresh.notified()).await.is_err() && !is_regular {
                continue;
            }
            match self.cluster.look_up_again(&self.access.stream).await {
                Ok(access) if !self.agrees_with(&access) => return self.supersede(None),
                Ok(access) => self.paths.ticket.renew(&access),
                Err(error) if error.kind() != ErrorKind::Unavailable => return self.signal.lose(error),
                // Reads go on while no admin API answers.
                Err(_) => {}
            }
            tokio::time::sleep(LOOK_AT_MOST_EVERY).await;
        }
    }
}
