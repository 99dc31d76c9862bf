//! Trees follow outages and the topology, and records keep coming.

use crate::harness::*;
use rustix::process::Signal;
use tailcast_client::ConsumerOptions;
use tailcast_proto::{
    Offset, ShardId, ShardKey,
    message::{Follow, Message},
};

#[test]
fn two_streams_cross_five_clusters_through_every_kind_of_failure() {
    let lab = Lab::up("--clusters a,b,c,d,e --nodes 3");
    let (a, e, options) = (lab.node("a"), lab.node("e"), ConsumerOptions::new().failover_after(None));
    a.ok("stream create s --to b,c,d,e --roll-bytes 1MiB");
    e.ok("stream create t --to a,b,c,d --roll-bytes 1MiB");
    let traffic = [Traffic::on("s", &a, &e, options.clone()), Traffic::on("t", &e, &a, options)];
    let flows = || traffic.iter().for_each(Traffic::flows);
    let await_tree = |s: &str, t: &str| traffic[0].wait_until(s, || a.hops("s") == s && e.hops("t") == t);
    await_tree("a>b b>c c>d d>e", "b>a c>b d>c e>d");

    lab.nodes_of("c").iter().for_each(|node| node.signal(Signal::KILL));
    flows();
    await_tree("a>b b>c b>d d>e", "b>a d>b b>c e>d");

    lab.does("cut b d");
    flows();
    assert!(!a.hops("s").contains("b>d") && !e.hops("t").contains("d>b"));
    lab.does("heal");
    await_tree("a>b b>c b>d d>e", "b>a d>b b>c e>d");

    let scheduler = lab.node(lab.node("d").json("status")["scheduler"].as_str().unwrap());
    scheduler.pause();
    flows();
    traffic[0].wait_until("another scheduler", || lab.node("d3").json("status")["scheduler"] == "d2");
    scheduler.signal(Signal::CONT);

    let (worker, _) = lab.owner_and_others("b", "s");
    lab.kill(&worker.name);
    flows();

    lab.does("add f");
    a.ok("stream update s --to b,c,d,e,f");
    e.ok("stream update t --to a,b,c,d,f");
    ["s", "t"].into_iter().for_each(|stream| lab.node("f").await_state(stream, "live"));
    flows();

    let [count, _] = traffic.map(Traffic::finish);
    replay(&client(&lab.node("f")), count);
    [&worker.name, "c1", "c2", "c3"].into_iter().for_each(|name| lab.start(name));
    wait_for("the relay's promotion", || a.hops("s") == "a>b b>c c>d d>e e>f");
    lab.assert_same_files();
}

/// `dpdk` runs it with a real partition.
pub fn a_cut_link_is_routed_around_by_a_relay_that_leaves_afterwards(lab: &Lab) {
    let (a, c) = (lab.node("a"), lab.node("c"));
    a.ok("stream create s --to b");
    let traffic = Traffic::start(&a, &lab.node("b"), ConsumerOptions::new());
    assert!(c.files().is_empty());
    lab.does("cut a b");
    traffic.wait_until("a detour", || a.hops("s") == "c>b a>c");
    traffic.flows();
    a.await_problem("the link to cluster b is down");
    traffic.wait_until("word from b by way of c", || a.json("tree s")["health"]["b"]["state"] == "live");
    lab.does("heal");
    traffic.wait_until("the relay to drop its copy", || a.hops("s") == "a>b" && c.files().is_empty());
    traffic.finish();
}

#[test]
fn a_cut_link_is_routed_around() {
    a_cut_link_is_routed_around_by_a_relay_that_leaves_afterwards(&Lab::up("--clusters a,b,c"));
}

