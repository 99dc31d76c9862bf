//! A topology as a matrix of weights.
//!
//! A weight is a link's cost, with its delay to break ties. Penalties lie far above every cost, in this order: a link
//! that is down is worse than a broken limit, which is worse than a parent that has not caught up.

use std::collections::{BTreeMap, VecDeque};
use tailcast_api::{Topology, Tree};
use tailcast_proto::Name;

pub(crate) type Weight = i64;

const COST_SHIFT: u32 = 12;
pub(crate) const JOINING: Weight = 1 << 36;
pub(crate) const LIMIT: Weight = 1 << 40;
pub(crate) const DOWN: Weight = 1 << 50;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub depth: usize,
    pub fanout: usize,
}

/// The weight of each parent and child that have a link.
#[derive(Clone)]
pub(crate) struct Weights {
    pub size: usize,
    cells: Vec<Option<Weight>>,
}

impl Weights {
    pub fn from_fn(size: usize, weight: impl Fn(usize, usize) -> Option<Weight>) -> Self {
        Self { size, cells: (0..size * size).map(|cell| weight(cell / size, cell % size)).collect() }
    }

    #[inline]
    pub fn get(&self, parent: usize, child: usize) -> Option<Weight> {
        self.cells[parent * self.size + child]
    }

    /// Which clusters a breadth-first pass from `source` reaches over links below `ceiling`.
    pub fn reached(&self, source: usize, ceiling: Weight) -> Vec<bool> {
        let mut is_reached = vec![false; self.size];
        let mut queue = VecDeque::from([source]);
        is_reached[source] = true;
        while let Some(parent) = queue.pop_front() {
            for (child, is_reached) in is_reached.iter_mut().enumerate() {
                if !*is_reached && self.get(parent, child).is_some_and(|weight| weight < ceiling) {
                    *is_reached = true;
                    queue.push_back(child);
                }
            }
        }
        is_reached
    }
}

/// The clusters and links of a topology that has passed [`Topology::check`].
pub struct Graph {
    /// Sorted.
    pub(crate) names: Vec<Name>,
    pub(crate) weights: Weights,
    pub(crate) limits: Limits,
}

impl Graph {
    pub fn new(topology: &Topology) -> Self {
        let names: Vec<Name> = topology.clusters.keys().cloned().collect();
        let index: BTreeMap<&Name, usize> = names.iter().zip(0..).collect();
        let mut weights = Weights::from_fn(names.len(), |_, _| None);
        for link in &topology.links {
            let [Some(a), Some(b)] = link.between.each_ref().map(|name| index.get(name)) else { continue };
            // The 1 makes a direct link win over a relay at the same cost.
            let weight =
                (Weight::from(link.cost) << COST_SHIFT) + 1 + (link.delay_us / 1000).min(1000) as Weight;
            weights.cells[a * names.len() + b] = Some(weight);
            weights.cells[b * names.len() + a] = Some(weight);
        }
        let limits = Limits { depth: topology.max_depth as usize, fanout: topology.max_fanout as usize };
        Self { names, weights, limits }
    }

    pub(crate) fn index(&self, name: &Name) -> Option<usize> {
        self.names.binary_search(name).ok()
    }

    /// The cost of the link between two clusters.
    pub fn link_cost(&self, a: &Name, b: &Name) -> Option<u64> {
        Some((self.weights.get(self.index(a)?, self.index(b)?)? >> COST_SHIFT) as u64)
    }

    /// The sum of the costs of the tree's links.
    pub fn cost(&self, tree: &Tree) -> u64 {
        tree.parents.iter().filter_map(|(child, parent)| self.link_cost(parent, child)).sum()
    }
}

pub(crate) fn unpenalized(weight: Weight) -> Weight {
    weight % JOINING
}
