//! What this node and the others of its cluster have of each stream.

use super::{held::HeldShards, schedule::ScheduleStore, shard_status::shard_status};
use crate::{loops::Loops, served::ServedStreams};
use futures_util::future::join_all;
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tailcast_api::{AdminClient, Part, ShardStatus};
use tailcast_engine::ShardReport;
use tailcast_proto::{Name, StreamId};
use tokio::time::timeout;

const PART_TIMEOUT: Duration = Duration::from_millis(700);

pub struct Inventory {
    node: Name,
    loops: Arc<Loops>,
    served: Arc<ServedStreams>,
    held: Arc<HeldShards>,
    schedule: Arc<ScheduleStore>,
    admin: AdminClient,
}

impl Inventory {
    pub fn new(
        node: Name,
        loops: Arc<Loops>,
        served: Arc<ServedStreams>,
        held: Arc<HeldShards>,
        schedule: Arc<ScheduleStore>,
        admin: AdminClient,
    ) -> Self {
        Self { node, loops, served, held, schedule, admin }
    }

    /// This node's part of one stream, or of each that it serves.
    pub fn own_parts<'a>(
        &self,
        only: Option<StreamId>,
        shards: impl IntoIterator<Item = &'a ShardReport>,
    ) -> Vec<Part> {
        let mut owned: BTreeMap<StreamId, Vec<ShardStatus>> = BTreeMap::new();
        for report in shards.into_iter().filter(|shard| !shard.is_tail_relay) {
            owned.entry(report.key.stream).or_default().push(shard_status(report, &self.node));
        }
        let owners = self.schedule.owners();
        let parts = self.served.caches(only).into_iter().filter_map(|(id, cache)| {
            self.held
                .with(id, |holdings| holdings.part(&owners, &cache, owned.remove(&id).unwrap_or_default()))
        });
        parts.collect()
    }

    /// The parts of every node that answers in time.
    pub async fn all_parts(&self, only: Option<StreamId>) -> Vec<Part> {
        let owners = self.schedule.owners();
        let asking = owners.view().others().map(|node| async {
            timeout(PART_TIMEOUT, self.admin.at(node.server).parts(only)).await.ok()?.ok()
        });
        let (theirs, shards) = tokio::join!(join_all(asking), self.loops.shards(only));
        theirs
            .into_iter()
            .flatten()
            .flatten()
            .chain(self.own_parts(only, &shards.unwrap_or_default()))
            .collect()
    }
}
