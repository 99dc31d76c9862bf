//! The clusters' places, and each stream's tree as the production planner makes it.

use fastrand::Rng;
use std::{collections::BTreeSet, rc::Rc, time::Duration};
use tailcast_api::{Link, Topology, Tree};
use tailcast_proto::Name;
use tailcast_tree::{Graph, Wish};

pub struct Trees {
    /// Sorted, so that a name's place is its cluster's number.
    names: Vec<Name>,
    /// In milliseconds along a line.
    places: Vec<u64>,
    graph: Graph,
    /// By stream, each with its version.
    pub current: Vec<Rc<(u64, Tree)>>,
    planned_for: BTreeSet<[Name; 2]>,
}

pub fn name(prefix: &str, number: usize) -> Name {
    format!("{prefix}{number:03}").parse().expect("letters and digits are a name")
}

impl Trees {
    pub fn new(clusters: usize, streams: usize, rng: &mut Rng) -> Self {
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
        let plan = |source: &Name| Rc::new((1, graph.plan(&Wish::new(source.clone(), names.clone()))));
        Self {
            current: names[..streams].iter().map(plan).collect(),
            names,
            places,
            graph,
            planned_for: BTreeSet::new(),
        }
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

    pub fn is_joining(&self, tree: &Tree, cluster: usize) -> bool {
        tree.joining.contains_key(&self.names[cluster])
    }

    /// Plans around the links that are down. A joining cluster counts as caught up by the next plan, true or not.
    /// Returns how many trees have changed.
    pub fn replan(&mut self, down: impl Iterator<Item = [usize; 2]>) -> u64 {
        let down_links: BTreeSet<_> = down.map(|ends| ends.map(|end| self.names[end].clone())).collect();
        let is_news = std::mem::replace(&mut self.planned_for, down_links.clone()) != down_links;
        let mut changed = 0;
        for (source, current) in self.names.iter().zip(&mut self.current) {
            let (version, running) = &**current;
            if !is_news && running.joining.is_empty() {
                continue;
            }
            let tree = self.graph.plan(&Wish {
                down_links: down_links.clone(),
                caught_up: running.joining.keys().cloned().collect(),
                running: Some(running.clone()),
                version: version + 1,
                ..Wish::new(source.clone(), self.names.clone())
            });
            if tree != *running {
                (*current, changed) = (Rc::new((version + 1, tree)), changed + 1);
            }
        }
        changed
    }
}
