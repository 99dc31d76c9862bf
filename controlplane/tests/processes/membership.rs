//! A misconfigured node harms no healthy one and never looks healthy, and a dead node stays visible.

use crate::harness::*;
use rustix::process::Signal;
use serde_json::json;
use std::fs;

const SEED: &str = "membership.seeds = ['HOST:7400']";

fn member(name: &str, more: &str) -> String {
    format!("node = '{name}'\ncluster = 'c'\nstorage = 'shared'\nmembership.dead_after = '2s'\n{more}")
}

/// The node at port 7400 has never seen another, and still takes records.
#[track_caller]
fn assert_undisturbed(site: &Site, node: &Process, flags: &str) {
    site.run(&format!("produce s --server HOST:7400 {flags}")).feed(b"x\n").succeeds();
    assert!(!node.errors().contains("ERROR") && !node.errors().contains("joined"), "{}", node.errors());
    let status = site.json(7400, &format!("status {flags}"));
    assert_eq!((&status["problems"], &status["owned_shards"]), (&json!([]), &json!(4)));
}

#[test]
fn a_second_node_of_one_name_exits_and_names_the_clash() {
    let site = Site::new();
    let first = site.start(7400, &member("n", SEED));
    site.run("stream create s --shards 4 --server HOST:7400").succeeds();
    fs::create_dir(site.path("other")).unwrap();
    // With a seed, with none, and on other storage.
    let configs = [member("n", SEED), member("n", ""), member("n", SEED).replace("shared", "other")];
    for (port, config) in [7410, 7420, 7430].into_iter().zip(configs) {
        site.configure(port, &config);
        site.check(port).fails(1, if port == 7430 { "the same storage" } else { ":7400 is named n too" });
        site.launch(port).fails(1, ":7400 is named n too; give each node its own `node`");
    }
    assert_undisturbed(&site, &first, "");
    let _second = site.start(7410, &member("m", SEED));
    wait_for("two nodes", || site.json(7400, "status")["nodes"] == 2);
}

#[test]
fn a_node_takes_its_name_back_after_a_kill_even_at_another_address() {
    let site = Site::new();
    let _first = site.start(7400, &member("n1", SEED));
    for port in [7410, 7410, 7420] {
        let _killed_at_the_end = site.start(port, &member("n2", SEED));
        wait_for("the new run", || {
            let nodes = site.json(7400, "node list");
            let is_there =
                nodes[1]["server"].as_str().is_some_and(|server| server.ends_with(&port.to_string()));
            is_there && nodes[1]["is_dead"] == false && nodes[2].is_null()
        });
    }
}

#[test]
fn nodes_on_one_storage_join_without_seeds() {
    let site = Site::new();
    let _first = site.start(7400, &member("n1", ""));
    site.run("stream create s --shards 6 --server HOST:7400").succeeds();
    site.run("produce s --server HOST:7400").feed(&numbered(0..30)).succeeds();
    let _second = site.start(7410, &member("n2", ""));
    assert_eq!(site.json(7410, "status")["nodes"], 2);
    site.run("produce s --server HOST:7410").feed(&numbered(30..36)).succeeds();
    for port in [7400, 7410] {
        assert_eq!(count(&site.run(&format!("consume s --no-follow --server HOST:{port}")).succeeds()), 36);
    }
}

