//! Calls up standby nodes when the cache is busy or short of nodes, and releases them when it is not.
//!
//! Every node measures its own load, and the first by name decides. Growth is quick and release is slow, and a node
//! is released only if the rest would be under half of the thresholds, so a steady load never goes back and forth.

use super::{members::Membership, orders::Orders};
use crate::settings::Settings;
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Load, NodeStatus, Order};
use tailcast_config::Autoscale;
use tailcast_proto::{Name, placement::Role};

const PERIOD: Duration = Duration::from_secs(1);
/// Longer than a change takes to show in gossip, so that it is not made twice.
const CALL_UP_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Policy {
    /// The order that the load has asked for without a break, and since when.
    wanted: Option<(Order, Instant)>,
}

impl Policy {
    fn decide(
        &mut self,
        settings: &Autoscale,
        min_nodes: usize,
        nodes: &[NodeStatus],
        now: Instant,
    ) -> Vec<(Name, Order)> {
        let caches = || nodes.iter().filter(|node| node.roles.contains(&Role::DataCache));
        let total = |rate: fn(&Load) -> u64| caches().map(|node| rate(&node.load) as f64).sum::<f64>();
        let worth = f64::max(
            total(|load| load.bytes) / settings.bytes_per_second.0 as f64,
            total(|load| load.requests) / settings.requests_per_second as f64,
        );
        let serving = caches().filter(|node| node.duty.takes_writes()).count();
        let [needed, ample] = [worth, 2.0 * worth].map(|nodes| (nodes.ceil() as usize).max(min_nodes));
        let (from, to, count, after) = match needed > serving {
            true => (Order::StandBy, Order::CalledUp, needed - serving, CALL_UP_AFTER),
            false => (Order::CalledUp, Order::StandBy, serving.saturating_sub(ample), settings.release_after),
        };
        let orders: Vec<_> = caches()
            .filter(|node| node.order == from)
            .take(count)
            .map(|node| (node.name.clone(), to))
            .collect();
        let since = self.wanted.take().filter(|(order, _)| *order == to).map_or(now, |(_, since)| since);
        if now - since >= after {
            return orders;
        }
        self.wanted = (!orders.is_empty()).then_some((to, since));
        Vec::new()
    }
}

/// `replicas` is the least number of nodes, unless the settings give another.
pub async fn autoscale(
    settings: Arc<Settings>,
    membership: Arc<Membership>,
    orders: Arc<Orders>,
    replicas: usize,
) {
    let mut policy = Policy::default();
    loop {
        tokio::time::sleep(PERIOD).await;
        let settings = &settings.current().autoscale;
        let mut nodes = membership.nodes();
        if nodes.first().is_none_or(|first| first.name != membership.access().name) {
            nodes.clear();
        }
        for (name, order) in
            policy.decide(settings, settings.min_nodes.unwrap_or(replicas), &nodes, Instant::now())
        {
            match orders.give(&name, order).await {
                Ok(_) => tracing::info!("the autoscaler has ordered node {name} to {order:?}"),
                Err(error) => tracing::warn!("the autoscaler cannot order node {name}: {error:#}"),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tailcast_proto::placement::Duty;

    /// Runs three fixed and five standby nodes through one load a second, and returns how many serve each second.
    fn serving(loads: impl Iterator<Item = Load>, min_nodes: usize) -> Vec<usize> {
        let node = |at: usize| NodeStatus {
            name: format!("n{at}").parse().unwrap(),
            server: ([127, 0, 0, 1], 1).into(),
            order: if at < 3 { Order::Serve } else { Order::StandBy },
            duty: if at < 3 { Duty::Active } else { Duty::Standby },
            roles: vec![Role::DataCache],
            load: Load::default(),
        };
        let mut nodes: Vec<_> = (0..8).map(node).collect();
        let mut policy = Policy::default();
        let start = Instant::now();
        let mut second = |(second, load): (usize, Load)| {
            nodes[0].load = load;
            for (name, order) in
                policy.decide(&Autoscale::default(), min_nodes, &nodes, start + PERIOD * second as u32)
            {
                let node = nodes.iter_mut().find(|node| node.name == name).unwrap();
                node.order = order;
                node.duty = if order == Order::CalledUp { Duty::Joining } else { Duty::Leaving };
            }
            nodes.iter().filter(|node| node.duty.takes_writes()).count()
        };
        loads.enumerate().map(&mut second).collect()
    }

    fn gbps(gbps: u64) -> Load {
        Load { bytes: gbps * 125_000_000, requests: 0 }
    }

    #[test]
    fn a_load_that_hovers_at_a_threshold_changes_the_size_once() {
        let mut sizes = serving((0..3000).map(|second| gbps(if second / 400 % 2 == 0 { 13 } else { 11 })), 3);
        sizes.dedup();
        assert_eq!(sizes, [3, 4]);
    }

    #[test]
    fn it_grows_in_seconds_by_either_threshold_and_shrinks_after_minutes() {
        for busy in [gbps(22), Load { bytes: 0, requests: 2_100_000 }] {
            let sizes = serving((0..400).map(|second| if second < 10 { busy } else { gbps(0) }), 3);
            assert_eq!([sizes[1], sizes[2], sizes[309], sizes[310]], [3, 6, 6, 3]);
        }
    }

    #[test]
    fn a_spike_is_ignored_and_a_missing_node_is_replaced() {
        assert!(
            serving((0..20).map(|second| gbps(100 * u64::from(second % 3 == 0))), 3)
                .iter()
                .all(|size| *size == 3)
        );
        assert_eq!(serving((0..400).map(|_| gbps(0)), 4).last(), Some(&4));
    }
}
