//! Making another cluster a stream's source.

use crate::harness::*;
use serde_json::json;

/// Stream `s` goes from `a` to all other clusters, which have its first 100 records.
fn lab_with_stream(options: &str, to: &str) -> Lab {
    let lab = Lab::up(options);
    lab.node("a").ok(&format!("stream create s --to {to} --roll-bytes 8KiB"));
    lab.node("a").produce("s", &numbered(0..100));
    lab.assert_same_files();
    lab
}

#[test]
fn a_handover_loses_nothing_and_makes_the_former_source_a_destination() {
    let lab = lab_with_stream("--clusters a,b,c --nodes 2,1,2 --security tls", "b,c");
    let mut records = 100;
    for (cluster, to) in [("c", ["a", "b"]), ("b", ["a", "c"]), ("a", ["b", "c"])] {
        let node = lab.node(cluster);
        node.ok("stream promote s");
        assert_eq!(node.json("stream show s")["to"], json!(to));
        node.produce("s", &numbered(records..records + 100));
        records += 100;
    }
    lab.assert_everywhere("s", &numbered(0..records));
    assert!(lab.nodes().iter().all(|node| node.set_aside("s").is_empty()));
    lab.node("a").ok("stream promote s");
    assert_eq!(lab.node("a").json("stream show s")["generation"], 3, "the source is not promoted again");
}

#[test]
fn a_survivor_gathers_the_longest_history_and_the_former_source_sets_its_own_records_aside() {
    let lab = lab_with_stream("--clusters a,b,c", "b,c");
    let [a, b, c] = ["a", "b", "c"].map(|cluster| lab.node(cluster));
    lab.kill_cluster("c");
    a.produce("s", &numbered(100..200));
    b.await_lines("s", &numbered(0..200));
    lab.does("cut a b");
    a.produce("s", &numbered(900..950));
    lab.kill_cluster("a");
    lab.does("heal");
    lab.does("cut b c");
    lab.start_cluster("c");
    c.run("stream update s --retain-bytes 1GiB").fails(1, "tailcast stream promote s --force");
    c.run("stream promote s").fails(1, "tailcast stream promote s --force");
    lab.does("heal");
    wait_for("the link", || !c.json("status")["problems"].to_string().contains("cluster b"));

    let mut promotion = c.run("stream promote s --force");
    promotion.succeeds();
    assert!(promotion.errors().contains("did not answer: a"), "{}", promotion.errors());
    c.produce("s", &numbered(200..300));
    c.ok("stream update s --retain-bytes 1GiB");
    lab.start_cluster("a");
    a.await_problem("records from 200 on");
    a.await_lines("s", &numbered(0..300));
    lab.assert_everywhere("s", &numbered(0..300));
    assert_same(&a.set_aside("s"), &numbered(900..950), "what only the former source had");
    c.ok("stream delete s");
    wait_for("the copies to go", || a.files().is_empty());
    c.ok("stream create s --to a");
}

#[test]
fn two_promotions_on_the_two_sides_of_a_partition_end_with_one_source() {
    let lab = lab_with_stream("--clusters a,b,c", "b,c");
    lab.kill_cluster("a");
    lab.does("cut b c");
    let own = |cluster| numbered(if cluster == "b" { 1000..1050 } else { 2000..2080 });
    for cluster in ["b", "c"] {
        lab.node(cluster).ok("stream promote s --force");
        lab.node(cluster).produce("s", &own(cluster));
    }
    lab.does("heal");
    let source = |cluster| lab.node(cluster).json("stream show s")["source"].clone();
    wait_for("one source", || source("b") == source("c"));
    let (winner, loser) = if source("b") == "b" { ("b", "c") } else { ("c", "b") };
    lab.start_cluster("a");
    let expected = [numbered(0..100), own(winner)].concat();
    lab.nodes().iter().for_each(|node| node.await_lines("s", &expected));
    assert_same(&lab.node(loser).set_aside("s"), &own(loser), "the history that lost");
}

#[test]
fn all_streams_of_a_source_are_promoted_where_they_have_a_copy() {
    let lab = lab_with_stream("--clusters a,b", "b");
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create t --to b --shards 3");
    a.ok("stream create alone");
    b.await_source("alone", "a");
    lab.kill_cluster("a");
    b.run("stream promote alone --force").fails(1, "cluster b has no copy of stream alone");
    b.run("stream promote --all-from z").fails(1, "no copy of a stream whose source is z");
    b.run("stream promote --all-from a").fails(1, "2 of 2 streams were not promoted");
    let mut promotion = b.run("stream promote --all-from a --force");
    promotion.succeeds();
    assert!(promotion.errors().contains("stream alone has no copy"), "{}", promotion.errors());
    ["s", "t"].iter().for_each(|stream| b.produce(stream, b"more\n"));
}

#[test]
fn a_former_source_that_is_dropped_while_it_is_away_keeps_its_files_aside() {
    let lab = lab_with_stream("--clusters a,b", "b");
    let (a, b) = (lab.node("a"), lab.node("b"));
    lab.does("cut a b");
    a.produce("s", &numbered(100..150));
    b.ok("stream promote s --force");
    b.run("stream update s --to=").fails(1, "cluster a has the last copy of records 100 to 149");
    b.ok("stream update s --to= --force");
    lab.does("heal");
    a.await_source("s", "b");
    wait_for("the files to move", || a.files().is_empty());
    assert_same(&a.set_aside("s"), &numbered(0..150), "the former source's files");
}
