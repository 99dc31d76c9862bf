//! Configs mean what their writers meant or say what is wrong, and `serve --check` finds what would stop a start.

use crate::harness::*;
use std::fs;

#[test]
fn a_tilde_is_the_home_directory_unless_a_release_has_made_a_directory_of_that_name() {
    let site = Site::new();
    site.write("node.toml", "listen = 'localhost:0'\ndata = '~/tc'");
    site.run("serve --config node.toml").wait_for_log("is ready at 127.0.0.1:", 1);
    site.run("serve --config node.toml --data=~/other").wait_for_log("is ready", 1);
    assert!(["home/tc", "home/other"].iter().all(|path| site.path(path).join("node.json").exists()));
    assert!(!site.path("~").exists());

    fs::create_dir_all(site.path("~/tc")).unwrap();
    site.run("serve --config node.toml").wait_for_log("is ready", 1);
    assert!(site.path("~/tc/node.json").exists());
}

#[test]
fn a_mistake_in_a_file_gets_its_cause_and_its_remedy_as_plain_text() {
    let site = Site::new();
    site.write("file", "");
    let (config, topology) = ("serve --check --config", "tree plan");
    for (command, text, message) in [
        (config, "listen = 'example.org:7401'", "write \"127.0.0.1:7401\" for this host alone"),
        (config, "listen = 7401", "write \"127.0.0.1:7401\""),
        (config, "data = '$HOME/tc'", "key `data`: `$HOME` is not expanded"),
        (config, "\"\\u001b[31mk\" = 1", "unknown field `\\u{1b}[31mk`"),
        (config, "listen = 'HOST:7400'\ndata = \"file/\\u001b[31m\"", "/file/\\u{1b}[31m"),
        (config, "[cache]\nsize = '1GiB'\nstorage = 'shared'", "move `storage` above the first heading"),
        (config, "seeds = []", "move `seeds` under the heading [membership]"),
        (config, "membership.seeds = 'HOST:7400'", "put a list in brackets"),
        (config, "standby = 'true'", "without quotes"),
        (config, "node = “a1”", "use plain quotes"),
        (config, "```toml\nnode = 'a1'\n```", "remove the lines with backticks"),
        (topology, "", "under the heading [clusters]"),
        (config, "node: a1", "this is TOML"),
        (config, "status_listen = 'localhost:7400'", "`listen` has this port"),
        (config, "storage = 'shared'\nport.udp_port = 7399", "on which the node gossips"),
        (
            topology,
            "[clusters]\na = ['x']\nb = ['y']\nlinks = [{between = ['a', 'b']}]",
            "move `links` above",
        ),
        (topology, "[clusters]\na = ['x']\nlinks = []", "move `links` above"),
        (topology, "[clusters]\na = ['x']\nmax_depth = 2", "move `max_depth` above"),
    ] {
        site.write("file.toml", text);
        let mut refused = site.run(&format!("{command} file.toml"));
        refused.fails(1, message);
        assert!(!refused.errors().contains('\x1b'), "{text}");
    }
}

#[test]
fn the_check_fails_where_a_start_does_and_changes_nothing() {
    let site = Site::new();
    let _running = site.start(7400, "storage = 'shared'\nnode = 'n1'\ncluster = 'c'");
    site.run("certs authority a.pem").succeeds();
    site.run("certs node other.pem --authority a.pem --cluster c --node other").succeeds();
    site.write("file", "");
    for (port, keys, message) in [
        (7410, "credential = 'nosuch.pem'", "cannot use the credential nosuch.pem"),
        (7411, "credential = 'other.pem'", "is not this node's, but that of node other of cluster c"),
        (7417, "credential = 'a.pem'", "with `tailcast certs node FILE "),
        (7412, "storage = 'unmounted'", "is not a directory; mount it"),
        (7413, "storage = 'shared'", "belongs to cluster c"),
        (7414, "socket = 'file/cache.sock'", "set `socket` to another path"),
        (7415, "status_listen = 'HOST:7400'", "or set `status_listen`"),
        (7416, "rdma = 'nosuch0'", "no RDMA device"),
        // Its gossip would take the port of the first node's loop, and the next one's loop that of its gossip.
        (7401, "storage = 'shared'\ncluster = 'c'", "the nodes on one address at least 2 apart"),
        (7399, "", "the nodes on one address at least 2 apart"),
    ] {
        site.configure(port, keys);
        site.check(port).fails(1, message);
        assert!(!site.path(&format!("data-{port}")).exists());
        site.launch(port).fails(1, message);
    }
    let _far_enough = site.start(7402, "storage = 'shared'\nnode = 'n2'\ncluster = 'c'");
    site.run("serve --check --config 7410.toml --data file/data").fails(1, "as the data directory");

    // All of them at once.
    site.configure(7420, "credential = 'nosuch.pem'\nstorage = 'unmounted'");
    let mut both = site.check(7420);
    ["nosuch.pem", "unmounted"].iter().for_each(|name| both.fails(1, name));

    // A reload checks the config of a node that runs.
    let mut running = site.check(7400);
    running.succeeds();
    assert!(running.errors().contains("a node runs on the data directory"));
    site.configure(7430, "");
    assert_eq!(site.check(7430).succeeds(), b"");
}

#[test]
fn a_sole_node_does_not_leave_its_streams_behind_when_it_gets_a_storage() {
    let site = Site::new();
    let sole = site.start(7400, "");
    site.run("stream create s --server HOST:7400").succeeds();
    site.run("produce s --server HOST:7400").feed(b"kept\n").succeeds();
    drop(sole);
    site.configure(7400, "storage = 'shared'");
    site.check(7400).fails(1, "holds this node's streams");
    let mut refused = site.launch(7400);
    refused.fails(1, "holds this node's streams");
    for name in refused.errors().split('`').skip(1).step_by(2) {
        fs::rename(site.path("data-7400").join(name), site.path("shared").join(name)).unwrap();
    }
    let _node = site.start(7400, "storage = 'shared'");
    assert_eq!(site.run("consume s --no-follow --server HOST:7400").succeeds(), b"kept\n");
}
