//! Consumer groups, through `consume --group`, `tailcast group` and the library.

use crate::{harness::*, security::issue};
use rustix::process::Signal;
use serde_json::Value;
use std::{collections::BTreeSet, time::Duration};
use tailcast_client::{ConsumerOptions, ErrorKind, GroupOptions};

fn sorted(outputs: &[Vec<u8>]) -> Vec<u8> {
    let all = outputs.concat();
    let mut lines: Vec<_> = all.split_inclusive(|byte| *byte == b'\n').collect();
    lines.sort_unstable();
    lines.concat()
}

/// `Null` while the group does not exist.
fn shown(node: &Node) -> Value {
    let mut show = node.run("group show g --json");
    if show.status() == Some(0) { serde_json::from_slice(&show.output()).unwrap() } else { Value::Null }
}

/// Returns the members' ids, once each has some of the shards.
fn await_members(node: &Node, count: usize) -> BTreeSet<String> {
    let mut members = BTreeSet::new();
    wait_for("the members", || {
        let group = shown(node);
        let shards = group["shards"].as_array().into_iter().flatten();
        members = shards.filter_map(|shard| Some(shard["member"].as_str()?.to_owned())).collect();
        group["state"] == "stable" && members.len() == count
    });
    members
}

fn await_lag(node: &Node, lag: u64) {
    wait_for("the group's lag", || {
        let shards = shown(node)["shards"].as_array().cloned().unwrap_or_default();
        !shards.is_empty()
            && shards.iter().map(|shard| shard["lag"].as_u64()).sum::<Option<u64>>() == Some(lag)
    });
}

#[test]
fn members_share_the_shards_and_repeat_no_record_as_they_come_and_go() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --shards 6");
    let mut members = Vec::new();
    for round in 0..3 {
        members.push(node.run("consume s --group g"));
        node.produce("s", &numbered(1000 * round..1000 * round + 500));
        await_members(&node, round + 1);
        node.produce("s", &numbered(1000 * round + 500..1000 * round + 1000));
    }
    await_lag(&node, 0);
    node.run("group delete g").fails(1, "has 3 members");
    node.run("group reset g --to start").fails(1, "has 3 members");
    let mut outputs = Vec::new();
    for (round, mut member) in (3..).zip(members) {
        node.produce("s", &numbered(1000 * round..1000 * round + 1000));
        member.signal(Signal::TERM);
        outputs.push(member.succeeds());
        assert!(!outputs.last().unwrap().is_empty());
    }
    outputs.push(node.ok("consume s --group g --no-follow"));
    assert_same(&sorted(&outputs), &numbered(0..6000), "the members' records together");
}

#[test]
fn members_and_positions_outlast_every_node_in_turn_and_a_dead_member_loses_its_shards() {
    let lab = Lab::up("--clusters a --nodes 3");
    let nodes = lab.nodes();
    nodes[0].ok("stream create s --shards 4");
    let mut members = [(); 2].map(|()| nodes[0].run("consume s --group g"));
    let ids = await_members(&nodes[0], 2);
    for (round, node) in nodes.iter().enumerate() {
        let other = &nodes[(round + 1) % 3];
        lab.kill(&node.name);
        other.produce("s", &numbered(100 * round..100 * round + 100));
        await_lag(other, 0);
        lab.start(&node.name);
        lab.await_size(3, None);
    }
    assert_eq!(await_members(&nodes[0], 2), ids);
    members[0].signal(Signal::KILL);
    members[0].status();
    nodes[0].produce("s", &numbered(300..400));
    await_members(&nodes[0], 1);
    await_lag(&nodes[0], 0);
    assert_same(&sorted(&members.map(|member| member.output())), &numbered(0..400), "both members' records");
}

