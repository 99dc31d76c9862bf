//! The nodes of a cluster as one lookup found them, and the way to each.

use super::{mapped::Mapped, rma::Rma, signal::Signal};
use crate::{Client, Error, ErrorKind, Via};
use futures_util::future::{OptionFuture, join_all};
use std::{
    sync::{Arc, Mutex, OnceLock, PoisonError},
    time::{Duration, Instant},
};
use tailcast_api::Access;
use tailcast_proto::{ShardId, ShardKey, placement::Placement};
use tokio::{sync::Notify, time::timeout};

/// How long a node that was slow to answer is asked last.
const SUSPICION: Duration = Duration::from_secs(1);
/// The cluster is looked up again this often, and sooner when something suggests that it has changed.
const LOOK_EVERY: Duration = Duration::from_secs(10);
const LOOK_AT_MOST_EVERY: Duration = Duration::from_millis(100);

pub(super) struct Node {
    pub mapped: Option<Mapped>,
    /// Absent only for a sole node that is mapped.
    pub rma: Option<Rma>,
    slow_at: Mutex<Option<Instant>>,
}

pub(super) struct View {
    pub client: Client,
    pub access: Access,
    pub placement: Placement,
    pub digest: u64,
    /// By member.
    pub nodes: Vec<Node>,
    pub signal: Arc<Signal>,
    doubt: Notify,
    /// Set when it ends with no failure: the cluster to go on in.
    pub successor: OnceLock<Client>,
}

impl View {
    pub async fn open(client: Client, access: Access, via: Via) -> Result<Self, Error> {
        let (signal, placement) = (
            Arc::new(Signal::new(access.stream.shards)),
            tailcast_api::placement(&access.nodes, access.replicas),
        );
        let map = |node| {
            OptionFuture::from((via != Via::Network).then(|| Mapped::open(&access.stream, node, &signal)))
        };
        let mappings = join_all(access.nodes.iter().map(map)).await;
        if let (Via::SharedMemory, Some(Some(Err(error)))) = (via, mappings.first())
            && mappings.iter().flatten().all(Result::is_err)
        {
            return Err(error.clone());
        }
        let mut nodes = Vec::new();
        for (node, mapped) in access.nodes.iter().zip(mappings) {
            let mapped = mapped.and_then(Result::ok);
            // Any loop serves any shard, so consumers spread over all of them.
            let address = fastrand::choice(&node.loops).filter(|_| access.is_shared || mapped.is_none());
            let connect = |address: &_| {
                Rma::connect(*address)
                    .map_err(|error| Error::unavailable(format!("cannot reach {address}: {error}")))
            };
            nodes.push(Node { mapped, rma: address.map(connect).transpose()?, slow_at: Mutex::default() });
        }
        let (digest, doubt, successor) = (placement.digest(), Notify::new(), OnceLock::new());
        Ok(Self { client, access, placement, digest, nodes, signal, doubt, successor })
    }

    pub fn key(&self, shard: ShardId) -> ShardKey {
        ShardKey { stream: self.access.stream.id, shard }
    }

    /// The mapping of a node that is a cluster by itself, and so has every head.
    pub fn sole_mapping(&self) -> Option<&Mapped> {
        self.nodes[0].mapped.as_ref().filter(|_| !self.access.is_shared)
    }

    /// Notes that a node did not answer in time.
    pub fn suspect(&self, member: usize) {
        *self.nodes[member].slow_at.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
    }

    pub fn is_suspect(&self, member: usize) -> bool {
        self.nodes[member]
            .slow_at
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .is_some_and(|at| at.elapsed() < SUSPICION)
    }

    /// Has the cluster looked up again soon.
    pub fn doubt(&self) {
        self.doubt.notify_one();
    }

    pub fn agrees_with(&self, access: &Access) -> bool {
        (&self.access.nodes, &self.access.owners) == (&access.nodes, &access.owners)
    }

    /// Without `elsewhere`, consumers attach to the same cluster anew.
    pub fn supersede(&self, elsewhere: Option<Client>) {
        self.successor.get_or_init(|| elsewhere.unwrap_or_else(|| self.client.clone()));
        self.signal.lose(Error::unavailable("the cluster has changed"));
    }

    /// Ends the view once the cluster differs from it.
    pub async fn follow_cluster(self: Arc<Self>) {
        loop {
            let _ = timeout(LOOK_EVERY, self.doubt.notified()).await;
            match self.client.look_up_again(&self.access.stream).await {
                Ok(access) if !self.agrees_with(&access) => return self.supersede(None),
                Err(error) if error.kind() != ErrorKind::Unavailable => return self.signal.lose(error),
                // Reads go on while no admin API answers.
                _ => tokio::time::sleep(LOOK_AT_MOST_EVERY).await,
            }
        }
    }
}
