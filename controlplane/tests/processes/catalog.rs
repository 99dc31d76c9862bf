//! The catalog stays small, and outlives its files.

use crate::harness::*;
use rustix::process::Signal;
use serde_json::json;
use std::{fs, thread};

fn catalog_files(node: &Node) -> usize {
    fs::read_dir(node.storage.join("catalog")).unwrap().count()
}

/// Each change adds an entry.
fn change_often(node: &Node, stream: &str, times: u64) {
    for number in 1..=times {
        let body = json!({"roll_bytes": 100_000 + number}).to_string();
        let (status, answer) = http_with("PATCH", &node.server, &format!("/v1/streams/{stream}"), &body);
        assert_eq!(status, 200, "{answer}");
    }
}

#[test]
fn the_catalog_is_compacted_while_nodes_change_it_and_one_sleeps() {
    let lab = Lab::up("--clusters a --nodes 3 --set membership.dead_after=1s");
    let [first, second, sleeper] = ["a1", "a2", "a3"].map(|name| lab.node(name));
    ["s", "t", "gone"].iter().for_each(|name| drop(first.ok(&format!("stream create {name}"))));
    first.produce("s", b"kept\n");
    sleeper.pause();
    wait_for("the sleeper to be left out", || first.json("status")["nodes"] == 2);
    first.ok("stream delete gone");
    thread::scope(|scope| {
        scope.spawn(|| change_often(&first, "s", 40));
        change_often(&second, "t", 40);
    });
    wait_for("a compaction", || catalog_files(&first) < 50);

    let assert_current = |node: &Node| {
        let streams = node.json("stream list");
        let facts =
            |stream: &serde_json::Value| json!([stream["name"], stream["version"], stream["roll_bytes"]]);
        let facts: Vec<_> = streams.as_array().unwrap().iter().map(facts).collect();
        assert_eq!(facts[1..], [json!(["s", 41, 100_040]), json!(["t", 41, 100_040])]);
        assert_eq!(facts[0][0], "late");
    };
    sleeper.signal(Signal::CONT);
    sleeper.ok("stream create late");
    assert_current(&sleeper);
    lab.restart("a1");
    assert_current(&lab.node("a1"));
    assert_eq!(first.ok("consume s --no-follow"), b"kept\n");
    Process::start(tailcast("verify --data").arg(&first.storage)).succeeds();
}

#[test]
fn a_node_whose_directory_is_removed_writes_its_catalog_and_its_own_files_anew() {
    let lab = Lab::up("--clusters a --security tls");
    let node = lab.node("a");
    node.ok("stream create s --shards 3");
    let own_files =
        || ["node.json", "cluster.json", "secret.json"].map(|name| fs::read(node.data.join(name)).ok());
    let before = own_files();
    fs::rename(&node.data, lab.path("removed")).unwrap();
    wait_for("the files", || {
        own_files() == before && node.data.join("catalog").is_dir() && catalog_files(&node) > 0
    });
    Process::start(tailcast("serve --config").arg(&node.config)).fails(1, "is in use by another node");
    node.ok("stream create t");
    lab.restart("a");
    assert_eq!([&node.json("stream show s")["shards"], &node.json("stream show t")["shards"]], [3, 1]);
}