#[test]
fn a_group_goes_on_where_it_ended_and_can_be_reset_watched_and_deleted() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --compression lz4");
    node.produce("s", &numbered(0..10));
    assert_eq!(node.ok("consume s --group g --from end --no-follow"), b"");
    node.produce("s", &numbered(10..100));
    assert_eq!(node.ok("consume s --group g --from end --count 25"), numbered(10..35));
    lab.restart(&node.name);
    assert_eq!(node.json("group list")[0]["lag_records"]["s"], 65);
    assert_eq!(node.json("top")["groups"][0]["name"], "g");
    assert_eq!(node.metric("group_lag_records group=\"g\" stream=\"s\""), 65.0);
    assert_eq!(node.ok("consume s --group g --count 5"), numbered(35..40));

    node.ok("group reset g --to start --dry-run");
    await_lag(&node, 60);
    node.run("group reset g --to 101").fails(1, "records 0 to 100");
    node.ok("group reset g --to -3");
    assert_eq!(node.ok("consume s --group g --no-follow"), numbered(97..100));
    node.ok("stream delete s");
    node.ok("stream create s");
    node.produce("s", &numbered(0..200));
    assert_eq!(node.ok("consume s --group g --count 1"), numbered(0..1), "a new stream has no old position");
    node.ok("group delete g");
    node.run("group show g").fails(1, "tailcast group list");
    node.run("group reset g --to 5").fails(1, "--stream");
    node.ok("group reset ../\u{1b}[31m\"é --stream s --to 5");
    assert!(!node.ok("group list").contains(&0x1b) && node.metric("group_lag_records") == 195.0);
}

#[test]
fn a_group_moves_with_its_last_commit_also_from_a_dead_cluster_and_is_otherwise_its_clusters_own() {
    let lab = Lab::up("--clusters a,b,c --security tls");
    let [a, b, c] = ["a", "b", "c"].map(|cluster| lab.node(cluster));
    a.ok("stream create s --to b,c");
    a.produce("s", &numbered(0..100));
    lab.assert_same_files();
    assert_eq!(b.ok("consume s --group g --count 30"), numbered(0..30));
    assert_eq!(c.ok("consume s --group g --count 5"), numbered(0..5));
    c.run("group move g --from c").fails(1, "this is cluster c");
    c.run("group move other --from b").fails(1, "no position");
    assert_eq!(c.json("group move g --from b")["members_there"], 0);
    assert_eq!(c.ok("consume s --group g --count 30"), numbered(30..60));
    let mut again = c.run("group move g --from b --dry-run");
    again.succeeds();
    assert!(again.errors().contains("to record 60 of s/0"), "{}", again.errors());

    let copies = a.storage.join("group-copies/c");
    wait_for("the copy of the commit", || {
        let files =
            std::fs::read_dir(&copies).into_iter().flatten().flatten().flat_map(|it| it.path().read_dir());
        let mut files = files.flatten().flatten().map(|file| file.path());
        files.any(|path| {
            path.extension().is_some_and(|it| it == "json")
                && std::fs::read_to_string(path).is_ok_and(|text| text.contains("\"sequence\":60"))
        })
    });
    lab.kill_cluster("c");
    assert_eq!(a.json("group move g --from c")["members_there"], Value::Null);
    assert_eq!(a.ok("consume s --group g --no-follow"), numbered(60..100));
}

#[test]
fn a_group_whose_records_a_forced_promotion_has_replaced_skips_none_of_the_new_ones() {
    let lab = Lab::up("--clusters a,b");
    let [a, b] = ["a", "b"].map(|cluster| lab.node(cluster));
    a.ok("stream create s --to b");
    a.produce("s", &numbered(0..10));
    lab.assert_same_files();
    lab.kill_cluster("b");
    a.produce("s", &numbered(900..920));
    assert_eq!(count(&a.ok("consume s --group g --no-follow")), 30);
    lab.kill_cluster("a");
    lab.start_cluster("b");
    b.ok("stream promote s --force");
    b.produce("s", &numbered(10..50));
    lab.start_cluster("a");
    a.await_lines("s", &numbered(0..50));
    assert_eq!(a.ok("consume s --group g --no-follow"), numbered(10..50));
}

