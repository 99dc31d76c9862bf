//! Carries out the actions that [`tailcast_schedule::Holdings::reconcile`] asks for.

use super::{held::HeldShards, inventory::Inventory, schedule::ScheduleStore};
use crate::{
    loops::Loops,
    routing::Routing,
    storage::{Storage, Urgency},
};
use anyhow::Result;
use futures_util::{StreamExt, stream};
use std::{io, sync::Arc, time::Instant};
use tailcast_api::{Definition, Part};
use tailcast_config::Config;
use tailcast_engine::Command;
use tailcast_proto::{ShardKey, StreamId, placement::loop_of};
use tailcast_schedule::{Action, Holdings, Shards, Situation, Takeover, Work, recovery};
use tailcast_store::Kernel;
use tokio::task::spawn_blocking;

const PARALLEL_RECOVERIES: usize = 8;

/// The reconciler owns it, and makes one call at a time for each stream.
pub struct Placer {
    config: Arc<Config>,
    storage: Arc<Storage>,
    loops: Arc<Loops>,
    routing: Arc<Routing>,
    schedule: Arc<ScheduleStore>,
    held: Arc<HeldShards>,
    inventory: Arc<Inventory>,
}

impl Placer {
    pub fn new(
        config: Arc<Config>,
        storage: Arc<Storage>,
        loops: Arc<Loops>,
        routing: Arc<Routing>,
        schedule: Arc<ScheduleStore>,
        held: Arc<HeldShards>,
        inventory: Arc<Inventory>,
    ) -> Self {
        Self { config, storage, loops, routing, schedule, held, inventory }
    }

    /// Begins to place the shards of a stream that has been opened.
    pub fn add(&self, stream: &Definition) {
        self.held.insert(Shards::of(stream, &self.config.cluster));
    }

    pub fn remove(&self, stream: StreamId) {
        self.held.remove(stream);
    }

    /// Call it when the stream's definition has changed.
    pub fn forget_plan(&self, stream: StreamId) {
        self.held.with(stream, Holdings::forget_plan);
    }

    /// The shards whose lease another node has taken. A busy one also finds out with its next append.
    pub async fn lost_leases(&self) -> Vec<ShardKey> {
        let leases = self.held.leases();
        let lost =
            move || leases.into_iter().filter(|(_, lease)| !lease.is_held()).map(|(key, _)| key).collect();
        spawn_blocking(lost).await.unwrap_or_default()
    }

    /// Returns whether it took any shard.
    pub async fn place(&self, stream: &Definition, lost_leases: &[ShardKey]) -> Result<bool> {
        let mut wanted = Vec::new();
        let mut must_send_upstreams = false;
        for action in self.plan(stream, lost_leases).unwrap_or_default() {
            match action {
                Action::Release(key) => self.send(key, Command::Release(key)).await,
                Action::Take(key, work) => wanted.push((key, work)),
                Action::SendUpstreams => must_send_upstreams = true,
            }
        }
        let mut results = Vec::new();
        if !wanted.is_empty() {
            let parts = self.inventory.all_parts(Some(stream.id)).await;
            let takeovers = stream::iter(wanted).map(|(key, work)| self.take(stream, key, work, &parts));
            results = takeovers.buffer_unordered(PARALLEL_RECOVERIES).collect().await;
            self.loops.ask_all(|_, reply| Command::Flush(reply)).await?;
        }
        if must_send_upstreams {
            self.send_upstreams(stream).await;
        }
        let has_taken = !results.is_empty();
        results.into_iter().collect::<Result<()>>().map(|()| has_taken)
    }

    fn plan(&self, stream: &Definition, lost_leases: &[ShardKey]) -> Option<Vec<Action>> {
        let (owners, generation) = self.schedule.complete_owners()?;
        let situation = Situation {
            owners: &owners,
            storage: self.storage.kind(),
            generation,
            lost_leases,
            now: Instant::now(),
        };
        self.held.with(stream.id, |holdings| holdings.reconcile(&situation))
    }

    async fn send(&self, key: ShardKey, command: Command) {
        self.loops.send(loop_of(key, self.loops.count()), command).await;
    }

    async fn take(&self, stream: &Definition, key: ShardKey, work: Work, parts: &[Part]) -> Result<()> {
        let nonce = getrandom::u64()?;
        let takeover = Takeover::new(key, stream.local.incarnation, work, nonce, parts);
        let directory = self.storage.shard(stream, key.shard);
        let node = self.config.node.clone();
        let reserve = self.storage.reserve();
        // On a full disk a lease has to find room too, or the shard could be neither read nor trimmed.
        let opening = move || {
            reserve.make_room_for(Urgency::Routine, || {
                let holder = format!("{node}-{:x}", getrandom::u64().map_err(io::Error::other)?);
                takeover.open(&directory, &holder, &mut Kernel)
            })
        };
        let opened = spawn_blocking(opening).await?;
        if stream.holders().len() > 1
            && let Some(end) = opened.as_ref().err().and_then(|error| takeover.lost_until(error))
        {
            self.held.note_missing(key, stream.local.incarnation, end);
        }
        let recovered = opened?;
        if let Some(ownership) = self.held.with(stream.id, |holdings| holdings.record(&takeover, recovered)) {
            self.send(key, Command::Own(ownership)).await;
        }
        Ok(())
    }

    async fn send_upstreams(&self, stream: &Definition) {
        let owners = self.schedule.owners();
        let feeds = recovery::donor_feeds(stream).unwrap_or_else(|| self.routing.feeds(stream));
        let version = recovery::feed_version(stream);
        let is_joining = stream.tree.joining.contains_key(&self.config.cluster);
        if let Some(shards) =
            self.held.with(stream.id, |holdings| holdings.upstreams(&owners, &feeds, version, is_joining))
        {
            self.loops.send_all(|| Command::Upstream { stream: stream.id, shards: shards.clone() }).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::fixtures::{Bench, stream};

    #[tokio::test]
    async fn a_shard_is_taken_only_once_the_node_has_joined_and_only_once() {
        let bench = Bench::sole();
        let placer = bench.placer();
        let stream = stream(1, "a");
        bench.served.open(&stream, true).await.unwrap();
        placer.add(&stream);
        assert!(!placer.place(&stream, &[]).await.unwrap());
        bench.membership.stand_alone().await;
        assert!(placer.place(&stream, &[]).await.unwrap());
        assert!(!placer.place(&stream, &[]).await.unwrap());
        assert_eq!(bench.commands(), ["attach", "place", "own", "upstream"]);
    }
}
