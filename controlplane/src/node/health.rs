//! How current a shard, a stream and the clusters of its tree are.

use super::Node;
use futures_util::future::join_all;
use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};
use tailcast_api::{Caller, Condition, Definition, Health, StreamStatus, TreeStatus};
use tailcast_engine::{STALE, ShardReport};
use tailcast_proto::{Name, StreamId};
use tokio::{sync::Mutex, time::timeout};

/// Every consumer may ask at once, so one look at the cluster's nodes serves for this long.
const RECENT: Duration = Duration::from_millis(100);
const TREE_WAIT: Duration = Duration::from_millis(3500);
/// What each hop keeps of the wait for its own answer.
const HOP_WAIT: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Recent(Mutex<(Option<Instant>, BTreeMap<StreamId, Health>)>);

pub fn of_shard(report: &ShardReport) -> Health {
    let is_recent = |age: Option<Duration>| age.is_some_and(|age| age <= STALE);
    let state = match report {
        _ if !is_recent(report.silence) => Condition::CutOff,
        _ if !is_recent(report.staleness) => Condition::Behind,
        ShardReport { history_bytes: 1.., .. } => Condition::CatchingUp,
        _ if is_recent(report.idle_for) => Condition::Live,
        _ => Condition::Idle,
    };
    let staleness_ms = report.staleness.map(|staleness| staleness.as_micros().div_ceil(1000) as u64);
    Health {
        state,
        staleness_ms,
        lag_bytes: report.lag_bytes as u64,
        history_bytes: report.history_bytes as u64,
    }
}

pub fn of_stream(stream: &StreamStatus) -> Health {
    let is_whole = stream.shard_status.len() >= stream.definition.shards as usize;
    let shards =
        stream.shard_status.iter().map(|shard| shard.health).chain((!is_whole).then_some(Health::UNKNOWN));
    shards.reduce(Health::and).unwrap_or(Health::UNKNOWN)
}

pub fn problem(health: &Health) -> Option<String> {
    match health.state {
        Condition::CutOff => Some("no heartbeat comes from the source; see `tailcast tree`".into()),
        Condition::Behind => Some(format!("it is {} bytes behind the source", health.lag_bytes)),
        _ => None,
    }
}

impl Node {
    pub async fn health(&self, stream: StreamId) -> Health {
        let (looked_at, streams) = &mut *self.health.0.lock().await;
        if looked_at.is_none_or(|at| at.elapsed() > RECENT) {
            let all = self.all_streams().await;
            *streams = all.iter().filter_map(|stream| Some((stream.definition.id, stream.health?))).collect();
            *looked_at = Some(Instant::now());
        }
        streams.get(&stream).copied().unwrap_or(Health::UNKNOWN)
    }

    pub async fn tree(&self, stream: Definition) -> TreeStatus {
        let health = self.branch(&stream, stream.version, &self.config.cluster, TREE_WAIT).await;
        let Definition { name, version, source, to, tree, .. } = stream;
        TreeStatus { stream: name, version, source, to, tree, health }
    }

    /// Nodes that are known to be live come first.
    fn caller_of(&self, cluster: &Name) -> Option<Caller> {
        let state = self.state();
        let live = state.neighbours.get(cluster).into_iter().flat_map(|neighbour| &neighbour.nodes);
        let live = live.filter_map(|node| Some(node.admin_address()?.to_string()));
        let servers: Vec<String> =
            live.chain(state.routes.topology.clusters.get(cluster)?.iter().cloned()).collect();
        self.caller.to(&servers.join(",")).ok()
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
        let (here, wait) = (&self.config.cluster, wait.min(TREE_WAIT).saturating_sub(HOP_WAIT));
        let is_held = stream.is_held_by(here);
        let source = (!is_held).then_some(&stream.source);
        let next = stream.tree.children(here).chain(stream.tree.parents.get(here)).chain(source);
        let next = next.filter(|next| *next != from && version == stream.version && !wait.is_zero());
        let callers = next.filter_map(|next| self.caller_of(next));
        let asking = callers
            .map(|caller| async move { timeout(wait, caller.branch(stream, here, wait)).await.ok()?.ok() });
        let (theirs, own) = tokio::join!(join_all(asking), self.health(stream.id));
        theirs.into_iter().flatten().flatten().chain(is_held.then(|| (here.clone(), own))).collect()
    }
}