#[test]
fn a_group_whose_records_a_restored_source_has_replaced_goes_back_once_its_copy_is_rebuilt() {
    let lab = Lab::up("--clusters a,b");
    let [a, b] = ["a", "b"].map(|cluster| lab.node(cluster));
    a.ok("stream create s --to b");
    a.produce("s", &numbered(0..10));
    lab.back_up("a");
    a.produce("s", &numbered(900..920));
    assert_eq!(count(&b.ok("consume s --group g --count 30")), 30);
    lab.assert_same_files();
    lab.kill_cluster("b");
    lab.restore("a");
    lab.start_cluster("a");
    a.produce("s", &numbered(10..20));
    lab.start_cluster("b");
    b.await_state("s", "diverged");
    a.ok("group move g --from b");
    a.run("consume s --group g").fails(1, "the source has only 20");
    a.produce("s", &numbered(20..50));
    b.follow_advice("stream rebuild");
    b.await_lines("s", &numbered(0..50));
    assert_eq!(b.ok("consume s --group g --no-follow"), numbered(10..50));
}

#[test]
fn a_member_that_has_lost_its_coordinator_reads_no_more_though_another_cluster_has_the_records() {
    let lab = Lab::up("--clusters a,b");
    lab.node("a").ok("stream create s --to b");
    lab.node("a").produce("s", &numbered(0..10));
    lab.assert_same_files();
    let client = client(&lab.node("b")).retry_for(Duration::from_secs(8));
    let options = GroupOptions::new().session_timeout(Duration::from_secs(1)).commit_every(None);
    let mut member = client.group_consumer("g", &["s"], options).unwrap();
    assert_eq!(member.next_batch(10).unwrap().unwrap().len(), 10);
    lab.kill_cluster("b");
    lab.node("a").produce("s", &numbered(10..20));
    assert_eq!(member.next().unwrap_err().kind(), ErrorKind::Unavailable);
}

#[test]
fn a_member_that_commits_by_hand_reads_again_what_it_has_not_committed() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    for stream in ["s", "t"] {
        node.ok(&format!("stream create {stream}"));
        node.produce(stream, &numbered(0..10));
    }
    let client = client(&node);
    let options = GroupOptions::new().commit_every(None).consumer(ConsumerOptions::new().follow(false));
    let mut first = client.group_consumer("g", &["s", "t"], options.clone()).unwrap();
    assert_eq!(first.shards(), [("s", 0), ("t", 0)]);
    let mut read = BTreeSet::new();
    for _ in 0..13 {
        read.insert(first.next().unwrap().map(|record| (record.stream.to_owned(), record.sequence)).unwrap());
    }
    first.commit().unwrap();
    first.next().unwrap().unwrap();
    first.close().unwrap();
    let mut second = client.group_consumer("g", &["s", "t"], options.clone()).unwrap();
    while let Some(record) = second.next().unwrap() {
        assert!(read.insert((record.stream.to_owned(), record.sequence)));
    }
    assert_eq!(read.len(), 20);
    let with_shards = options.clone().consumer(ConsumerOptions::new().shards([0]));
    for (group, options) in [("", options), ("g", with_shards)] {
        assert_eq!(
            client.group_consumer(group, &["s"], options).unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
    }
}

#[test]
fn a_group_is_closed_to_a_credential_that_may_not_read_its_streams_on_every_node() {
    let lab = Lab::up("--clusters a --nodes 2 --security tls");
    for stream in ["s", "t"] {
        lab.node("a").ok(&format!("stream create {stream}"));
        lab.node("a").produce(stream, b"one\n");
    }
    lab.node("a").ok("consume s --group g --count 1");
    let other =
        issue(&lab, "client other.pem --name other --authority authority.pem --consume t --produce s");
    for node in lab.nodes() {
        for command in
            ["group show g", "group delete g", "consume t --group g", "group reset g --stream t --to 0"]
        {
            node.run_on(&format!("{command} --credential"), &other).fails(1, "lacks the consume right");
        }
        assert_eq!(node.run_on("group list --json --credential", &other).succeeds(), b"[]\n");
    }
    assert_eq!(
        lab.node("a").run_on("consume t --group own --count 1 --credential", &other).succeeds(),
        b"one\n"
    );
}
