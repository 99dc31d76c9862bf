//! The clusters' places, and each stream's tree as the production planner makes it.

use fastrand::Rng;
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};
use tailcast_api::{Definition, Link, Topology, Tree};
use tailcast_proto::{Name, StreamId, Term};
use tailcast_tree::{Graph, Wish};

pub struct Trees {
    /// Sorted, so that a name's place is its cluster's number.
    names: Vec<Name>,
    /// In milliseconds along a line.
    places: Vec<u64>,
    graph: Graph,
    planned_for: BTreeMap<(StreamId, Term), BTreeSet<[Name; 2]>>,
}

pub fn name(prefix: &str, number: usize) -> Name {
    format!("{prefix}{number:03}").parse().expect("letters and digits are a name")
}

impl Trees {
    pub fn new(clusters: usize, rng: &mut Rng) -> Self {
        let names: Vec<Name> = (0..clusters).map(|cluster| name("c", cluster)).collect();
        let places: Vec<u64> = names.iter().map(|_| rng.u64(..50)).collect();
        let link = |(a, b): (usize, usize)| {
            let distance = places[a].abs_diff(places[b]) + 1;
            Link {
                between: [names[a].clone(), names[b].clone()],
                cost: distance.pow(2) as u32,
                delay_us: distance * 1000,
            }
        };
        let graph = Graph::new(&Topology {
            clusters: names.iter().map(|name| (name.clone(), Vec::new())).collect(),
            links: (0..clusters).flat_map(|a| (0..a).map(move |b| (a, b))).map(link).collect(),
            ..Topology::default()
        });
        Self { names, places, graph, planned_for: BTreeMap::new() }
    }

    pub fn names(&self) -> &[Name] {
        &self.names
    }

    pub fn number(&self, cluster: &Name) -> usize {
        self.names.partition_point(|other| other < cluster)
    }

    /// One way.
    pub fn delay(&self, a: usize, b: usize) -> Duration {
        match a == b {
            true => Duration::from_micros(50),
            false => Duration::from_millis(self.places[a].abs_diff(self.places[b]) + 1),
        }
    }

    pub fn parent(&self, tree: &Tree, cluster: usize) -> Option<usize> {
        self.names.binary_search(tree.parents.get(&self.names[cluster])?).ok()
    }

    pub fn first(&self, source: &Name) -> Tree {
        self.graph.plan(&Wish::new(source.clone(), self.names.clone()))
    }

    /// Plans around the links that are down. A joining cluster counts as caught up by the next plan, true or not.
    /// `None` if the tree stays.
    pub fn replan(&mut self, stream: &Definition, down: &[[usize; 2]]) -> Option<Definition> {
        let down_links: BTreeSet<_> =
            down.iter().map(|ends| ends.map(|end| self.names[end].clone())).collect();
        let last = self.planned_for.insert((stream.id, stream.term()), down_links.clone());
        if last.unwrap_or_default() == down_links
            && stream.tree.joining.is_empty()
            && stream.tree.down.is_empty()
        {
            return None;
        }
        let tree = self.graph.plan(&Wish {
            down_links,
            caught_up: stream.tree.joining.keys().cloned().collect(),
            running: Some(stream.tree.clone()),
            version: stream.version + 1,
            ..Wish::new(stream.source.clone(), self.names.clone())
        });
        (tree != stream.tree).then(|| Definition { version: stream.version + 1, tree, ..stream.clone() })
    }
}
