use crate::{Graph, Wish};
use std::collections::BTreeSet;
use tailcast_api::{Link, Topology, Tree};
use tailcast_proto::Name;

fn name(at: usize) -> Name {
    format!("c{at:03}").parse().unwrap()
}

/// `cost` is asked once for each pair.
fn topology(size: usize, limits: [u32; 2], mut cost: impl FnMut(usize, usize) -> Option<u32>) -> Topology {
    let pairs = (0..size).flat_map(|b| (0..b).map(move |a| (a, b)));
    let links =
        pairs.filter_map(|(a, b)| Some(Link { between: [name(a), name(b)], cost: cost(a, b)?, delay_us: 0 }));
    let clusters = (0..size).map(|at| (name(at), vec!["127.0.0.1:1".into()])).collect();
    Topology {
        clusters,
        links: links.collect(),
        max_depth: limits[0],
        max_fanout: limits[1],
        ..Topology::default()
    }
}

/// As in the lab: neighbours have the cheapest links.
fn line(size: usize) -> Graph {
    Graph::new(&topology(size, [4, 8], |a, b| Some((b - a).pow(2) as u32)))
}

fn wish(to: impl IntoIterator<Item = usize>) -> Wish {
    Wish::new(name(0), to.into_iter().map(name).collect())
}

fn hops(tree: &Tree) -> String {
    let hop = |(child, parent): (&Name, &Name)| format!("{}>{}", &parent.as_str()[3..], &child.as_str()[3..]);
    tree.parents.iter().map(hop).collect::<Vec<_>>().join(" ")
}

fn kruskal(topology: &Topology) -> u64 {
    let mut links = topology.links.clone();
    let mut groups = Vec::<BTreeSet<Name>>::new();
    groups.extend(topology.clusters.keys().map(|name| [name.clone()].into()));
    links.sort_by_key(|link| link.cost);
    let mut joins = |link: &&Link| {
        let [a, b] =
            link.between.each_ref().map(|end| groups.iter().position(|group| group.contains(end)).unwrap());
        let moved = std::mem::take(&mut groups[b]);
        groups[a].extend(moved);
        a != b
    };
    links.iter().filter(&mut joins).map(|link| u64::from(link.cost)).sum()
}

/// Tries every choice of parents. A cluster that is not wanted may be its own parent, and is then left out.
fn brute_force(graph: &Graph, wanted: &[usize]) -> Option<u64> {
    let size = graph.names.len();
    let costs: Vec<Vec<_>> =
        (0..size).map(|a| (0..size).map(|b| graph.link_cost(&name(a), &name(b))).collect()).collect();
    let cost_of = |code: usize| {
        let parent = |at: usize| code / size.pow(at as u32 - 1) % size;
        let mut fanout = [0; 8];
        let mut cost = 0;
        for at in (1..size).filter(|at| parent(*at) != *at || wanted.contains(at)) {
            let path = std::iter::successors(Some(at), |at| (*at != 0).then(|| parent(*at)));
            path.take(graph.limits.depth + 1).find(|at| *at == 0)?;
            fanout[parent(at)] += 1;
            cost += costs[parent(at)][at]?;
        }
        fanout.iter().all(|fanout| *fanout <= graph.limits.fanout).then_some(cost)
    };
    (0..size.pow(size as u32 - 1)).filter_map(cost_of).min()
}

#[test]
fn without_a_binding_limit_the_tree_is_the_minimum_spanning_tree() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let size = rng.usize(2..40);
        let dearest = rng.u32(1..1_000_000);
        let topology =
            topology(size, [64, 64], |a, b| (b - a == 1 || rng.bool()).then(|| rng.u32(..=dearest)));
        let graph = Graph::new(&topology);
        let tree = graph.plan(&wish(1..size));
        assert_eq!(
            (graph.cost(&tree), tree.parents.len(), tree.problems.len()),
            (kruskal(&topology), size - 1, 0)
        );
    }
}

