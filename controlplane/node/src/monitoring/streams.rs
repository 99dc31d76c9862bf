//! The status and the health of streams.

use crate::{
    catalog::Catalog,
    placement::Inventory,
    served::{ServedStream, ServedStreams},
};
use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Condition, Definition, Health, Part, Recovery, ShardStatus, StreamStatus};
use tailcast_engine::Report;
use tailcast_proto::StreamId;
use tokio::sync::Mutex;

/// Every consumer may ask at once, so one look at the cluster's nodes serves for this long.
const RECENT: Duration = Duration::from_millis(100);

/// The last look at a stream's health, and when that was.
type Look = Arc<Mutex<Option<(Instant, Health)>>>;

fn health_of(stream: &StreamStatus) -> Health {
    let is_whole = stream.shard_status.len() >= stream.definition.shards as usize;
    let shards =
        stream.shard_status.iter().map(|shard| shard.health).chain((!is_whole).then_some(Health::UNKNOWN));
    shards.reduce(Health::and).unwrap_or(Health::UNKNOWN)
}

fn describe(recovery: &Recovery) -> String {
    let force = "run `tailcast stream promote NAME --force` in this cluster";
    match &recovery.required {
        Some(former) => {
            format!("appends wait until cluster {former} has handed all records over; if it is lost, {force}")
        }
        None if recovery.floors.is_empty() => {
            "appends wait while the records are gathered from the other clusters".into()
        }
        None => format!(
            "files of it are gone, and appends wait until a copy has given their records back; to go on without \
             those that no reachable copy has, {force}"
        ),
    }
}

pub struct StreamMonitor {
    catalog: Arc<Catalog>,
    served: Arc<ServedStreams>,
    inventory: Arc<Inventory>,
    recent: std::sync::Mutex<BTreeMap<StreamId, Look>>,
}

impl StreamMonitor {
    pub fn new(catalog: Arc<Catalog>, served: Arc<ServedStreams>, inventory: Arc<Inventory>) -> Self {
        Self { catalog, served, inventory, recent: Default::default() }
    }

    pub async fn health(&self, stream: StreamId) -> Health {
        let look = {
            let mut recent = crate::lock::lock(&self.recent);
            if recent.len() > 2 * self.served.count() {
                recent.clear();
            }
            recent.entry(stream).or_default().clone()
        };
        let mut last = look.lock().await;
        if let Some((_, health)) = last.filter(|(at, _)| at.elapsed() <= RECENT) {
            return health;
        }
        let health = self.look(Some(stream)).await.pop().and_then(|stream| stream.health);
        last.insert((Instant::now(), health.unwrap_or(Health::UNKNOWN))).1
    }

    /// With the shards of all nodes, and what has been set aside.
    pub async fn one(&self, id: StreamId) -> Option<StreamStatus> {
        let stream = self.look(Some(id)).await.pop()?;
        Some(StreamStatus { set_aside: self.served.set_aside(&stream.definition).await, ..stream })
    }

    /// Every live stream that the cluster knows, by name, with this node's shards only.
    pub(super) fn on_node(&self, reports: &[Report]) -> Vec<StreamStatus> {
        self.combine(
            self.catalog.live(),
            self.inventory.own_parts(None, reports.iter().flat_map(|report| &report.shards)),
        )
    }

    /// Every live stream that the cluster knows, by name, with the shards of all nodes.
    pub async fn in_cluster(&self) -> Vec<StreamStatus> {
        self.look(None).await
    }

    async fn look(&self, only: Option<StreamId>) -> Vec<StreamStatus> {
        let parts = self.inventory.all_parts(only).await;
        let chosen = match only {
            Some(id) => Vec::from_iter(self.catalog.get(id).filter(|stream| !stream.deleted).map(Arc::new)),
            None => self.catalog.live(),
        };
        let mut streams = self.combine(chosen, parts);
        for stream in streams.iter_mut().filter(|stream| stream.definition.is_held_by(self.catalog.cluster()))
        {
            stream.health = Some(health_of(stream));
            let unowned = stream.definition.shards as usize
                - stream.shard_status.len().min(stream.definition.shards as usize);
            stream.problem = stream
                .problem
                .take()
                .or((unowned > 0).then(|| format!("{unowned} shards have no owner that answers")));
        }
        streams
    }

    fn combine(&self, chosen: Vec<Arc<Definition>>, parts: Vec<Part>) -> Vec<StreamStatus> {
        let mut shards: BTreeMap<StreamId, Vec<ShardStatus>> = BTreeMap::new();
        parts.into_iter().for_each(|part| shards.entry(part.id).or_default().extend(part.owned));
        let mut streams = Vec::new();
        for stream in chosen {
            let mut shard_status = shards.remove(&stream.id).unwrap_or_default();
            // While a shard moves, two nodes may report it.
            shard_status
                .sort_by_key(|shard| (shard.shard, shard.health.state, std::cmp::Reverse(shard.bytes)));
            shard_status.dedup_by_key(|shard| shard.shard);
            let with_name = |problem: &str| {
                problem
                    .replace(" NAME ", &format!(" {} ", stream.name))
                    .replace(" NAME`", &format!(" {}`", stream.name))
            };
            for problem in shard_status.iter_mut().filter_map(|shard| shard.problem.as_mut()) {
                *problem = with_name(problem);
            }
            let of_shard =
                |shard: &ShardStatus| Some(format!("shard {}: {}", shard.shard, shard.problem.as_ref()?));
            let diverged = shard_status.iter().find(|shard| shard.health.state == Condition::Diverged);
            let problems = [
                self.served.problem(stream.id),
                stream.local.recovery.as_ref().map(|recovery| with_name(&describe(recovery))),
                diverged.and_then(of_shard),
                stream.tree.problems.first().cloned(),
                self.served.notice(stream.id),
                shard_status.iter().find_map(of_shard),
            ];
            streams.push(StreamStatus {
                definition: Definition::clone(&stream),
                cache_quota_bytes: self.served.with(stream.id, ServedStream::quota).unwrap_or(0),
                problem: problems.into_iter().flatten().next(),
                set_aside: Vec::new(),
                shard_status,
                health: None,
            });
        }
        streams.sort_by(|a, b| {
            (&a.definition.name, a.definition.is_companion)
                .cmp(&(&b.definition.name, b.definition.is_companion))
        });
        streams
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Bench, stream};
    use tailcast_api::Condition;

    #[tokio::test]
    async fn a_stream_whose_shard_has_no_owner_is_cut_off_and_says_so() {
        let bench = Bench::sole();
        bench.catalog.insert(stream(1, "a"));
        let monitor =
            StreamMonitor::new(bench.catalog.clone(), bench.served.clone(), bench.inventory.clone());
        assert_eq!(monitor.health(StreamId(1)).await.state, Condition::CutOff);
        assert_eq!(
            monitor.in_cluster().await[0].problem.as_deref(),
            Some("1 shards have no owner that answers")
        );
    }
}
