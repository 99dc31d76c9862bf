//! From a stream's destinations and the known outages to its next tree.

use crate::{
    Graph,
    graph::{DOWN, JOINING, Weight, Weights},
    relays::{Clusters, Parents, Problem},
};
use std::collections::{BTreeMap, BTreeSet};
use tailcast_api::Tree;
use tailcast_proto::Name;

/// What a tree is planned from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wish {
    pub source: Name,
    pub to: Vec<Name>,
    pub down_links: BTreeSet<[Name; 2]>,
    /// The tree in use. A stream that has none has no records either, so no cluster needs to catch up.
    pub running: Option<Tree>,
    /// Its joining clusters that have caught up.
    pub caught_up: BTreeSet<Name>,
    /// The version that the new tree will have.
    pub version: u64,
}

impl Wish {
    /// For a new stream, with every link up.
    pub fn new(source: Name, to: Vec<Name>) -> Self {
        Self {
            source,
            to,
            down_links: BTreeSet::new(),
            running: None,
            caught_up: BTreeSet::new(),
            version: 1,
        }
    }
}

impl Graph {
    /// Says why for each destination that no tree can reach.
    pub fn unreachable(&self, source: &Name, to: &[Name]) -> Vec<String> {
        let reached = self.index(source).map(|source| self.weights.reached(source, Weight::MAX));
        let why = |name: &Name| match (self.index(name), &reached) {
            (None, _) => Some(format!("cluster {name} is not in the topology; add it, or fix the name")),
            (_, None) => {
                Some(format!("cluster {name} cannot be reached: add its source, {source}, to the topology"))
            }
            (Some(at), Some(reached)) => (!reached[at])
                .then(|| format!("no links lead from {source} to cluster {name}; add one to the topology")),
        };
        to.iter().filter(|name| *name != source).filter_map(why).collect()
    }

    /// A tree reaches all that it can even if that breaks a limit, and names what it could not do.
    pub fn plan(&self, wish: &Wish) -> Tree {
        let mut tree = Tree { problems: self.unreachable(&wish.source, &wish.to), ..Tree::default() };
        let Some(source) = self.index(&wish.source) else { return tree };
        let (weights, is_up) = self.penalized(source, &wish.down_links);
        let members = self.members(source, wish, &weights);
        let names = members.iter().map(|at| (&self.names[*at], is_up[*at]));
        tree.down = names.clone().filter(|(_, is_up)| !is_up).map(|(name, _)| name.clone()).collect();
        let joining =
            |(name, is_up): (&Name, bool)| Some((name.clone(), joining_since(wish, name).filter(|_| is_up)?));
        tree.joining = names.filter_map(joining).collect();

        let is_joining: Vec<bool> = self.names.iter().map(|name| tree.joining.contains_key(name)).collect();
        let weights = Weights::from_fn(weights.size, |parent, child| {
            Some(weights.get(parent, child)? + Weight::from(is_joining[parent]) * JOINING)
        });
        let (_, parents) = self.problem(source, &weights).over(&members, &self.running(wish));
        let named = |(child, parent): (usize, usize)| (self.names[child].clone(), self.names[parent].clone());
        tree.parents = parents.into_iter().map(named).collect();
        tree.problems.extend(self.breaches(&tree));
        tree
    }

    fn problem<'a>(&self, source: usize, weights: &'a Weights) -> Problem<'a> {
        Problem { weights, limits: self.limits, source }
    }

    fn running(&self, wish: &Wish) -> Parents {
        let parents = wish.running.iter().flat_map(|tree| &tree.parents);
        parents.filter_map(|(child, parent)| self.index(child).zip(self.index(parent))).collect()
    }

    /// Also returns which clusters are up. One that the source cannot reach over working links is penalized as a
    /// parent, and so becomes a leaf.
    fn penalized(&self, source: usize, down_links: &BTreeSet<[Name; 2]>) -> (Weights, Vec<bool>) {
        let size = self.weights.size;
        let mut is_down = vec![false; size * size];
        for (a, b) in down_links.iter().filter_map(|[a, b]| self.index(a).zip(self.index(b))) {
            is_down[a * size + b] = true;
            is_down[b * size + a] = true;
        }
        let links = Weights::from_fn(size, |a, b| {
            Some(self.weights.get(a, b)? + Weight::from(is_down[a * size + b]) * DOWN)
        });
        let is_up = links.reached(source, DOWN);
        let penalized = |parent: usize, child: usize| match is_up[parent] {
            true => links.get(parent, child),
            false => Some(self.weights.get(parent, child)? + 2 * DOWN),
        };
        (Weights::from_fn(size, penalized), is_up)
    }

    /// The destinations, and three kinds of relay: those of the healthy tree, which keep their files through an
    /// outage; those that lead around the outages; and those that feed a cluster now, until it has another parent.
    fn members(&self, source: usize, wish: &Wish, penalized: &Weights) -> Clusters {
        let has_path = self.weights.reached(source, Weight::MAX);
        let is_possible = |at: &usize| has_path[*at] && *at != source;
        let wanted: Clusters =
            wish.to.iter().filter_map(|name| self.index(name)).filter(is_possible).collect();
        if wanted.len() + 1 == self.names.len() {
            return wanted;
        }
        let mut members: Clusters =
            self.problem(source, &self.weights).with_relays(&wanted).into_keys().collect();
        if !wish.down_links.is_empty() {
            members.extend(self.problem(source, penalized).with_relays(&wanted).into_keys());
        }
        let running = self.running(wish);
        let feeders: Clusters =
            members.iter().filter_map(|at| running.get(at).copied()).filter(is_possible).collect();
        // A feeder that the members have no link to is of no more use.
        let is_member = |at: usize| at == source || members.contains(&at) || feeders.contains(&at);
        let among =
            Weights::from_fn(self.weights.size, |a, b| self.weights.get(a, b).filter(|_| is_member(b)));
        let is_linked = among.reached(source, Weight::MAX);
        members.iter().chain(feeders.iter().filter(|at| is_linked[**at])).copied().collect()
    }

    fn breaches(&self, tree: &Tree) -> Vec<String> {
        let mut problems = Vec::new();
        let mut fanouts = BTreeMap::<&Name, usize>::new();
        for (child, parent) in &tree.parents {
            *fanouts.entry(parent).or_default() += 1;
            let depth = tree.depth(child);
            let limit = self.limits.depth;
            if depth > limit {
                problems.push(format!(
                    "cluster {child} is {depth} hops from the source, over `max_depth` of {limit}; add a link, or raise a limit"
                ));
            }
        }
        let limit = self.limits.fanout;
        problems.extend(fanouts.into_iter().filter(|(_, fanout)| *fanout > limit).map(|(parent, fanout)| {
            format!(
                "cluster {parent} feeds {fanout} clusters, over `max_fanout` of {limit}; \
                 add a link, or raise a limit"
            )
        }));
        problems
    }
}

/// A cluster joins when it is new or comes back, until it has caught up.
fn joining_since(wish: &Wish, name: &Name) -> Option<u64> {
    let running = wish.running.as_ref()?;
    if !running.parents.contains_key(name) || running.down.contains(name) {
        return Some(wish.version);
    }
    running.joining.get(name).copied().filter(|_| !wish.caught_up.contains(name))
}