#[test]
fn under_binding_limits_the_tree_is_close_to_the_best_there_is() {
    let mut rng = fastrand::Rng::with_seed(2);
    for (wanted, is_spanning) in [(vec![1, 2, 3, 4, 5, 6], true), (vec![2, 4, 5, 6], false)] {
        let mut ratios = Vec::new();
        let mut binding = 0;
        for limits in [[2, 2], [2, 3], [3, 2], [2, 6], [6, 1]].into_iter().cycle().take(150) {
            let topology = topology(7, limits, |_, _| Some(rng.u32(1..100)));
            let graph = Graph::new(&topology);
            let tree = graph.plan(&wish(wanted.clone()));
            let best = brute_force(&graph, &wanted).unwrap();
            assert_eq!(tree.problems, [""; 0]);
            assert!(
                graph.cost(&tree) >= best && wanted.iter().all(|at| tree.parents.contains_key(&name(*at)))
            );
            binding += usize::from(best > kruskal(&topology));
            ratios.push(graph.cost(&tree) as f64 / best as f64);
        }
        let mean = ratios.iter().sum::<f64>() / 150.0;
        let worst = ratios.iter().copied().fold(0.0, f64::max);
        let exact = ratios.iter().filter(|ratio| **ratio == 1.0).count();
        println!("{exact} of 150 exact, mean {mean:.3}, worst {worst:.2}");
        assert!(mean < 1.01 && worst < 1.35 && exact >= 135 && (binding > 100 || !is_spanning));
    }
}

#[test]
fn what_cannot_be_done_is_named_and_the_rest_is_served() {
    let path = Graph::new(&topology(7, [4, 8], |a, b| (b - a == 1 && b < 6).then_some(1)));
    let tree = path.plan(&wish([5, 6, 7]));
    assert_eq!(hops(&tree), "0>1 1>2 2>3 3>4 4>5");
    let expected =
        ["no links lead from c000 to cluster c006", "cluster c007 is not in", "cluster c005 is 5 hops"];
    assert!(
        tree.problems.iter().zip(expected).filter(|(problem, start)| problem.starts_with(start)).count() == 3
    );

    let star = Graph::new(&topology(4, [4, 2], |a, _| (a == 0).then_some(1)));
    assert!(star.plan(&wish(1..4)).problems[0].starts_with("cluster c000 feeds 3 clusters"));
}

#[test]
fn a_dead_relay_becomes_a_leaf_and_is_promoted_only_after_it_has_caught_up() {
    let graph = line(4);
    let mut wish = wish([3]);
    let mut next = |change: &dyn Fn(&mut Wish)| {
        wish.version += 1;
        change(&mut wish);
        wish.running.insert(graph.plan(&wish)).clone()
    };
    assert_eq!(hops(&next(&|_| ())), "0>1 1>2 2>3");
    let outage = next(&|wish| wish.down_links = [0, 2, 3].map(|at| [name(at), name(1)]).into());
    assert_eq!((hops(&outage).as_str(), outage.down), ("0>1 0>2 2>3", [name(1)].into()));
    let back = next(&|wish| wish.down_links.clear());
    assert_eq!((hops(&back).as_str(), &back.joining), ("0>1 0>2 2>3", &[(name(1), 4)].into()));
    assert_eq!(next(&|_| ()), back);
    assert_eq!(hops(&next(&|wish| wish.caught_up = [name(1)].into())), "0>1 1>2 2>3");
}

#[test]
fn a_relay_that_is_no_longer_needed_stays_until_its_child_has_moved() {
    let detour = Graph::new(&topology(3, [4, 8], |_, _| Some(1)));
    let mut wish = Wish { down_links: [[name(0), name(2)]].into(), ..wish([2]) };
    let mut trees = Vec::new();
    for _ in 0..3 {
        trees.push(hops(wish.running.insert(detour.plan(&wish))));
        wish.down_links.clear();
    }
    assert_eq!(trees, ["0>1 1>2", "0>1 0>2", "0>2"]);
}

#[test]
fn one_outage_moves_few_clusters_of_a_large_tree() {
    let mut rng = fastrand::Rng::with_seed(3);
    let places: Vec<(f64, f64)> = (0..80).map(|_| (rng.f64(), rng.f64())).collect();
    let distance = |a: usize, b: usize| f64::hypot(places[a].0 - places[b].0, places[a].1 - places[b].1);
    let graph = Graph::new(&topology(80, [4, 8], |a, b| Some((1000.0 * distance(a, b)) as u32)));
    let before = graph.plan(&wish(1..80));
    let (child, parent) = before.parents.iter().find(|(child, _)| before.depth(child) == 3).unwrap();
    let down_links = [[child.clone(), parent.clone()]].into();
    let after = graph.plan(&Wish { down_links, running: Some(before.clone()), ..wish(1..80) });
    let moved = before.parents.iter().filter(|(child, parent)| after.parents[*child] != **parent).count();
    assert!(after.parents[child] != *parent && after.problems.is_empty() && moved <= 10, "{moved}");
}
