//! The cost of copy trees for 500 clusters within the default limits, against the tree that has no limits.

use anyhow::{Result, ensure};
use std::{f64::consts::TAU, time::Instant};
use tailcast_api::{Link, Topology};
use tailcast_proto::Name;
use tailcast_tree::{Graph, Wish};

const CLUSTERS: usize = 500;
const REGIONS: usize = 25;

/// Every two clusters have a link, whose cost is their distance.
fn topology(places: &[(f64, f64)]) -> Result<Topology> {
    let names = (0..places.len()).map(|at| format!("c{at:03}").parse()).collect::<Result<Vec<Name>, _>>()?;
    let link = |(a, b): (usize, usize)| {
        let distance = f64::hypot(places[a].0 - places[b].0, places[a].1 - places[b].1);
        Link {
            between: [names[a].clone(), names[b].clone()],
            cost: (10_000.0 * distance) as u32,
            delay_us: 0,
        }
    };
    let links = (0..places.len()).flat_map(|b| (0..b).map(move |a| (a, b))).map(link).collect();
    Ok(Topology {
        clusters: names.iter().map(|name| (name.clone(), Vec::new())).collect(),
        links,
        ..Topology::default()
    })
}

fn measure(case: &str, places: &[(f64, f64)]) -> Result<()> {
    let topology = topology(places)?;
    let mut names: Vec<Name> = topology.clusters.keys().cloned().collect();
    let (wish, graph, began) = (Wish::new(names.remove(0), names), Graph::new(&topology), Instant::now());
    let (tree, took) = (graph.plan(&wish), began.elapsed());
    let (depth, fanout) = tree.parents.iter().fold((0, 0), |(depth, fanout), (child, parent)| {
        (tree.depth(child).max(depth), tree.children(parent).count().max(fanout))
    });
    let is_within = depth <= topology.max_depth as usize && fanout <= topology.max_fanout as usize;
    ensure!(is_within && tree.parents.len() == CLUSTERS - 1, "{case}: {:?}", tree.problems);

    let unlimited =
        Graph::new(&Topology { max_depth: u32::MAX, max_fanout: u32::MAX, ..topology }).plan(&wish);
    let least = graph.cost(&unlimited) as f64;
    let star: u64 = wish.to.iter().filter_map(|name| graph.link_cost(&wish.source, name)).sum();
    println!(
        "  {case:<10} {:.2} times the unconstrained cost (depth {}), at depth {depth} and fan-out {fanout}, in {} ms; \
         sending to each directly costs {:.1} times",
        graph.cost(&tree) as f64 / least,
        wish.to.iter().map(|name| unlimited.depth(name)).max().unwrap_or(0),
        took.as_millis(),
        star as f64 / least,
    );
    Ok(())
}

pub fn run() -> Result<()> {
    println!("Copy trees for {CLUSTERS} clusters at random places");
    let mut rng = fastrand::Rng::with_seed(1);
    let scattered: Vec<(f64, f64)> = (0..CLUSTERS).map(|_| (rng.f64(), rng.f64())).collect();
    let near = |at: usize| {
        let ((x, y), radius, angle) = (scattered[at % REGIONS], 0.02 * rng.f64(), TAU * rng.f64());
        (x + radius * angle.cos(), y + radius * angle.sin())
    };
    measure("scattered", &scattered)?;
    measure("in regions", &(0..CLUSTERS).map(near).collect::<Vec<_>>())
}
