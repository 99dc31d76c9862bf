//! Local improvement of a tree. Every move lowers its score, so it ends.

use crate::graph::{LIMIT, Limits, Weight, Weights, unpenalized};

const MAX_SWEEPS: usize = 40;

/// A tree whose root is number 0.
pub(crate) struct Shape {
    /// The root's entry means nothing.
    pub parents: Vec<usize>,
    pub children: Vec<Vec<usize>>,
    pub depth: Vec<usize>,
    /// Hops down to the furthest descendant.
    height: Vec<usize>,
}

impl Shape {
    pub fn new(parents: Vec<usize>) -> Self {
        let size = parents.len();
        let mut shape =
            Self { parents, children: vec![Vec::new(); size], depth: vec![0; size], height: vec![0; size] };
        shape.measure();
        shape
    }

    fn measure(&mut self) {
        self.children.iter_mut().for_each(Vec::clear);
        (1..self.parents.len()).for_each(|child| self.children[self.parents[child]].push(child));
        let mut order = self.children[0].clone();
        let mut next = 0;
        while let Some(&at) = order.get(next) {
            self.depth[at] = self.depth[self.parents[at]] + 1;
            order.extend(&self.children[at]);
            next += 1;
        }
        self.height.fill(0);
        for at in order.into_iter().rev() {
            let parent = self.parents[at];
            self.height[parent] = self.height[parent].max(self.height[at] + 1);
        }
    }

    /// Hops and children beyond the limits.
    pub fn excess(&self, limits: Limits) -> usize {
        let hops = self.depth.iter().map(|depth| depth.saturating_sub(limits.depth));
        hops.chain(self.children.iter().map(|children| children.len().saturating_sub(limits.fanout))).sum()
    }

    fn links<'a>(&'a self, weights: &'a Weights) -> impl Iterator<Item = Weight> + 'a {
        (1..self.parents.len()).filter_map(|child| weights.get(self.parents[child], child))
    }

    pub fn score(&self, weights: &Weights, limits: Limits) -> Weight {
        self.links(weights).sum::<Weight>() + self.excess(limits) as Weight * LIMIT
    }

    pub fn unpenalized(&self, weights: &Weights) -> Weight {
        self.links(weights).map(unpenalized).sum()
    }

    pub fn improved(mut self, weights: &Weights, limits: Limits) -> Self {
        let size = self.parents.len();
        for _ in 0..MAX_SWEEPS {
            let mut has_moved = false;
            for (a, b) in (1..size).flat_map(|a| (0..size).map(move |b| (a, b))).filter(|(a, b)| a != b) {
                let moved = self.reparent(a, b, weights, limits).or_else(|| {
                    (b > a).then_some(())?;
                    self.swap_parents(a, b, weights, limits).or_else(|| self.swap_places(a, b, weights))
                });
                if moved.is_some() {
                    self.measure();
                    has_moved = true;
                }
            }
            if !has_moved {
                break;
            }
        }
        self
    }

    /// Whether `child` and its descendants can hang from `parent` with no loop, and no hop too many that is new.
    fn fits(&self, child: usize, parent: usize, limits: Limits) -> bool {
        let mut ancestors = std::iter::successors(Some(parent), |at| (*at != 0).then(|| self.parents[*at]));
        (self.depth[parent] < self.depth[child]
            || self.depth[parent] + 1 + self.height[child] <= limits.depth)
            && ancestors.all(|ancestor| ancestor != child)
    }

    fn reparent(&mut self, child: usize, parent: usize, weights: &Weights, limits: Limits) -> Option<()> {
        let old = self.parents[child];
        let is_too_deep = self.depth[child] + self.height[child] > limits.depth;
        let breaches = Weight::from(self.children[parent].len() >= limits.fanout)
            - Weight::from(self.children[old].len() > limits.fanout)
            - Weight::from(is_too_deep && self.depth[parent] < self.depth[old]);
        let change = weights.get(parent, child)? - weights.get(old, child)? + breaches * LIMIT;
        (parent != old && change < 0 && self.fits(child, parent, limits))
            .then(|| self.parents[child] = parent)
    }

    /// Exchanges two subtrees, which works where their parents have no room for another child.
    fn swap_parents(&mut self, a: usize, b: usize, weights: &Weights, limits: Limits) -> Option<()> {
        let of_a = self.parents[a];
        let of_b = self.parents[b];
        let change =
            weights.get(of_b, a)? + weights.get(of_a, b)? - weights.get(of_a, a)? - weights.get(of_b, b)?;
        (change < 0 && self.fits(a, of_b, limits) && self.fits(b, of_a, limits))
            .then(|| self.parents.swap(a, b))
    }

    /// Exchanges two clusters and leaves the shape as it is.
    fn swap_places(&mut self, a: usize, b: usize, weights: &Weights) -> Option<()> {
        let other = |at: usize| {
            if at == a {
                b
            } else if at == b {
                a
            } else {
                at
            }
        };
        let below =
            self.children[a].iter().chain(&self.children[b]).copied().filter(|at| *at != a && *at != b);
        let mut change = 0;
        for child in below.chain([a, b]) {
            let parent = self.parents[child];
            change += weights.get(other(parent), other(child))? - weights.get(parent, child)?;
        }
        (change < 0).then(|| {
            self.parents.iter_mut().for_each(|parent| *parent = other(*parent));
            self.parents.swap(a, b);
        })
    }
}
