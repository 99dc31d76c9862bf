//! The first node with the role hands out the cluster's operations: at once when a stream or a node changes, and
//! periodically in case something was missed. The others keep its last schedule, so operations outlive it.

use super::{Node, State, routing::Topic};
use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::Operation;
use tailcast_proto::placement::Role;
use tailcast_schedule::{Schedule, role_of};

const RECONCILE_EVERY: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(100);

pub async fn run(node: Arc<Node>) {
    let (mut seen, mut allowance, mut filled_at) = (None, f64::MAX, Instant::now());
    loop {
        // While the throttle holds work back, there is no change to wait for.
        seen = Some(node.await_change(seen.filter(|_| allowance >= 1.0), RECONCILE_EVERY).await);
        let rate = f64::from(node.settings().scheduler.starts_per_second);
        allowance = rate.min(
            allowance + rate * std::mem::replace(&mut filled_at, Instant::now()).elapsed().as_secs_f64(),
        );
        let started = node.schedule(allowance as usize).await;
        allowance -= started as f64;
        {
            let state = &mut *node.state();
            state.operations_started += started as u64;
            state.rounds_throttled += u64::from(allowance < 1.0);
        }
        tokio::time::sleep(PAUSE).await;
    }
}

impl Node {
    /// A writer for each shard that is copied in, and a reader for each child of a shard whose owner cannot send it.
    fn wanted_operations(&self, state: &State) -> BTreeSet<Operation> {
        let (here, mut wanted) = (&self.config.cluster, BTreeSet::new());
        for stream in state.catalog.live().filter(|stream| stream.is_held_by(here)) {
            let children: Vec<_> = stream.tree.children(here).cloned().map(Some).collect();
            for (shard, owner) in (0..).zip(self.owners(state, stream)) {
                let cannot_send =
                    owner.is_some_and(|owner| !state.view.nodes[owner.node].roles.contains(&Role::Reader));
                let readers = children.iter().filter(|_| cannot_send).cloned();
                let kinds = readers.chain((stream.source != *here).then_some(None));
                wanted.extend(kinds.map(|child| Operation { stream: stream.id, shard, child }));
            }
        }
        wanted
    }

    /// The roles that the cluster's operations need and no live node has.
    pub(super) fn missing_roles(&self, state: &State) -> Vec<Role> {
        let is_missing = |role: &Role| state.view.nodes.iter().all(|node| !node.roles.contains(role));
        let mut roles: Vec<Role> =
            [Role::Scheduler, Role::Writer, Role::Reader].into_iter().filter(is_missing).collect();
        if !roles.is_empty() {
            let wanted = self.wanted_operations(state);
            roles.retain(|role| {
                wanted.iter().any(|operation| [Role::Scheduler, role_of(operation)].contains(role))
            });
        }
        roles
    }

    /// One round, if this node is the scheduler. Returns how many operations it started.
    async fn schedule(&self, allowance: usize) -> usize {
        let has_work = {
            let state = &mut *self.state();
            if !state.view.is_scheduler() {
                state.is_scheduling = false;
                return 0;
            }
            !self.wanted_operations(state).is_empty()
        };
        let parts = if has_work { self.all_parts().await } else { Vec::new() };
        // The view and the catalog may have changed meanwhile.
        let state = &mut *self.state();
        let (wanted, mut schedule) = (self.wanted_operations(state), Schedule::clone(&state.schedule));
        if !state.view.is_scheduler() || (!has_work && !wanted.is_empty()) {
            return 0;
        }
        let started = schedule.revise(&wanted, &state.view.nodes, &parts, allowance);
        self.set_schedule(state, schedule, true);
        started
    }

    pub(super) fn set_schedule(&self, state: &mut State, schedule: Schedule, is_own: bool) {
        if (&*state.schedule, state.is_scheduling) != (&schedule, is_own) {
            (state.schedule, state.is_scheduling) = (Arc::new(schedule), is_own);
            self.announce(state, Topic::Schedule);
            self.rearrange(state);
        }
    }
}
