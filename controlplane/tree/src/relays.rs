//! Chooses the clusters that carry a stream without having asked for it.

use crate::{
    graph::{LIMIT, Limits, Weight, Weights},
    span::span,
};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, BinaryHeap},
};

pub(crate) type Clusters = BTreeSet<usize>;
pub(crate) type Parents = BTreeMap<usize, usize>;

/// Up to this many clusters, every one is tried as a relay even when the limits are met without it.
const FEW_CLUSTERS: usize = 64;

pub(crate) struct Problem<'a> {
    pub weights: &'a Weights,
    pub limits: Limits,
    pub source: usize,
}

impl Problem<'_> {
    /// The best tree found that reaches `wanted`, which all have a path from the source, with or without relays.
    pub fn with_relays(&self, wanted: &Clusters) -> Parents {
        let mut best = self.pruned(&self.on_cheap_paths(wanted), wanted);
        let has_spare = wanted.len() + 1 < self.weights.size;
        if has_spare && (self.weights.size <= FEW_CLUSTERS || best.0 >= LIMIT) {
            let reached = self.weights.reached(self.source, Weight::MAX);
            let all = (0..self.weights.size).filter(|at| reached[*at] && *at != self.source).collect();
            best = best.min(self.pruned(&all, wanted));
        }
        best.1
    }

    /// The best tree found over exactly `members`, and its score.
    pub fn over(&self, members: &Clusters, running: &Parents) -> (Weight, Parents) {
        let order: Vec<usize> = std::iter::once(self.source).chain(members.iter().copied()).collect();
        let place: BTreeMap<usize, usize> = order.iter().copied().zip(0..).collect();
        let weights =
            Weights::from_fn(order.len(), |parent, child| self.weights.get(order[parent], order[child]));
        let running: Vec<_> = order.iter().map(|child| place.get(running.get(child)?).copied()).collect();
        let shape = span(&weights, self.limits, &running);
        let parents = (1..order.len()).map(|child| (order[child], order[shape.parents[child]])).collect();
        (shape.score(&weights, self.limits), parents)
    }

    /// Spans `members`, and again without the relays that lead to nothing wanted.
    fn pruned(&self, members: &Clusters, wanted: &Clusters) -> (Weight, Parents) {
        let (score, parents) = self.over(members, &Parents::new());
        let path = |at: &usize| std::iter::successors(Some(*at), |at| parents.get(at).copied());
        let needed: Clusters = wanted.iter().flat_map(path).filter(|at| *at != self.source).collect();
        if needed == *members { (score, parents) } else { self.pruned(&needed, wanted) }
    }

    /// Prim's algorithm over paths: adds the wanted cluster that is nearest to the tree, and those on the way to it.
    fn on_cheap_paths(&self, wanted: &Clusters) -> Clusters {
        let size = self.weights.size;
        if wanted.len() + 1 == size {
            return wanted.clone();
        }
        let mut distance = vec![Weight::MAX; size];
        let mut from = vec![self.source; size];
        let mut members = Clusters::new();
        let mut queue = BinaryHeap::from([Reverse((0, self.source))]);
        distance[self.source] = 0;
        while let Some(Reverse((reached, mut at))) = queue.pop() {
            if reached > distance[at] {
                continue;
            }
            if reached > 0 && wanted.contains(&at) {
                while distance[at] > 0 {
                    members.insert(at);
                    queue.push(Reverse((0, at)));
                    distance[at] = 0;
                    at = from[at];
                }
                continue;
            }
            for next in 0..size {
                if let Some(weight) =
                    self.weights.get(at, next).filter(|weight| reached + weight < distance[next])
                {
                    distance[next] = reached + weight;
                    from[next] = at;
                    queue.push(Reverse((distance[next], next)));
                }
            }
        }
        members
    }
}
