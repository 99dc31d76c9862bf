//! The nodes of a cluster as one lookup found them, and the way to each.

use super::{agent, mapped::Mapped, paths::Paths, signal::Signal};
use crate::{Client, ConsumerOptions, Error, ErrorKind};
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
    pub client: Client,
    pub access: Arc<Access>,
    pub placement: Placement,
    pub digest: u64,
    pub paths: Paths,
    pub signal: Arc<Signal>,
    doubt: Notify,
    /// Set when it ends with no failure: the cluster to go on in.
    pub successor: OnceLock<Client>,
}

impl View {
    pub async fn open(client: Client, access: Arc<Access>, options: &ConsumerOptions) -> Result<Self, Error> {
        let (signal, placement) = (
            Arc::new(Signal::new(access.stream.shards)),
            tailcast_api::placement(&access.nodes, access.replicas),
        );
        let paths = Paths::open(&client, &access, options, &signal).await?;
        let (digest, doubt, successor) = (placement.digest(), Notify::new(), OnceLock::new());
        Ok(Self { client, access, placement, digest, paths, signal, doubt, successor })
    }

    pub fn key(&self, shard: ShardId) -> ShardKey {
        ShardKey { stream: self.access.stream.id, shard }
    }

    /// The mapping that has every head: an agent's, or that of a node that is a cluster by itself.
    pub fn sole_mapping(&self) -> Option<&Mapped> {
        match &self.paths.agent {
            Some(agent) => Some(&agent.mapped),
            None => self.paths.nodes[0].mapped.as_ref().filter(|_| !self.access.is_shared),
        }
    }

    /// Has the cluster looked up again soon.
    pub fn doubt(&self) {
        self.doubt.notify_one();
    }

    /// An agent follows the cluster for us.
    pub fn agrees_with(&self, access: &Access) -> bool {
        self.paths.agent.is_some()
            || (&self.access.nodes, &self.access.owners) == (&access.nodes, &access.owners)
    }

    /// Without `elsewhere`, consumers attach to the same cluster anew.
    pub fn supersede(&self, elsewhere: Option<Client>) {
        self.successor.get_or_init(|| elsewhere.unwrap_or_else(|| self.client.clone()));
        self.signal.lose(Error::unavailable("the cluster has changed"));
    }

    /// Ends the view once an agent can take over.
    pub async fn await_agent(self: Arc<Self>, socket: Option<Arc<Path>>) {
        agent::arrival(socket.as_deref(), &self.access, &self.paths.pass).await;
        self.supersede(None);
    }

    /// Renews the ticket, and ends the view once the cluster differs from it.
    pub async fn follow_cluster(self: Arc<Self>) {
        loop {
            let _ = timeout(LOOK_EVERY, self.doubt.notified()).await;
            match self.client.look_up_again(&self.access.stream).await {
                Ok(access) if !self.agrees_with(&access) => return self.supersede(None),
                Ok(access) => self.paths.pass.renew(&access),
                Err(error) if error.kind() != ErrorKind::Unavailable => return self.signal.lose(error),
                // Reads go on while no admin API answers.
                Err(_) => {}
            }
            tokio::time::sleep(LOOK_AT_MOST_EVERY).await;
        }
    }
}
