//! The first node with the role hands out the cluster's operations: at once when a stream or a node changes, and
//! periodically in case something was missed.

use super::{inventory::Inventory, schedule::ScheduleStore};
use crate::{catalog::Catalog, change_log::ChangeLog, settings::Settings};
use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};
use tailcast_api::Operation;
use tailcast_proto::{Name, placement::Role};
use tailcast_schedule::{Owners, Schedule, Shards, role_of};

const RECONCILE_EVERY: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(100);

pub struct Scheduler {
    catalog: Arc<Catalog>,
    schedule: Arc<ScheduleStore>,
    inventory: Arc<Inventory>,
    operations_started: AtomicU64,
    rounds_throttled: AtomicU64,
}

impl Scheduler {
    pub fn new(catalog: Arc<Catalog>, schedule: Arc<ScheduleStore>, inventory: Arc<Inventory>) -> Self {
        Self {
            catalog,
            schedule,
            inventory,
            operations_started: AtomicU64::new(0),
            rounds_throttled: AtomicU64::new(0),
        }
    }

    pub fn operations_started(&self) -> u64 {
        self.operations_started.load(Ordering::Relaxed)
    }

    pub fn rounds_throttled(&self) -> u64 {
        self.rounds_throttled.load(Ordering::Relaxed)
    }

    pub async fn run(self: Arc<Self>, settings: Arc<Settings>, changes: Arc<ChangeLog>) {
        let mut seen = None;
        let mut allowance = f64::MAX;
        let mut filled_at = Instant::now();
        loop {
            // While the throttle holds work back, there is no change to wait for.
            seen = Some(
                changes.wait(seen.filter(|_| allowance >= 1.0), self.catalog.pause(RECONCILE_EVERY)).await,
            );
            let rate = f64::from(settings.current().scheduler.starts_per_second);
            allowance = rate.min(
                allowance + rate * std::mem::replace(&mut filled_at, Instant::now()).elapsed().as_secs_f64(),
            );
            let started = self.round(allowance as usize).await;
            allowance -= started as f64;
            self.operations_started.fetch_add(started as u64, Ordering::Relaxed);
            self.rounds_throttled.fetch_add(u64::from(allowance < 1.0), Ordering::Relaxed);
            tokio::time::sleep(self.catalog.pause(PAUSE)).await;
        }
    }

    fn wanted_operations(&self, owners: &Owners) -> BTreeSet<Operation> {
        let here = self.catalog.cluster();
        let mut wanted = BTreeSet::new();
        for stream in self.catalog.live().iter().filter(|stream| stream.is_held_by(here)) {
            let children: Vec<&Name> = stream.tree.children(here).collect();
            wanted.extend(owners.wanted_operations(Shards::of(stream, here), &children));
        }
        wanted
    }

    /// The roles that the cluster's operations need and no live node has.
    pub fn missing_roles(&self) -> Vec<Role> {
        let owners = self.schedule.owners();
        let is_missing = |role: &Role| owners.view().nodes().iter().all(|node| !node.roles.contains(role));
        let mut roles: Vec<Role> =
            [Role::Scheduler, Role::Writer, Role::Reader].into_iter().filter(is_missing).collect();
        if !roles.is_empty() {
            let wanted = self.wanted_operations(&owners);
            roles.retain(|role| {
                wanted.iter().any(|operation| [Role::Scheduler, role_of(operation)].contains(role))
            });
        }
        roles
    }

    /// Returns how many operations it started, which is none unless this node is the scheduler.
    async fn round(&self, allowance: usize) -> usize {
        let owners = self.schedule.owners();
        if !owners.view().is_scheduler() {
            self.schedule.resign();
            return 0;
        }
        let has_work = !self.wanted_operations(&owners).is_empty();
        let parts = if has_work { self.inventory.all_parts(None).await } else { Vec::new() };
        let mut started = 0;
        self.schedule.revise(|owners| {
            // The view and the catalog may have changed meanwhile, and work is not handed out without the parts.
            let wanted = self.wanted_operations(owners);
            if !has_work && !wanted.is_empty() {
                return None;
            }
            let mut schedule = Schedule::clone(owners.schedule());
            started = schedule.revise(&wanted, owners.view().nodes(), &parts, allowance);
            Some(schedule)
        });
        started
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Bench, name, stream};
    use tailcast_api::Definition;

    #[tokio::test]
    async fn each_copied_shard_gets_a_writer_once_a_node_has_the_roles() {
        let bench = Bench::shared();
        let scheduler =
            Scheduler::new(bench.catalog.clone(), bench.schedule.clone(), bench.inventory.clone());
        bench.catalog.insert(Definition { shards: 3, to: vec![name("a")], ..stream(1, "b") });
        assert_eq!(scheduler.missing_roles(), [Role::Scheduler, Role::Writer]);
        assert_eq!(scheduler.round(2).await, 0);
        bench.membership.stand_alone().await;
        for started in [2, 1, 0] {
            assert_eq!(scheduler.round(2).await, started);
        }
    }
}
