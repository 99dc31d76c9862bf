//! Old and new nodes work together.

use super::*;
use std::collections::BTreeSet;

const RECORDS: usize = 5000;

/// A lab of the old release, in which the `upgraded` nodes have been restarted with the new one.
pub fn mixed_lab(options: &str, upgraded: &[&str]) -> Lab {
    let mut lab = lab_of(&old_binary(), options);
    lab.switch_to(&new_binary());
    upgraded.iter().for_each(|name| lab.does(&format!("restart {name}")));
    for node in lab.nodes() {
        node.assert_runs(&if upgraded.contains(&node.name.as_str()) { new_binary() } else { old_binary() });
    }
    lab
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn clusters_of_both_releases_copy_to_each_other() {
    clusters_copy("none");
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn clusters_of_both_releases_copy_to_each_other_with_credentials() {
    clusters_copy("tls");
}

/// The new cluster lies between two old ones, so it is a source, a relay and a destination.
fn clusters_copy(security: &str) {
    let lab = mixed_lab(&format!("--clusters a,b,c --security {security}"), &["b1"]);
    for (stream, source, to) in [("from-old", "a", "b,c"), ("from-new", "b", "a,c")] {
        let source = lab.node(source);
        source.ok(&format!("stream create {stream} --shards 2 --roll-bytes 128KiB"));
        // These are copied as history, and the next as they come.
        produce_keyed(&source, stream, 0..RECORDS);
        source.ok(&format!("stream update {stream} --to {to}"));
        lab.nodes().iter().for_each(|node| node.await_state(stream, "idle"));
        produce_keyed(&source, stream, RECORDS..2 * RECORDS);
        for node in lab.nodes() {
            assert_cached(&lab, &node, stream, "net", 2 * RECORDS);
        }
        wait_for("the health of the whole tree", || {
            source.json(&format!("tree {stream}"))["health"].as_object().unwrap().len() == 3
        });
    }
    wait_for("the chain", || lab.node("c").hops("from-old") == "a>b b>c");
    lab.assert_same_files();

    for (author, version) in [("b", 1), ("a", 2)] {
        lab.node(author)
            .set_topology(&lab.topology().replace("cost = 4", &format!("cost = {}", 4 + version)));
        for node in lab.nodes() {
            wait_for("the topology", || node.json("status")["topology_version"] == version);
        }
    }
    lab.node("a").ok("stream delete from-old");
    lab.node("b").ok("stream delete from-new");
    wait_for("the copies to go", || lab.nodes().iter().all(|node| node.files().is_empty()));
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn one_new_node_schedules_old_ones_which_then_take_its_shards() {
    one_cluster_works("none", &["a1", "b1"]);
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn one_old_node_schedules_new_ones_which_then_take_its_shards_with_credentials() {
    one_cluster_works("tls", &["a2", "a3", "b2"]);
}

/// The first node of each cluster is its scheduler, and of another release than the rest. Only `a3` sends to other
/// clusters, so it reads from owners of both releases.
fn one_cluster_works(security: &str, upgraded: &[&str]) {
    let roles = "ingest,scheduler,data_cache,metadata_cache";
    let options =
        format!("--clusters a,b --nodes 3,2 --security {security} --roles a1={roles} --roles a2={roles}");
    let lab = mixed_lab(&options, upgraded);
    for (cluster, size) in [("a", 3), ("b", 2)] {
        for node in lab.nodes_of(cluster) {
            wait_for("the nodes to count each other", || node.json("status")["nodes"] == size);
        }
    }
    // With so many shards, every node owns some.
    lab.node("a1").ok("stream create s --shards 48 --to b");
    produce_keyed(&lab.node("a2"), "s", 0..RECORDS);
    for node in lab.nodes() {
        assert_cached(&lab, &node, "s", "net", RECORDS);
    }
    for cluster in ["a", "b"] {
        let names: BTreeSet<String> = lab.nodes_of(cluster).into_iter().map(|node| node.name).collect();
        wait_for("every node to own a shard", || owners(&lab.node(cluster)) == names);
        assert_eq!(lab.node(&format!("{cluster}2")).json("status")["scheduler"], format!("{cluster}1"));
    }
    for node in lab.nodes() {
        assert!(node.counter("chunks_served") > 0, "{} has served no chunk", node.name);
        wait_for("no problems", || node.json("status")["problems"] == serde_json::json!([]));
    }

    lab.kill("a1");
    lab.kill("b1");
    produce_keyed(&lab.node("a2"), "s", RECORDS..2 * RECORDS);
    for name in ["a2", "b2"] {
        assert_cached(&lab, &lab.node(name), "s", "net", 2 * RECORDS);
    }
}

fn owners(node: &Node) -> BTreeSet<String> {
    let stream = node.json("stream show s");
    stream["shard_status"]
        .as_array()
        .unwrap()
        .iter()
        .map(|shard| shard["owner"].as_str().unwrap().into())
        .collect()
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn what_the_old_release_cannot_honour_is_refused_until_it_is_upgraded() {
    let lab = mixed_lab("--clusters a,b,c --nodes 1,1,2", &["a1", "b1", "c1"]);
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b,c");
    a.ok("stream create t --to b --min-copies 2");
    a.produce("s", &numbered(0..100));
    lab.node("c2").await_state("s", "idle");
    for (node, command) in [
        (&b, "stream promote s"),
        (&b, "stream promote s --force"),
        (&a, "stream update s --min-copies 2"),
        (&a, "stream update t --to b,c"),
    ] {
        node.run(command).fails(1, "cluster c has a node of an earlier release");
    }
    lab.node("c1").run("stream rebuild s").fails(1, "node c2 runs an earlier release");
    // It holds no copy of this one, so it only has to pass the definition on.
    b.ok("stream promote t");
    lab.node("c2").await_source("t", "b");
    lab.does("restart c2");
    wait_for("the promotion", || b.run("stream promote s").status() == Some(0));
    b.produce("s", &numbered(100..200));
    lab.nodes().iter().for_each(|node| node.await_lines("s", &numbered(0..200)));
}
