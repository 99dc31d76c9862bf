//! The cache grows and shrinks under traffic, without moving a chunk or missing one.

use crate::harness::*;
use rustix::process::Signal;
use std::sync::atomic::{AtomicBool, Ordering};
use tailcast_client::ConsumerOptions;

const STANDBY: [&str; 3] = ["a4", "a5", "a6"];

/// The nodes that take new chunks, as `node` sees them.
fn serving(node: &Node) -> usize {
    let nodes = node.json("node list");
    nodes
        .as_array()
        .unwrap()
        .iter()
        .filter(|node| node["duty"] == "joining" || node["duty"] == "active")
        .count()
}

fn assert_resized_cleanly(lab: &Lab, traffic: Traffic) {
    traffic.flows();
    assert_eq!(traffic.total(|stats| stats.durable_reads), 0);
    assert_eq!(replay(&client(&lab.node("a")), traffic.finish()).durable_reads, 0);
    for node in lab.nodes() {
        assert_eq!((node.counter("range_reads"), node.counter("chunks_repaired")), (0, 0));
        assert!(node.counter("chunks_served") > 0, "{} served nothing", node.name);
    }
}

#[test]
fn growing_from_three_to_six_and_back_by_hand_causes_no_fallback() {
    let lab = Lab::up("--clusters a --nodes 3 --standby 3 --set cache.lifetime=1h");
    let first = lab.node("a");
    first.ok("stream create s");
    let traffic = Traffic::start(&first, &first, ConsumerOptions::new());
    (0..5).for_each(|_| traffic.flows());
    assert!(STANDBY.iter().all(|name| lab.node(name).json("status")["cached_chunks"] == 0));
    for (verb, size) in [("activate", 6), ("standby", 3)] {
        STANDBY.iter().for_each(|name| drop(first.ok(&format!("node {verb} {name}"))));
        wait_for("the new size", || serving(&first) == size);
        (0..5).for_each(|_| traffic.flows());
        assert_eq!(replay(&client(&first), traffic.acknowledged()).durable_reads, 0);
    }
    assert_resized_cleanly(&lab, traffic);
}

#[test]
fn the_autoscaler_grows_from_three_to_six_and_back_with_no_fallback() {
    let thresholds = "--set autoscale.bytes_per_second=2MB --set autoscale.release_after=3s";
    let lab = Lab::up(&format!("--clusters a --nodes 3 --standby 3 --set cache.lifetime=1h {thresholds}"));
    let first = lab.node("a");
    first.ok("stream create s");
    let (traffic, is_calm) = (Traffic::start(&first, &first, ConsumerOptions::new()), AtomicBool::new(false));
    assert_eq!(serving(&first), 3);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (client, began) = (client(&first), std::time::Instant::now());
            while !is_calm.load(Ordering::Relaxed) && began.elapsed() < TEST_TIMEOUT {
                assert_eq!(replay(&client, traffic.acknowledged()).durable_reads, 0);
            }
        });
        traffic.wait_until("six nodes", || serving(&first) == 6);
        traffic.flows();
        is_calm.store(true, Ordering::Relaxed);
    });
    traffic.wait_until("three nodes", || serving(&first) == 3);
    assert_resized_cleanly(&lab, traffic);
}

#[test]
fn a_spare_replaces_a_dead_node_and_is_released_when_that_returns() {
    let lab = Lab::up(
        "--clusters a --nodes 3 --standby 1 --set membership.dead_after=2s --set autoscale.release_after=1s",
    );
    let spare = lab.node("a4");
    spare.ok("stream create s");
    let traffic = Traffic::start(&spare, &spare, ConsumerOptions::new());
    lab.kill("a1");
    traffic.wait_until("the spare to serve", || spare.counter("chunks_served") > 0);
    lab.start("a1");
    traffic.wait_until("the spare to be released", || spare.json("status")["duty"] == "leaving");
    assert_eq!(traffic.total(|stats| stats.durable_reads), 0);
    traffic.finish();
}

#[test]
fn a_drained_owner_holds_nothing_when_it_stops_and_the_last_node_cannot_be_drained() {
    let lab = Lab::up("--clusters a --nodes 2 --set cache.replicas=1 --set cache.lifetime=3s");
    lab.node("a").ok("stream create s");
    let (owner, others) = lab.owner_and_others("a", "s");
    let traffic = Traffic::start(&owner, &owner, ConsumerOptions::new());
    others[0].ok(&format!("node drain {}", owner.name));
    assert_eq!(owner.json("status")["owned_shards"], 0);
    wait_for("its chunks to be gone", || owner.json("status")["cached_chunks"] == 0);
    owner.signal(Signal::TERM);
    traffic.flows();
    assert_eq!(traffic.total(|stats| stats.durable_reads), 0);
    others[0].run(&format!("node drain {}", others[0].name)).fails(1, "is the last with the role");
    others[0].run("node drain nobody").fails(1, "has no live node nobody");
    traffic.finish();
}
