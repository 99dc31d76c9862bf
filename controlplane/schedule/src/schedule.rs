//! Which node runs each reader and writer operation, and how a scheduler revises that. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};
use tailcast_api::{Assignment, NodeAccess, Operation, Part};
use tailcast_proto::{StreamId, placement::Role};

/// Moving an operation costs its consumers a moment, so only this share of the starts may go to balance.
const SHED_SHARE: usize = 10;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Schedule(BTreeMap<Operation, Assignment>);

impl From<Vec<(Operation, Assignment)>> for Schedule {
    fn from(list: Vec<(Operation, Assignment)>) -> Self {
        Self(list.into_iter().collect())
    }
}

pub fn role_of(operation: &Operation) -> Role {
    if operation.child.is_some() { Role::Reader } else { Role::Writer }
}

impl Schedule {
    pub fn list(&self) -> Vec<(Operation, Assignment)> {
        self.0.clone().into_iter().collect()
    }

    pub fn get(&self, operation: &Operation) -> Option<Assignment> {
        self.0.get(operation).copied()
    }

    /// The reader operations of a stream that `node` is to run.
    pub fn readers(&self, stream: StreamId, node: u64) -> impl Iterator<Item = (&Operation, &Assignment)> {
        let of_stream = self
            .0
            .range(Operation { stream, shard: 0, child: None }..)
            .take_while(move |(other, _)| other.stream == stream);
        of_stream.filter(move |(operation, assignment)| operation.child.is_some() && assignment.node == node)
    }

    /// Hands out at most `allowance` operations, and returns how many. `parts` are of the nodes that answered.
    pub fn revise(
        &mut self,
        wanted: &BTreeSet<Operation>,
        nodes: &[NodeAccess],
        parts: &[Part],
        allowance: usize,
    ) -> usize {
        self.adopt(nodes, parts);
        self.0.retain(|operation, _| wanted.contains(operation));
        let lost: BTreeMap<(&Operation, u64), u64> = parts
            .iter()
            .flat_map(|part| &part.lost)
            .map(|(operation, lost)| ((operation, lost.node), lost.epoch))
            .collect();
        let mut epochs = BTreeMap::<StreamId, u64>::new();
        for part in parts {
            let epoch = epochs.entry(part.id).or_default();
            *epoch = part.lost.iter().fold(part.epoch.max(*epoch), |most, (_, lost)| most.max(lost.epoch));
        }
        let mut left = allowance;
        for role in [Role::Writer, Role::Reader] {
            let able = nodes.iter().rev().filter(|node| node.roles.contains(&role));
            let mut loads: Vec<(u64, Vec<&Operation>)> =
                able.map(|node| (node.instance, Vec::new())).collect();
            let mut waiting = Vec::new();
            for operation in wanted.iter().filter(|operation| role_of(operation) == role) {
                let is_kept = |given: &Assignment| {
                    lost.get(&(operation, given.node)).is_none_or(|epoch| *epoch < given.epoch)
                };
                let node = self.get(operation).filter(is_kept).map(|given| given.node);
                loads
                    .iter_mut()
                    .find(|(other, _)| Some(*other) == node)
                    .map_or(&mut waiting, |(_, load)| load)
                    .push(operation);
            }
            let mut waiting = waiting.into_iter();
            let mut sheds = allowance.div_ceil(SHED_SHARE);
            while left > 0 && !loads.is_empty() {
                loads.sort_by_key(|(_, load)| load.len());
                let least = loads[0].1.len();
                let most = loads.len() - 1;
                let shed = || {
                    sheds = sheds.checked_sub(1)?;
                    (loads[most].1.len() > least + 1).then(|| loads[most].1.pop())?
                };
                let Some(operation) = waiting.next().or_else(shed) else { break };
                let known =
                    self.get(operation).map(|given| given.epoch).max(epochs.get(&operation.stream).copied());
                self.0.insert(
                    operation.clone(),
                    Assignment { node: loads[0].0, epoch: known.unwrap_or(0).saturating_add(1) },
                );
                loads[0].1.push(operation);
                left -= 1;
            }
        }
        allowance - left
    }

    /// What runs already was handed out by an earlier scheduler, and stays where it is.
    fn adopt(&mut self, nodes: &[NodeAccess], parts: &[Part]) {
        for (operation, running) in parts.iter().flat_map(|part| &part.running) {
            let is_void = |given: Assignment| {
                given.epoch < running.epoch || nodes.iter().all(|node| node.instance != given.node)
            };
            if self.get(operation).is_none_or(is_void) {
                self.0.insert(operation.clone(), *running);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    const STREAM: StreamId = StreamId(1);

    fn nodes(role: Role, instances: std::ops::Range<u64>) -> Vec<NodeAccess> {
        instances.map(|instance| node(instance, &[role])).collect()
    }

    fn wanted(shards: u32, child: Option<&str>) -> BTreeSet<Operation> {
        (0..shards)
            .map(|shard| Operation { stream: STREAM, shard, child: child.map(|name| name.parse().unwrap()) })
            .collect()
    }

    fn loads(schedule: &Schedule) -> Vec<usize> {
        (0..5).map(|node| schedule.0.values().filter(|given| given.node == node).count()).collect()
    }

    fn part(running: Vec<(Operation, Assignment)>, lost: Vec<(Operation, Assignment)>, epoch: u64) -> Part {
        Part { incarnation: 0, id: STREAM, owned: Vec::new(), cached: Vec::new(), running, lost, epoch }
    }

    #[test]
    fn starts_are_throttled_and_a_new_node_gets_its_share_slowly_and_no_more() {
        let mut schedule = Schedule::default();
        let wanted = &wanted(60, None) | &wanted(10, Some("b"));
        let mut rounds = |writers| {
            let nodes = [nodes(Role::Writer, 0..writers), nodes(Role::Reader, 3..5)].concat();
            ([(); 8].map(|()| schedule.revise(&wanted, &nodes, &[], 40)), loads(&schedule))
        };
        assert_eq!(rounds(2), ([40, 30, 0, 0, 0, 0, 0, 0], vec![30, 30, 0, 5, 5]));
        assert_eq!(rounds(3), ([4, 4, 4, 4, 4, 0, 0, 0], vec![20, 20, 20, 5, 5]));
        assert_eq!(rounds(1), ([40, 0, 0, 0, 0, 0, 0, 0], vec![60, 0, 0, 5, 5]));
    }

    #[test]
    fn a_new_scheduler_adopts_what_runs_and_outdoes_the_lease_of_what_was_lost() {
        let mut old = Schedule::default();
        let wanted = wanted(9, None);
        let nodes = nodes(Role::Writer, 0..3);
        old.revise(&wanted, &nodes, &[], 100);
        let mut new = Schedule::default();
        assert_eq!(new.revise(&wanted, &nodes, &[part(old.list(), Vec::new(), 1)], 100), 0);
        assert_eq!(new, old);

        let lost = old.list()[4].clone();
        let parts = [part(Vec::new(), vec![lost.clone()], 7)];
        assert_eq!([(); 2].map(|()| new.revise(&wanted, &nodes, &parts, 100)), [1, 0]);
        assert_eq!(new.get(&lost.0).unwrap().epoch, 8);
    }
}
