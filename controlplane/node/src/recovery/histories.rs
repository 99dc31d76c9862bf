//! Which history of each shard this node and its cluster have.

use crate::{catalog::Catalog, lock::lock, loops::Loops, membership::Membership};
use anyhow::{Context, Result};
use futures_util::future::join_all;
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, Weak},
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, StreamHistory};
use tailcast_engine::{Command, ShardState};
use tailcast_proto::StreamId;
use tailcast_schedule::recovery::{merge_histories, own_history};
use tokio::time::timeout;

const NODE_TIMEOUT: Duration = Duration::from_secs(1);

/// The last look at a stream, and when that began.
type Look = tokio::sync::Mutex<Option<(Instant, StreamHistory)>>;

pub struct Histories {
    catalog: Arc<Catalog>,
    loops: Arc<Loops>,
    membership: Arc<Membership>,
    admin: AdminClient,
    /// Of the streams that someone is asking about.
    looks: Mutex<BTreeMap<StreamId, Weak<Look>>>,
}

impl Histories {
    pub fn new(
        catalog: Arc<Catalog>,
        loops: Arc<Loops>,
        membership: Arc<Membership>,
        admin: AdminClient,
    ) -> Self {
        Self { catalog, loops, membership, admin, looks: Mutex::default() }
    }

    /// This node's shards of those of the streams that the cluster holds.
    pub async fn on_node(&self, ids: &[StreamId]) -> Result<BTreeMap<StreamId, StreamHistory>> {
        let streams: Arc<[StreamId]> = ids.into();
        let asking = self.loops.ask_all(|_, reply| Command::States { streams: Some(streams.clone()), reply });
        let mut states = BTreeMap::<StreamId, Vec<ShardState>>::new();
        for state in asking.await?.into_iter().flatten() {
            states.entry(state.key.stream).or_default().push(state);
        }
        let view = self.membership.view();
        let held = ids
            .iter()
            .filter_map(|id| self.catalog.get(*id))
            .filter(|it| it.is_held_by(self.catalog.cluster()));
        Ok(held
            .map(|it| (it.id, own_history(&it, &view, states.get(&it.id).into_iter().flatten())))
            .collect())
    }

    /// The same, with the shards of every node that answers in time.
    pub async fn in_cluster(&self, ids: &[StreamId]) -> Result<BTreeMap<StreamId, StreamHistory>> {
        let view = self.membership.view();
        let mut asking = Vec::new();
        for node in view.others().filter(|node| node.has_epochs && !ids.is_empty()) {
            let admin = self.admin.at(node.server);
            asking.push(async move { timeout(NODE_TIMEOUT, admin.own_histories(ids)).await.ok()?.ok() });
        }
        let (theirs, own) = tokio::join!(join_all(asking), self.on_node(ids));
        let mut all = own?;
        for history in theirs.into_iter().flatten().flatten() {
            if let Some(known) = all.get_mut(&history.id) {
                merge_histories(known, history);
            }
        }
        Ok(all)
    }

    /// Every consumer may ask at once, so those that wait together share a look that began after they had all asked.
    pub async fn of_stream(&self, id: StreamId) -> Result<StreamHistory> {
        let asked_at = Instant::now();
        let look = self.look_at(id);
        let mut last = look.lock().await;
        if let Some((_, history)) = last.as_ref().filter(|(began, _)| *began >= asked_at) {
            return Ok(history.clone());
        }
        let began = Instant::now();
        let history =
            self.in_cluster(&[id]).await?.remove(&id).context("the cluster no longer holds the stream")?;
        *last = Some((began, history.clone()));
        Ok(history)
    }

    fn look_at(&self, id: StreamId) -> Arc<Look> {
        let mut looks = lock(&self.looks);
        looks.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            looks.retain(|_, look| look.strong_count() > 0);
            let look = Arc::default();
            looks.insert(id, Arc::downgrade(&look));
            look
        })
    }
}
