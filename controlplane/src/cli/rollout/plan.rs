//! The order in which a cluster's nodes may restart, by the rules of the Fast ACS paper.

use tailcast_api::NodeStatus;
use tailcast_proto::placement::Role;

const WORKERS: [Role; 3] = [Role::Ingest, Role::Writer, Role::Reader];

/// The nodes of a step restart together.
///
/// Any two cache nodes hold replicas of some key, so each goes alone. So does a scheduler, and the acting one goes
/// last. The other nodes go in groups that have at most a third of each role's nodes, or one.
pub fn steps(nodes: &[NodeStatus]) -> Vec<Vec<&NodeStatus>> {
    let has = |node: &NodeStatus, role: Role| node.roles.contains(&role);
    let is_worker = |node: &&NodeStatus| node.roles.iter().all(|role| WORKERS.contains(role));
    let most = |role: Role| (nodes.iter().filter(|node| has(node, role)).count() / 3).max(1);
    let (workers, mut alone): (Vec<&NodeStatus>, Vec<&NodeStatus>) = nodes.iter().partition(is_worker);
    let mut steps: Vec<Vec<&NodeStatus>> = Vec::new();
    for worker in workers {
        let has_room = |step: &&mut Vec<&NodeStatus>| {
            worker.roles.iter().all(|role| step.iter().filter(|node| has(node, *role)).count() < most(*role))
        };
        match steps.iter_mut().find(has_room) {
            Some(step) => step.push(worker),
            None => steps.push(vec![worker]),
        }
    }
    // The first by name acts.
    alone.sort_by_key(|node| (has(node, Role::Scheduler), std::cmp::Reverse(&node.name)));
    steps.extend(alone.into_iter().map(|node| vec![node]));
    steps
}

#[cfg(test)]
mod tests {
    use super::*;
    use tailcast_api::Order;
    use tailcast_proto::placement::Duty;

    #[test]
    fn caches_and_schedulers_go_alone_and_workers_by_thirds() {
        let kinds = [
            ("c", Role::DataCache, 2),
            ("r", Role::Reader, 2),
            ("s", Role::Scheduler, 2),
            ("w", Role::Writer, 7),
        ];
        let nodes = kinds.into_iter().flat_map(|(name, role, count)| {
            (1..=count).map(move |number| NodeStatus {
                name: format!("{name}{number}").parse().unwrap(),
                server: ([127, 0, 0, 1], 1).into(),
                order: Order::Serve,
                duty: Duty::Active,
                roles: vec![role],
                load: Default::default(),
            })
        });
        let nodes: Vec<_> = nodes.collect();
        let names =
            |step: Vec<&NodeStatus>| step.iter().map(|node| node.name.as_str()).collect::<Vec<_>>().join("+");
        let steps: Vec<String> = steps(&nodes).into_iter().map(names).collect();
        assert_eq!(steps, ["r1+w1+w2", "r2+w3+w4", "w5+w6", "w7", "c2", "c1", "s2", "s1"]);
    }
}