#[test]
fn a_node_that_cannot_hear_the_running_ones_exits_and_says_why() {
    let site = Site::new();
    site.run("certs authority a.pem").succeeds();
    site.run("certs client admin.pem --authority a.pem --name admin --admin *").succeeds();
    for (cluster, node) in [("c", "n1"), ("c", "n2"), ("d", "n5")] {
        site.run(&format!("certs node {node}.pem --authority a.pem --cluster {cluster} --node {node}"))
            .succeeds();
    }
    let first = site.start(7400, &member("n1", "credential = 'n1.pem'"));
    site.run("stream create s --shards 4 --server HOST:7400 --credential admin.pem").succeeds();
    let trusted = |name: &str| member(name, &format!("{SEED}\ncredential = '{name}.pem'"));
    let mistakes = [
        (7410, trusted("n2").replace("shared", "wrong"), "node n1 does not see the same storage"),
        (7420, member("n3", SEED), "do not trust each other"),
        // It meets the one before it, which has made the same mistake.
        (7430, member("n4", ""), "runs on this storage, but its gossip does not arrive"),
        (7440, trusted("n5").replace("shared", "of-d").replace("'c'", "'d'"), "is a node of cluster c"),
        (7450, member("n6", "").replace("shared", "old"), "list its `listen` address in `membership.seeds`"),
    ];
    ["wrong", "of-d"].iter().for_each(|name| fs::create_dir(site.path(name)).unwrap());
    // This is all that a running node of the first release has in its storage.
    fs::create_dir_all(site.path("old/nodes")).unwrap();
    site.write("old/nodes/earlier@1f", "");
    let lock = fs::File::create(site.path("old/storage.lock")).unwrap();
    lock.lock_shared().unwrap();
    let launched = mistakes.map(|(port, config, message)| {
        site.configure(port, &config);
        (site.launch(port), message)
    });
    launched.into_iter().for_each(|(mut node, message)| node.fails(1, message));
    assert_undisturbed(&site, &first, "--credential admin.pem");
    let _second = site.start(7410, &trusted("n2"));
    assert_eq!(site.json(7410, "status --credential admin.pem")["nodes"], 2);
}

#[test]
fn nodes_that_should_be_one_cluster_and_are_not_have_a_problem() {
    let site = Site::new();
    site.write("topology.toml", "[clusters]\nb = ['HOST:7410', 'HOST:7420']");
    let sole = |name| format!("node = '{name}'\ncluster = 'b'\ntopology = 'topology.toml'");
    let _nodes =
        [site.start(7410, &sole("b1")), site.start(7420, &sole("b2")), site.start(7430, &member("n2", SEED))];
    site.await_problem(7410, "is of cluster b too, and shares nothing with this one");
    site.await_problem(7430, "this node is alone, and no node answers at");
    let _seed = site.start(7400, &member("n1", SEED));
    wait_for("health", || site.json(7430, "status")["problems"] == json!([]));
}

#[test]
fn a_dead_node_is_listed_until_it_returns_or_is_removed() {
    let lab = Lab::up("--clusters a --nodes 3 --set membership.dead_after=2s --set cache.lifetime=100ms");
    let node = lab.node("a1");
    let names = |is_dead: bool| {
        let nodes = node.json("node list");
        let chosen = nodes.as_array().unwrap().iter().filter(|node| node["is_dead"] == is_dead);
        chosen.map(|node| node["name"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    let await_health = || wait_for("health", || node.json("status")["problems"] == json!([]));
    node.run("node remove a3").fails(1, "node a3 is live");
    node.run("node remove a9").fails(1, "has no node a9");
    lab.kill("a3");
    node.await_problem("is dead; start it");
    assert_eq!([names(false), names(true)], ["a1 a2", "a3"]);
    assert!(String::from_utf8(node.ok("node list")).unwrap().lines().last().unwrap().contains(" dead "));
    assert!(!http("GET", &node.server, "/v1/nodes").1.contains("a3"), "released clients take all for live");
    lab.start("a3");
    await_health();

    // Nodes that never met it know of it too.
    lab.nodes().iter().for_each(|node| node.signal(Signal::KILL));
    ["a1", "a2"].iter().for_each(|name| lab.start(name));
    wait_for("the dead node", || names(true) == "a3");
    lab.node("a2").ok(&advised(&node.json("status")["problems"].to_string(), "node remove"));
    await_health();

    // One that was drained is not missed.
    node.ok("node drain a2");
    lab.node("a2").signal(Signal::TERM);
    wait_for("the node to go", || names(false) == "a1");
    await_health();
    assert_eq!(names(true), "");
}