#[test]
fn a_new_cluster_begins_at_the_live_tail_as_a_leaf_and_is_promoted_with_its_history() {
    let (lab, history) = (Lab::up("--clusters a,b,c --set copy.catch_up_rate=64KiB"), lines(1, 24 << 20));
    let (a, b) = (lab.node("a"), lab.node("b"));
    let chain = lab.topology();
    a.set_topology(&chain.replace("cost = 4", "cost = 1"));
    a.ok("stream create s --to c --roll-bytes 1MiB");
    a.produce("s", &history);
    lab.node("c").await_state("s", "idle");

    a.set_topology(&chain);
    b.await_state("s", "catching_up");
    let from_live = format!("consume s --from {} --count 1 --no-failover", count(&history));
    let mut consumer = b.run(&from_live);
    a.produce("s", b"live\n");
    assert_eq!(consumer.succeeds(), b"live\n");
    // The record is now behind the head, and in no file.
    assert_eq!(b.ok(&from_live), b"live\n");
    let tree = a.json("tree s");
    assert!(
        tree["joining"]["b"].is_u64() && tree["health"]["b"]["history_bytes"].as_u64().unwrap() > 8 << 20
    );
    assert_eq!(a.hops("s"), "a>b a>c");

    b.configure("copy.catch_up_rate = \"1GiB\"");
    lab.restart("b");
    wait_for("the promotion", || a.hops("s") == "a>b b>c");
    lab.assert_everywhere("s", &[&history[..], b"live\n"].concat());
}

#[test]
fn the_old_parent_feeds_a_child_until_the_new_one_can() {
    let lab = Lab::up("--clusters a,b,c --storage directory");
    let (a, c) = (lab.node("a"), lab.node("c"));
    let chain = lab.topology();
    let star =
        chain.replace("cost = 4", "cost = 0").replace(r#"["a", "b"], cost = 1"#, r#"["a", "b"], cost = 0"#);
    lab.give_roles("b", "writer scheduler");
    a.set_topology(&star);
    a.ok("stream create s --to b,c");
    let traffic = Traffic::start(&a, &c, ConsumerOptions::new());

    c.set_topology(&chain);
    traffic.wait_until("the new tree", || c.hops("s") == "a>b b>c");
    lab.node("b").await_problem("copies wait for a node with the role \\\"reader");
    traffic.flows();
    assert_eq!(c.counter("feeds_opened"), 1);

    lab.give_roles("b", "writer scheduler reader");
    traffic.wait_until("the move", || c.counter("feeds_opened") == 2);
    traffic.finish();
    lab.assert_same_files();
}

#[test]
fn a_relay_refuses_a_child_of_a_tree_that_it_is_not_fed_by() {
    let lab = Lab::up("--clusters a,b");
    lab.node("a").ok("stream create s --to b");
    lab.node("b").await_state("s", "idle");
    let access = lab.node("b").access("s");
    let ask = |version| {
        let key = ShardKey { stream: access.stream.id, shard: ShardId(0) };
        let follow =
            Follow { key, from: Offset(0), jump_after: 0, version, is_fed: false, has_epochs: false };
        Wire::open(&access, &Message::Follow(follow)).answer()
    };
    assert!(matches!(ask(1), Some(Message::Following(_))));
    assert!(matches!(ask(2), Some(Message::Refused { text, .. }) if text.contains("new tree")));
    lab.node("a").ok("stream update s --roll-bytes 1MiB");
    wait_for("the version to come down the tree", || matches!(ask(2), Some(Message::Following(_))));
}

#[test]
fn changes_reach_a_cluster_that_was_away_even_if_their_source_is_gone() {
    let lab = Lab::up("--clusters a,b,c");
    let (a, c) = (lab.node("a"), lab.node("c"));
    for name in ["deleted", "moved"] {
        a.ok(&format!("stream create {name} --to c"));
        a.produce(name, b"old\n");
        c.ok(&format!("consume {name} --count 1"));
    }
    lab.kill("c");
    a.ok("stream delete deleted");
    a.ok("stream update moved --to b");
    a.ok("stream create new --to b,c");
    a.produce("new", b"new\n");
    let topology =
        String::from_utf8(a.ok("topology show")).unwrap().replace("max_fanout = 8", "max_fanout = 7");
    a.set_topology(&topology);
    lab.node("b").ok("consume new --count 1");
    wait_for("the topology", || lab.node("b").json("status")["topology_version"] == 1);
    lab.kill("a");

    lab.start("c");
    assert_eq!(c.ok("consume new --count 1 --no-failover"), b"new\n");
    wait_for("the old copies to go", || {
        c.files().keys().map(|path| path.to_string_lossy()).all(|path| path.contains("/new."))
    });
    lab.kill("b");
    lab.restart("c");
    assert_eq!(c.json("topology show")["max_fanout"], 7);
}
