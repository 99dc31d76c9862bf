//! Asking a cluster which history of each shard it has.

use crate::{Error, ErrorKind, cluster::Cluster, sharing::Coalesced};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use tailcast_api::{Access, Boxed, NodeAccess, ShardHistory, StreamHistory};
use tailcast_proto::{Epoch, Epochs, Offset, Sequence, ShardId};

/// A cluster with a node of an earlier release does not say what it has.
pub(crate) fn are_told(access: &Access) -> bool {
    access.nodes.iter().all(|node| node.has_epochs)
}

fn runs_in(node: &NodeAccess, nodes: &[NodeAccess]) -> bool {
    nodes.iter().any(|other| other.instance == node.instance)
}

/// Whether the cluster has run on from one look-up to the other, and so has all that it had acknowledged.
pub(crate) fn has_run_on(earlier: &Access, later: &Access) -> bool {
    earlier.incarnation == later.incarnation && earlier.nodes.iter().any(|node| runs_in(node, &later.nodes))
}

/// Whether every node has run on, so that no byte that any of them served can have been replaced.
pub(crate) fn has_kept_cache(earlier: &Access, later: &Access) -> bool {
    earlier.incarnation == later.incarnation && earlier.nodes.iter().all(|node| runs_in(node, &later.nodes))
}

/// The epoch of the record before `sequence`, if that is listed.
pub(crate) fn epoch_before(epochs: &Epochs, sequence: Sequence) -> Option<&Epoch> {
    epochs.as_slice().iter().rfind(|epoch| epoch.start.sequence < sequence)
}

pub(crate) struct Held {
    pub history: ShardHistory,
    /// The cluster is the source, and may still get records back from others or give some up.
    pub is_recovering: bool,
}

/// The histories behind one look-up. They can only grow, so one answer serves all who need no more than it covers.
pub(crate) struct Histories {
    cluster: Cluster,
    access: Arc<Access>,
    latest: Mutex<Option<Arc<StreamHistory>>>,
    asking: Coalesced<Result<Arc<StreamHistory>, Error>>,
}

impl Histories {
    pub fn new(cluster: Cluster, access: Arc<Access>) -> Self {
        Self { cluster, access, latest: Mutex::default(), asking: Coalesced::default() }
    }

    fn latest(&self) -> MutexGuard<'_, Option<Arc<StreamHistory>>> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The shard's history up to `end` at least, or else as it is now. `None` if the cluster does not tell.
    ///
    /// It fails once the look-up is out of date, and with a busy error while the shard has no owner.
    pub fn held(&self, shard: ShardId, end: Offset) -> Boxed<'_, Result<Option<Held>, Error>> {
        Box::pin(async move {
            if !are_told(&self.access) {
                return Ok(None);
            }
            let pick = |all: &StreamHistory| {
                Some(Held {
                    history: all.shards.get(shard.index())?.clone()?,
                    is_recovering: all.is_recovering,
                })
            };
            let known = self.latest().as_deref().and_then(pick);
            if let Some(known) = known.filter(|known| known.history.end >= end && !known.is_recovering) {
                return Ok(Some(known));
            }
            let all = self.asking.ask(|| self.ask()).await?;
            let unowned = || format!("shard {} has no owner at present; see `tailcast status`", shard.0);
            pick(&all).map(Some).ok_or_else(|| Error::busy(unowned()))
        })
    }

    /// The same, for one who does not mind a recovery.
    pub async fn of(&self, shard: ShardId, end: Offset) -> Result<Option<ShardHistory>, Error> {
        Ok(self.held(shard, end).await?.map(|held| held.history))
    }

    async fn ask(&self) -> Result<Arc<StreamHistory>, Error> {
        let access = &self.access;
        let all = self.cluster.admin.history_of(&access.stream).await.map_err(Error::from_api);
        // Only a new look-up can tell what has become of the stream.
        let all = all.map_err(|error| match error.kind() {
            ErrorKind::Denied => error,
            _ => Error::unavailable(error),
        })?;
        if all.incarnation != access.incarnation || !access.nodes.iter().any(|node| runs_in(node, &all.nodes))
        {
            return Err(Error::unavailable("the cluster has opened the stream anew"));
        }
        Ok(self.latest().insert(all.into()).clone())
    }
}
