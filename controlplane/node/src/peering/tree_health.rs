//! How current each cluster of a stream's tree is.

use crate::{monitoring::StreamMonitor, routing::Routing};
use futures_util::future::join_all;
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tailcast_api::{AdminClient, Definition, Health, TreeStatus};
use tailcast_proto::Name;
use tokio::time::timeout;

const TREE_WAIT: Duration = Duration::from_millis(3500);
/// What each hop keeps of the wait for its own answer.
const HOP_WAIT: Duration = Duration::from_millis(250);

pub struct TreeHealth {
    cluster: Name,
    routing: Arc<Routing>,
    streams: Arc<StreamMonitor>,
    admin: AdminClient,
}

impl TreeHealth {
    pub fn new(
        cluster: Name,
        routing: Arc<Routing>,
        streams: Arc<StreamMonitor>,
        admin: AdminClient,
    ) -> Self {
        Self { cluster, routing, streams, admin }
    }

    pub async fn tree(&self, stream: Definition) -> TreeStatus {
        let health = self.branch(&stream, stream.version, &self.cluster, TREE_WAIT).await;
        let Definition { name, version, source, to, tree, .. } = stream;
        TreeStatus { stream: name, version, source, to, tree, health }
    }

    /// Asks along the tree, whose links are known to work, and away from cluster `from`. A cluster that has another
    /// `version` answers for itself alone.
    pub async fn branch(
        &self,
        stream: &Definition,
        version: u64,
        from: &Name,
        wait: Duration,
    ) -> BTreeMap<Name, Health> {
        let here = &self.cluster;
        let wait = wait.min(TREE_WAIT).saturating_sub(HOP_WAIT);
        let is_held = stream.is_held_by(here);
        let source = (!is_held).then_some(&stream.source);
        let next = stream.tree.children(here).chain(stream.tree.parents.get(here)).chain(source);
        let next = next.filter(|next| *next != from && version == stream.version && !wait.is_zero());
        let clusters =
            next.filter_map(|next| self.admin.to_cluster(next, &self.routing.servers_of(next)?).ok());
        let asking = clusters
            .map(|admin| async move { timeout(wait, admin.branch(stream, here, wait)).await.ok()?.ok() });
        let (theirs, own) = tokio::join!(join_all(asking), self.streams.health(stream.id));
        theirs.into_iter().flatten().flatten().chain(is_held.then(|| (here.clone(), own))).collect()
    }
}
