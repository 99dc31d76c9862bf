//! The cheapest tree over a given set of clusters, of which number 0 is the source.
//!
//! Without limits that is the minimum spanning tree, which Prim's algorithm finds. With them it is NP-hard, so Prim's
//! algorithm is run with several prices on depth, and the best result after local improvement is taken.

use crate::{
    graph::{LIMIT, Limits, Weight, Weights, unpenalized},
    improve::Shape,
};

/// How much of a parent's path from the source is charged to its children, in 16ths. More gives a flatter tree.
const PATH_CHARGES: [Weight; 6] = [0, 2, 4, 7, 11, 16];
/// Up to this many clusters, Prim's algorithm is also run with each single link taken for granted.
const FEW_CLUSTERS: usize = 16;
/// A running tree is kept unless a new one saves a tenth, since every change costs reconnections.
const WORTH_A_CHANGE: Weight = 10;

#[derive(Clone, Copy)]
enum Greed {
    IgnoreLimits,
    PathCharge(Weight),
    /// Breadth first, which meets the limit on depth wherever the links allow it.
    Shallowest,
}

/// Every cluster must have a path from the source. `running` holds the parents that are in use.
pub(crate) fn span(weights: &Weights, limits: Limits, running: &[Option<usize>]) -> Shape {
    let shape = |greed, kept: &[Option<usize>]| Shape::new(prim(weights, limits, greed, kept));
    let improved = |greed, kept| shape(greed, kept).improved(weights, limits);
    let unlimited = shape(Greed::IgnoreLimits, &[]);
    if unlimited.excess(limits) == 0 {
        return unlimited.improved(weights, limits);
    }
    let greeds = PATH_CHARGES.map(Greed::PathCharge).into_iter().chain([Greed::Shallowest]);
    let shapes = greeds.map(|greed| improved(greed, &[]));
    let size = if weights.size <= FEW_CLUSTERS { weights.size } else { 0 };
    let links = (1..size).flat_map(|child| (0..size).map(move |parent| (parent, child)));
    let forced =
        links.map(|(parent, child)| (0..size).map(|at| (at == child).then_some(parent)).collect::<Vec<_>>());
    let shapes =
        shapes.chain(forced.map(|kept| shape(Greed::PathCharge(0), &kept).improved(weights, limits)));
    let best = shapes.min_by_key(|shape| shape.score(weights, limits)).unwrap_or(unlimited);
    if running.iter().all(Option::is_none) {
        return best;
    }
    let good_enough = best.score(weights, limits) + best.unpenalized(weights) / WORTH_A_CHANGE;
    let repairs = [shape(Greed::PathCharge(0), running), improved(Greed::PathCharge(0), running)];
    repairs.into_iter().find(|shape| shape.score(weights, limits) <= good_enough).unwrap_or(best)
}

struct Growth<'a> {
    weights: &'a Weights,
    limits: Limits,
    greed: Greed,
    kept: &'a [Option<usize>],
    depth: Vec<usize>,
    fanout: Vec<usize>,
    path: Vec<Weight>,
}

impl Growth<'_> {
    /// The price of attaching `child` to `parent`, which is in the tree.
    fn offer(&self, parent: usize, child: usize) -> Option<(Weight, usize)> {
        let weight = self.weights.get(parent, child)?;
        let breaches = Weight::from(self.depth[parent] >= self.limits.depth)
            + Weight::from(self.fanout[parent] >= self.limits.fanout);
        let charge = match self.greed {
            Greed::IgnoreLimits => return Some((weight, parent)),
            _ if self.kept.get(child) == Some(&Some(parent)) => -unpenalized(weight),
            Greed::PathCharge(sixteenths) => self.path[parent] * sixteenths / 16,
            Greed::Shallowest => self.depth[parent].min(15) as Weight * (LIMIT / 16),
        };
        Some((weight + charge + breaches * LIMIT, parent))
    }
}

/// Returns each cluster's parent. The links in `kept` count as free.
fn prim(weights: &Weights, limits: Limits, greed: Greed, kept: &[Option<usize>]) -> Vec<usize> {
    let size = weights.size;
    let mut tree = Growth {
        weights,
        limits,
        greed,
        kept,
        depth: vec![0; size],
        fanout: vec![0; size],
        path: vec![0; size],
    };
    let mut parents = vec![0; size];
    let mut inside = vec![0];
    let mut outside: Vec<_> = (1..size).map(|child| (tree.offer(0, child), child)).collect();
    while let Some(((_, parent), at)) =
        outside.iter().enumerate().filter_map(|(at, (offer, _))| Some(((*offer)?, at))).min()
    {
        let (_, added) = outside.remove(at);
        parents[added] = parent;
        inside.push(added);
        tree.depth[added] = tree.depth[parent] + 1;
        tree.path[added] = tree.path[parent] + weights.get(parent, added).map_or(0, unpenalized);
        tree.fanout[parent] += 1;
        let is_now_full = tree.fanout[parent] == limits.fanout;
        for (best, child) in &mut outside {
            *best = match *best {
                Some((_, from)) if is_now_full && from == parent => {
                    inside.iter().filter_map(|parent| tree.offer(*parent, *child)).min()
                }
                held => held.into_iter().chain(tree.offer(added, *child)).min(),
            };
        }
    }
    parents
}
