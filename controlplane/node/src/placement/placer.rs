//! Carries out the actions that [`tailcast_schedule::Holdings::reconcile`] asks for.

use super::{
    held::HeldShards, inventory::Inventory, lease_checker::LeaseChecker, openings::Openings,
    schedule::ScheduleStore,
};
use crate::{
    loops::Loops,
    routing::Routing,
    storage::{Storage, Urgency},
};
use anyhow::Result;
use std::{collections::BTreeMap, io, sync::Arc, time::Instant};
use tailcast_api::{Definition, Part};
use tailcast_config::Config;
use tailcast_engine::Command;
use tailcast_proto::{ShardKey, StreamId, placement::loop_of};
use tailcast_schedule::{Action, Holdings, Shards, Situation, Takeover, Work, recovery};
use tailcast_store::{Kernel, Lease, Recovered};

/// The reconciler owns it, and makes one call at a time for each stream.
pub struct Placer {
    config: Arc<Config>,
    storage: Arc<Storage>,
    loops: Arc<Loops>,
    routing: Arc<Routing>,
    schedule: Arc<ScheduleStore>,
    held: Arc<HeldShards>,
    inventory: Arc<Inventory>,
    openings: Arc<Openings>,
    lease_checker: Arc<LeaseChecker>,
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
        let openings = Arc::new(Openings::new(storage.calls().clone()));
        let lease_checker = Arc::new(LeaseChecker::new(storage.calls().clone()));
        Self { config, storage, loops, routing, schedule, held, inventory, openings, lease_checker }
    }

    /// Begins to place the shards of a stream that has been opened.
    pub fn add(&self, stream: &Definition) {
        self.held.insert(Shards::of(stream, &self.config.cluster));
    }

    pub fn remove(&self, stream: StreamId) {
        self.held.remove(stream);
        self.openings.abandon(stream);
    }

    /// Call it when the stream's definition has changed.
    pub fn forget_plan(&self, stream: StreamId) {
        self.held.with(stream, Holdings::forget_plan);
    }

    /// Whether the files of some shard are still being opened, in one stream or in any.
    pub fn is_opening(&self, stream: Option<StreamId>) -> bool {
        self.openings.has_any(stream)
    }

    /// Has the leases checked, for a later call of `lost_leases`.
    pub fn check_leases(&self) {
        self.lease_checker.start(self.held.leases());
    }

    /// The shards whose lease another node has taken. A busy one also finds out with its next append.
    pub fn lost_leases(&self) -> Vec<ShardKey> {
        let lost = self.lease_checker.take_lost();
        let held = BTreeMap::from_iter(if lost.is_empty() { Vec::new() } else { self.held.leases() });
        let is_current = |(key, lease): &(ShardKey, Lease)| {
            held.get(key).is_some_and(|held| held.directory() == lease.directory())
        };
        lost.into_iter().filter(is_current).map(|(key, _)| key).collect()
    }

    /// Returns whether it took any shard. One that is slow to open is taken by a later call.
    pub async fn place(&self, stream: &Definition, lost_leases: &[ShardKey]) -> Result<bool> {
        let mut wanted = Vec::new();
        let mut must_send_upstreams = false;
        for action in self.plan(stream, lost_leases).unwrap_or_default() {
            match action {
                Action::Release(key) => self.send(key, Command::Release(key)).await,
                Action::Take(key, _) if self.openings.contains(key) => {}
                Action::Take(key, work) => wanted.push((key, work)),
                Action::SendUpstreams => must_send_upstreams = true,
            }
        }
        if !wanted.is_empty() {
            let parts = self.inventory.all_parts(Some(stream.id)).await;
            wanted.iter().try_for_each(|(key, work)| self.open(stream, *key, *work, &parts))?;
        }
        let mut results = self.take_opened(stream).await;
        while !wanted.is_empty() && self.openings.wait(stream.id).await {
            results.extend(self.take_opened(stream).await);
        }
        let has_taken = !results.is_empty();
        if has_taken {
            self.loops.ask_all(|_, reply| Command::Flush(reply)).await?;
        }
        if must_send_upstreams || has_taken {
            self.send_upstreams(stream).await;
        }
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

    fn open(&self, stream: &Definition, key: ShardKey, work: Work, parts: &[Part]) -> Result<()> {
        let nonce = getrandom::u64()?;
        let takeover = Takeover::new(key, stream.local.incarnation, work, nonce, parts);
        let directory = self.storage.shard(stream, key.shard);
        let path = directory.path();
        let node = self.config.node.clone();
        let reserve = self.storage.reserve();
        // On a full disk a lease has to find room too, or the shard could be neither read nor trimmed.
        let opening = move || {
            reserve.make_room_for(Urgency::Routine, || {
                let holder = format!("{node}-{:x}", getrandom::u64().map_err(io::Error::other)?);
                takeover.open(&directory, &holder, &mut Kernel)
            })
        };
        self.openings.start(takeover, path, opening);
        Ok(())
    }

    /// Gives the loops the shards that have been opened and are still wanted, and returns a result for each.
    async fn take_opened(&self, stream: &Definition) -> Vec<Result<()>> {
        let mut results = Vec::new();
        for (takeover, opened) in self.openings.take_finished(stream.id) {
            if self.held.with(stream.id, |holdings| holdings.wants(&takeover)) == Some(true) {
                results.push(self.take(stream, takeover, opened).await);
            }
        }
        results
    }

    async fn take(
        &self,
        stream: &Definition,
        takeover: Takeover,
        opened: io::Result<Recovered>,
    ) -> Result<()> {
        let key = takeover.key();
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
