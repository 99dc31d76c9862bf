//! The advice in errors and problems is followed to the letter, and cures them.

use crate::harness::*;
use rustix::process::Signal;
use serde_json::json;
use std::fs;

#[test]
fn a_node_gets_its_credential_by_the_commands_that_it_advises() {
    let site = Site::new();
    site.run("certs authority a.pem").succeeds();
    site.run("certs client admin.pem --authority a.pem --name admin --admin *").succeeds();
    let follow = |message: &str, more: &str| {
        let command = advised(message, "certs node /").replace("AUTHORITY", "a.pem");
        site.run(&format!("{command} {more}")).succeeds();
    };
    let keys = |name| format!("node = '{name}'\ncredential = '{}'", site.path("node.pem").display());
    for (name, message) in [("first", "No such file"), ("second", "is not this node's")] {
        site.configure(7400, &keys(name));
        let mut refused = site.check(7400);
        refused.fails(1, message);
        follow(&refused.errors(), "--valid-for 1h");
    }
    let _node = site.start(7400, &keys("second"));
    let problems = || site.json(7400, "status --credential admin.pem")["problems"].clone();
    follow(problems()[0].as_str().unwrap(), "");
    wait_for("the renewal", || problems() == json!([]));
}

#[test]
fn a_damaged_file_that_is_made_anew_only_has_to_be_removed() {
    let site = Site::new();
    site.run("certs authority a.pem").succeeds();
    site.run("certs node node.pem --authority a.pem --cluster local --node n").succeeds();
    let keys = "node = 'n'\ncredential = 'node.pem'";
    drop(site.start(7400, keys));
    for name in ["node.json", "secret.json", "topology/00000000000000000001-local.json"] {
        let path = site.path("data-7400").join(name);
        fs::write(&path, "{").unwrap();
        for mut refused in [site.check(7400), site.launch(7400)] {
            refused.fails(1, &format!("{} is damaged", path.display()));
            assert!(refused.errors().contains("remove it") && !refused.errors().contains("backup"));
        }
        fs::remove_file(path).unwrap();
        drop(site.start(7400, keys));
    }
}

#[test]
fn a_changed_topology_file_is_taken_up_as_advised() {
    let site = Site::new();
    site.write("topology.toml", "[clusters]\nlocal = ['HOST:7400']");
    let node = site.start(7400, "topology = 'topology.toml'");
    site.write("topology.toml", "max_depth = 2\n[clusters]\nlocal = ['HOST:7400']");
    node.signal(Signal::HUP);
    site.await_problem(7400, "the topology file has changed");
    let command = advised(&site.json(7400, "status")["problems"].to_string(), "topology set");
    site.run(&format!("{command} --server HOST:7400")).succeeds();
    node.signal(Signal::HUP);
    wait_for("health", || site.json(7400, "status")["problems"] == json!([]));
}

#[test]
fn the_advice_for_a_cluster_that_lacks_a_stream_keeps_the_other_copies() {
    let lab = Lab::up("--clusters a,b,c");
    let (b, c) = (lab.node("b"), lab.node("c"));
    b.ok("stream create s --to a");
    b.produce("s", b"one\n");
    wait_for("the definition", || c.json("stream list")[0]["name"] == "s");
    let mut refused = c.run("consume s");
    refused.fails(1, "in cluster b");
    b.ok(&advised(&refused.errors(), "stream update"));
    c.await_state("s", "idle");
    lab.assert_everywhere("s", b"one\n");
}

#[test]
fn a_client_gets_a_right_as_advised_and_keeps_those_that_it_had() {
    let lab = Lab::up("--clusters a --security tls");
    let node = lab.node("a");
    node.ok("stream create s");
    let run = |arguments: &str| Process::start(node.command(arguments).current_dir(lab.directory.path()));
    run("certs client shop.pem --authority authority.pem --name shop --produce other").succeeds();
    let commands = ["consume s --no-follow", "produce s", "topology set topology.toml"];
    for command in commands.map(|command| format!("{command} --credential shop.pem")) {
        let mut refused = run(&command);
        refused.fails(1, "the credential of shop");
        let advice = advised(&refused.errors(), "certs client").replace('\'', "");
        run(&advice.replace("FILE", "shop.pem").replace("AUTHORITY", "authority.pem")).succeeds();
        run(&command).succeeds();
    }
    let shown: serde_json::Value =
        serde_json::from_slice(&run("certs show shop.pem --json").succeeds()).unwrap();
    assert_eq!(shown["rights"], json!(["produce other", "produce s", "consume s", "admin *"]));
}

#[test]
fn a_cluster_that_lacks_the_topology_says_so_and_gets_its_streams_as_advised() {
    let site = Site::new();
    let topology = "links = [{between = ['a', 'b']}]\n[clusters]\na = ['HOST:7400']\nb = ['HOST:7410']";
    site.write("topology.toml", topology);
    let _nodes =
        [site.start(7400, "cluster = 'a'\ntopology = 'topology.toml'"), site.start(7410, "cluster = 'b'")];
    site.run("stream create s --to b --server HOST:7400").succeeds();
    site.run("produce s --server HOST:7400").feed(b"one\n").succeeds();
    site.await_problem(7410, "its streams never arrive");
    let command = advised(&site.json(7410, "status")["problems"].to_string(), "topology set");
    site.run(&format!("{} --server HOST:7410", command.replace("FILE", "topology.toml"))).succeeds();
    wait_for("health", || site.json(7410, "status")["problems"] == json!([]));
    assert_eq!(site.run("consume s --count 1 --server HOST:7410").succeeds(), b"one\n");
}
