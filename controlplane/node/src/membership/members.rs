//! What this node knows of its cluster's nodes, itself included.

use super::duty::DutyState;
use crate::{
    change_log::{ChangeLog, Topic},
    lock::lock,
    loops::Loops,
    trigger::Trigger,
};
use std::{
    sync::{Arc, Mutex},
    time::Instant,
};
use tailcast_api::{Load, NodeAccess, NodeStatus, Order};
use tailcast_config::Config;
use tailcast_engine::Command;
use tailcast_proto::placement::{Duty, Role};
use tailcast_schedule::View;

#[derive(Clone, Copy)]
enum Phase {
    /// The view may still lack nodes, so no shard is taken.
    Joining,
    /// It is a cluster by itself, and always active.
    Alone,
    Joined,
}

struct State {
    phase: Phase,
    view: Arc<View>,
    /// The view's nodes, with their orders and loads.
    nodes: Vec<NodeStatus>,
    problems: Vec<String>,
    duty: DutyState,
    load: Load,
}

pub struct Membership {
    config: Arc<Config>,
    /// As a sole node: active, with all its roles.
    access: NodeAccess,
    loops: Arc<Loops>,
    changes: Arc<ChangeLog>,
    trigger: Arc<Trigger>,
    state: Mutex<State>,
}

pub fn status_of(node: &NodeAccess, order: Order, load: Load) -> NodeStatus {
    NodeStatus {
        name: node.name.clone(),
        server: node.server,
        order,
        duty: node.duty,
        roles: node.roles.clone(),
        load,
    }
}

impl Membership {
    pub fn new(
        config: Arc<Config>,
        access: NodeAccess,
        loops: Arc<Loops>,
        changes: Arc<ChangeLog>,
        trigger: Arc<Trigger>,
    ) -> Self {
        let state = State {
            phase: Phase::Joining,
            view: Arc::new(View::new(Vec::new(), config.replicas(), access.instance)),
            nodes: Vec::new(),
            problems: Vec::new(),
            duty: DutyState::new(if config.standby { Order::StandBy } else { Order::Serve }, Instant::now()),
            load: Load::default(),
        };
        Self { config, access, loops, changes, trigger, state: Mutex::new(state) }
    }

    pub fn access(&self) -> &NodeAccess {
        &self.access
    }

    pub fn view(&self) -> Arc<View> {
        lock(&self.state).view.clone()
    }

    /// `None` while it may still lack nodes.
    pub fn complete_view(&self) -> Option<Arc<View>> {
        let state = lock(&self.state);
        match state.phase {
            Phase::Joining => None,
            Phase::Alone | Phase::Joined => Some(state.view.clone()),
        }
    }

    /// By name, with this node's newest load.
    pub fn nodes(&self) -> Vec<NodeStatus> {
        let state = lock(&self.state);
        let load = |node: &NodeStatus| if node.name == self.access.name { state.load } else { node.load };
        state.nodes.iter().map(|node| NodeStatus { load: load(node), ..node.clone() }).collect()
    }

    pub fn problems(&self) -> Vec<String> {
        lock(&self.state).problems.clone()
    }

    pub fn order(&self) -> Order {
        lock(&self.state).duty.order()
    }

    pub fn duty(&self) -> Duty {
        let state = lock(&self.state);
        match state.phase {
            Phase::Alone => Duty::Active,
            Phase::Joining | Phase::Joined => state.duty.duty(),
        }
    }

    pub fn set_load(&self, load: Load) {
        lock(&self.state).load = load;
    }

    /// Makes the node a cluster by itself.
    pub async fn stand_alone(&self) {
        self.set_view(vec![self.access.clone()]).await;
        let mut state = lock(&self.state);
        state.nodes = vec![status_of(&self.access, Order::Serve, Load::default())];
        state.phase = Phase::Alone;
    }

    pub(super) fn finish_joining(&self) {
        lock(&self.state).phase = Phase::Joined;
        self.trigger.wake();
    }

    /// A standby node only ever caches, so that calling it up and releasing it moves no shard.
    fn access_on(&self, duty: DutyState) -> NodeAccess {
        let owns = duty.order() == Order::Serve && !self.config.standby;
        let mut access = NodeAccess { duty: duty.duty(), ..self.access.clone() };
        access.roles.retain(|role| owns || matches!(role, Role::DataCache | Role::MetadataCache));
        access
    }

    /// Returns the node as it now is.
    pub(super) fn set_order(&self, order: Order, now: Instant) -> NodeAccess {
        let duty = &mut lock(&self.state).duty;
        duty.set_order(order, now);
        self.access_on(*duty)
    }

    pub(super) fn rejoin(&self, now: Instant) {
        lock(&self.state).duty.rejoin(now);
    }

    /// Brings the duty up to `now`, and returns what the node says of itself.
    pub(super) fn advance(&self, now: Instant) -> (NodeAccess, Order, Load) {
        let mut state = lock(&self.state);
        state.duty.advance(self.config.cache.lifetime, now);
        (self.access_on(state.duty), state.duty.order(), state.load)
    }

    pub(super) fn set_nodes(&self, nodes: Vec<NodeStatus>, problems: Vec<String>) {
        let mut state = lock(&self.state);
        for problem in problems.iter().filter(|problem| !state.problems.contains(problem)) {
            tracing::error!("{problem}");
        }
        state.nodes = nodes;
        state.problems = problems;
    }

    /// Takes a new list of live nodes, sorted by name.
    pub(super) async fn set_view(&self, nodes: Vec<NodeAccess>) {
        if self.view().nodes() == nodes {
            return;
        }
        let view = Arc::new(View::new(nodes, self.config.replicas(), self.access.instance));
        let before = std::mem::replace(&mut lock(&self.state).view, view.clone());
        for (word, these, those) in [("joined", &view, &before), ("left", &before, &view)] {
            let changed =
                these.others().filter(|node| those.others().all(|other| other.instance != node.instance));
            changed.for_each(|node| tracing::info!("node {} has {word}", node.name));
        }
        let cluster = view.for_loops();
        self.loops.send_all(|| Command::Place(cluster.clone())).await;
        self.changes.announce(Topic::Nodes);
        self.trigger.replan();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Bench, node};

    #[tokio::test]
    async fn only_a_view_that_differs_reaches_the_loops_and_the_reconciler() {
        let bench = Bench::shared();
        for _ in 0..2 {
            bench.membership.set_view(vec![node(1), node(2)]).await;
        }
        assert_eq!(bench.commands(), ["place"]);
        assert_eq!(bench.trigger.generation(), 1);
        assert!(bench.membership.complete_view().is_none());
        bench.membership.finish_joining();
        assert_eq!(bench.membership.complete_view().unwrap().nodes().len(), 2);
    }

    #[test]
    fn a_draining_node_keeps_only_its_cache_roles() {
        let access = Bench::shared().membership.set_order(Order::Drain, Instant::now());
        assert_eq!(access.duty, Duty::Leaving);
        assert_eq!(access.roles, [Role::DataCache, Role::MetadataCache]);
    }
}
