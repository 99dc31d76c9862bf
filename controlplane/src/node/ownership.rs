//! Takes the shards that the view gives this node, and lets go of the others.

use super::{Node, served::rollover, view::View};
use anyhow::{Result, ensure};
use futures_util::{StreamExt, stream};
use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};
use tailcast_api::Definition;
use tailcast_engine::{Command, Ownership};
use tailcast_proto::{Offset, ShardId, ShardKey, placement::loop_of};
use tailcast_store::{Lease, Origin, recover};
use tokio::task::spawn_blocking;

/// The least time between two takings of a stream's shards, which slows two nodes that each claim one.
const RETAKE_AFTER: Duration = Duration::from_secs(1);
/// The most that a new owner puts back into the cache, of what its predecessor had not.
const MAX_WARM_BYTES: usize = 32 << 20;
const PARALLEL_RECOVERIES: usize = 8;

#[derive(Clone, Default)]
struct Holding {
    is_mine: bool,
    tenure: Weak<()>,
    lease: Option<Lease>,
}

/// This node's hold on a stream's shards.
pub struct Holdings {
    shards: Vec<Holding>,
    /// The view that `is_mine` follows.
    view: Weak<View>,
    take_at: Instant,
}

impl Holdings {
    pub fn new(shards: u32) -> Self {
        Self { shards: vec![Holding::default(); shards as usize], view: Weak::new(), take_at: Instant::now() }
    }

    fn chosen(&self, chosen: impl Fn(bool, bool) -> bool) -> Vec<ShardId> {
        let shards = (0..).map(ShardId).zip(&self.shards);
        shards
            .filter(|(_, holding)| chosen(holding.is_mine, holding.tenure.strong_count() > 0))
            .map(|(shard, _)| shard)
            .collect()
    }
}

impl Node {
    /// Returns whether it took any shard. The caller holds `changing`.
    pub async fn settle_shards(&self, stream: &Definition) -> Result<bool> {
        let Some((to_release, to_take)) = self.plan(stream) else { return Ok(false) };
        for shard in to_release {
            self.release(ShardKey { stream: stream.id, shard }).await;
        }
        if to_take.is_empty() {
            return Ok(false);
        }
        let cached = self.cached_lengths(stream).await;
        let takings = stream::iter(to_take).map(|shard| self.take(stream, shard, cached[shard.index()]));
        let results: Vec<Result<()>> = takings.buffer_unordered(PARALLEL_RECOVERIES).collect().await;
        self.loops.ask_all(|_, reply| Command::Flush(reply)).await?;
        self.point_upstream(stream.id).await;
        results.into_iter().collect::<Result<()>>().map(|()| true)
    }

    /// The shards to let go of and to take.
    fn plan(&self, stream: &Definition) -> Option<(Vec<ShardId>, Vec<ShardId>)> {
        let (mut state, now) = (self.state(), Instant::now());
        let view = Some(state.view.clone()).filter(|_| state.has_joined)?;
        let holdings = &mut state.served.get_mut(&stream.id)?.holdings;
        if !std::mem::replace(&mut holdings.view, Arc::downgrade(&view)).ptr_eq(&holdings.view) {
            for (holding, owner) in holdings.shards.iter_mut().zip(self.owners(&view, stream)) {
                holding.is_mine = owner.is_some_and(|owner| Some(owner.node) == view.me);
            }
            holdings.take_at = now;
        }
        let to_take = holdings.chosen(|is_mine, is_held| is_mine && !is_held && now >= holdings.take_at);
        if !to_take.is_empty() {
            holdings.take_at = now + RETAKE_AFTER;
        }
        Some((holdings.chosen(|is_mine, is_held| is_held && !is_mine), to_take))
    }

    async fn release(&self, key: ShardKey) {
        self.loops.send(loop_of(key, self.loops.count()), Command::Release(key)).await;
    }

    async fn take(&self, stream: &Definition, shard: ShardId, cached: Option<Offset>) -> Result<()> {
        let (key, is_source) = (ShardKey { stream: stream.id, shard }, stream.source == self.config.cluster);
        let (path, is_shared) =
            (self.storage.stream(stream).join(shard.0.to_string()), self.storage.is_shared);
        let holder = format!("{}-{:x}", self.config.node, getrandom::u64()?);
        let recovering = move || {
            ensure!(path.is_dir(), "{} is missing; restore it, or delete the stream", path.display());
            let origin = match (is_source, is_shared) {
                (true, true) => Origin::Leased(&holder),
                (true, false) => Origin::Source,
                (false, _) => Origin::Copy,
            };
            Ok(recover(&path, key, origin, cached.unwrap_or(Offset::MAX), MAX_WARM_BYTES)?)
        };
        let (recovered, tenure) = (spawn_blocking(recovering).await??, Arc::new(()));
        if let Some(served) = self.state().served.get_mut(&stream.id) {
            let holding = &mut served.holdings.shards[shard.index()];
            (holding.tenure, holding.lease) = (Arc::downgrade(&tenure), recovered.log.lease().cloned());
        }
        let (published, rollover) = (cached.unwrap_or(Offset::MAX), is_source.then(|| rollover(stream)));
        let ownership = Ownership { key, recovered, published, rollover, tenure };
        self.loops.send(loop_of(key, self.loops.count()), Command::Own(Box::new(ownership))).await;
        Ok(())
    }

    /// How far the cluster's cache has each shard, by the heads of the nodes that answer.
    async fn cached_lengths(&self, stream: &Definition) -> Vec<Option<Offset>> {
        let mut lengths = vec![None; stream.shards as usize];
        for part in self.all_parts().await.iter().filter(|part| part.id == stream.id) {
            lengths
                .iter_mut()
                .zip(&part.cached)
                .for_each(|(length, cached)| *length = cached.map(Offset).max(*length));
        }
        lengths
    }

    /// Lets go of idle shards whose lease another node has taken. A busy one finds out with its next append.
    pub async fn check_leases(&self) {
        let mut leases = Vec::new();
        for (stream, served) in &self.state().served {
            let held = (0..)
                .map(ShardId)
                .zip(&served.holdings.shards)
                .filter(|(_, holding)| holding.tenure.strong_count() > 0);
            leases.extend(held.filter_map(|(shard, holding)| {
                Some((ShardKey { stream: *stream, shard }, holding.lease.clone()?))
            }));
        }
        let lost = spawn_blocking(move || {
            leases.into_iter().filter(|(_, lease)| !lease.is_held()).collect::<Vec<_>>()
        });
        for (key, _) in lost.await.unwrap_or_default() {
            self.release(key).await;
        }
    }
}
