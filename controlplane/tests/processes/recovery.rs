//! Storage that is restored from a backup, or is lost.

use crate::{harness::*, tools::forge_record_50};
use std::fs;

/// Cluster `a` has been killed and restored to the first 100 of the 200 records that `b` has.
fn restored(options: &str) -> Lab {
    let lab = Lab::up(options);
    let a = lab.node("a");
    a.ok("stream create s --to b");
    a.produce("s", &numbered(0..100));
    lab.back_up("a");
    a.produce("s", &numbered(100..200));
    a.ok("stream update s --retain-bytes 1GiB");
    a.ok("stream create later --to b");
    a.produce("later", &numbered(0..10));
    lab.assert_same_files();
    lab.restore("a");
    lab
}

/// It has then taken 300 other records, out of the reach of `b`.
fn diverged(options: &str) -> Lab {
    let lab = restored(options);
    lab.does("cut a b");
    lab.start_cluster("a");
    lab.node("a").produce("s", &numbered(1000..1300));
    lab.does("heal");
    let (b, _) = lab.owner_and_others("b", "s");
    b.await_state("s", "diverged");
    b.await_problem("record 100 and those after it differ");
    let list = String::from_utf8(b.ok("stream list")).unwrap();
    assert!(list.lines().any(|line| line.starts_with("s ") && line.ends_with(" diverged")), "{list}");
    assert_same(&b.ok("consume s --no-follow --no-failover"), &numbered(0..200), "the copy's own history");
    lab
}

#[test]
fn a_fork_is_named_and_a_rebuild_takes_the_sources_history() {
    let lab = diverged("--clusters a,b");
    let b = lab.node("b");
    assert_eq!(lab.node("a").json("tree s")["health"]["b"]["state"], "diverged");
    lab.restart("b");
    b.await_state("s", "diverged");
    b.run("stream promote s").fails(1, "has diverged at record 100");
    lab.node("a").run("stream rebuild s").fails(1, "is the source of stream s");
    lab.node("a").run("stream update s --to=").fails(1, "cluster b has the last copy of the records");
    lab.node("a").run("stream delete s").fails(1, "cluster b has the last copy of the records");
    lab.node("a").run("verify s").fails(1, "shows it as diverged");
    lab.node("a").ok("stream delete s --force --dry-run");
    b.follow_advice("stream rebuild");
    b.await_lines("s", &[numbered(0..100), numbered(1000..1300)].concat());
    assert_same(&b.set_aside("s"), &numbered(100..200), "the records that lost");
    lab.assert_same_files();
}

#[test]
fn a_fork_is_settled_the_other_way_by_promoting_the_copy() {
    let lab = diverged("--clusters a,b --nodes 2");
    let (a, (b, _)) = (lab.node("a"), lab.owner_and_others("b", "s"));
    b.follow_advice("stream promote");
    b.produce("s", &numbered(200..250));
    a.await_lines("s", &numbered(0..250));
    assert_same(&a.set_aside("s"), &numbered(1000..1300), "the records that lost");
    lab.assert_same_files();
}

#[test]
fn a_restored_source_takes_its_records_and_definitions_back_before_it_takes_appends() {
    for options in ["--clusters a,b", "--clusters a,b --nodes 2,1"] {
        let lab = restored(options);
        lab.start_cluster("a");
        let a = lab.node("a");
        a.produce("s", &numbered(200..300));
        assert_eq!(a.json("stream show s")["retain_bytes"], 1 << 30);
        a.produce("later", &numbered(10..20));
        lab.assert_everywhere("s", &numbered(0..300));
        lab.assert_everywhere("later", &numbered(0..20));
    }
}

#[test]
fn a_change_in_a_restored_catalog_is_not_taken_for_an_older_one_of_its_version() {
    let lab = restored("--clusters a,b");
    lab.does("cut a b");
    lab.start_cluster("a");
    lab.node("a").ok("stream update s --retain-bytes 2GiB");
    lab.does("heal");
    wait_for("the change", || lab.node("b").json("stream show s")["retain_bytes"] == 2u64 << 30);
    // It has taken no record meanwhile, so the copy's still continue its history.
    lab.node("a").await_lines("s", &numbered(0..200));
    assert_eq!(lab.node("a").json("stream show s")["retain_bytes"], 2u64 << 30);
}

#[test]
fn a_source_that_is_rebuilt_empty_gets_its_streams_back_and_a_second_of_one_name_can_be_deleted() {
    let lab = restored("--clusters a,b");
    fs::remove_dir_all(lab.node("a").storage).unwrap();
    lab.does("cut a b");
    lab.start_cluster("a");
    let a = lab.node("a");
    a.ok("stream create later --to b");
    a.produce("later", b"new\n");
    lab.does("heal");
    a.await_lines("s", &numbered(0..200));
    a.produce("s", &numbered(200..210));
    a.follow_advice("stream delete");
    for node in lab.nodes() {
        wait_for("the clash to end", || !node.json("status")["problems"].to_string().contains("two streams"));
        node.await_lines("later", b"new\n");
    }
}

#[test]
fn the_name_of_a_lost_stream_that_had_no_copy_can_be_freed() {
    let lab = Lab::up("--clusters a,b");
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s");
    wait_for("b to hear of it", || b.json("stream list").to_string().contains("\"s\""));
    lab.kill_cluster("a");
    fs::remove_dir_all(&a.storage).unwrap();
    b.run("stream delete s").fails(1, "start a node of cluster a with an empty data directory");
    lab.start_cluster("a");
    wait_for("a to hear of it", || a.json("stream list").to_string().contains("\"s\""));
    a.ok("stream delete s");
    wait_for("the name to be free", || b.json("stream list") == serde_json::json!([]));
    b.ok("stream create s");
}

#[test]
fn files_that_are_removed_under_a_running_node_come_back_from_a_copy() {
    for options in ["--clusters a,b", "--clusters a,b --nodes 2"] {
        let lab = Lab::up(options);
        let a = lab.node("a");
        a.ok("stream create s --to b --roll-bytes 8KiB");
        let mut records = 0;
        for (cluster, levels_up) in [("a", 0), ("b", 0), ("a", 1), ("b", 2), ("a", 2)] {
            a.produce("s", &numbered(records..records + 100));
            records += 100;
            lab.assert_same_files();
            let node = lab.node(cluster);
            let last = node.storage.join(node.files().into_keys().next_back().unwrap());
            match last.ancestors().nth(levels_up).unwrap() {
                file if levels_up == 0 => fs::remove_file(file).unwrap(),
                directory => wait_for("the removal", || fs::remove_dir_all(directory).is_ok()),
            }
            lab.assert_same_files();
        }
        lab.restart("a");
        a.produce("s", &numbered(records..records + 100));
        lab.assert_everywhere("s", &numbered(0..records + 100));
    }
}

#[test]
fn nothing_is_acknowledged_into_a_data_directory_that_is_gone() {
    let lab = Lab::up("--clusters a,b");
    let a = lab.node("a");
    a.ok("stream create s --to b");
    a.produce("s", &numbered(0..100));
    lab.assert_same_files();
    lab.does("cut a b");
    wait_for("the removal", || fs::remove_dir_all(&a.data).is_ok());
    assert_eq!(a.run("produce s --retry-for 1s").feed(b"lost\n").status(), Some(1));
    a.await_problem("files of it are gone");
    assert_eq!(http("GET", &a.server, "/readyz").0, 503);
    lab.does("heal");
    a.produce("s", &numbered(100..200));
    assert_eq!(http("GET", &a.server, "/readyz").0, 200);
    lab.restart("a");
    lab.assert_everywhere("s", &numbered(0..200));
}

#[test]
fn a_source_with_no_copy_goes_on_without_a_lost_file_only_if_it_is_told_to() {
    let lab = Lab::up("--clusters a");
    let a = lab.node("a");
    a.ok("stream create s --roll-bytes 1");
    a.produce("s", &numbered(0..1));
    a.produce("s", &numbered(1..2));
    fs::remove_file(a.storage.join(a.files().into_keys().next_back().unwrap())).unwrap();
    a.await_problem("files of it are gone");
    lab.restart("a");
    assert_eq!(a.run("produce s --retry-for 1s").feed(b"refused\n").status(), Some(1));
    a.follow_advice("stream promote");
    a.produce("s", &numbered(5..6));
    a.await_lines("s", &[numbered(0..1), numbered(5..6)].concat());
}

#[test]
fn a_relay_with_a_wrong_record_is_rebuilt_and_its_old_files_are_kept() {
    let (lab, input) = (Lab::up("--clusters a,b,c"), numbered(0..100));
    lab.node("a").ok("stream create s --to c");
    lab.node("a").produce("s", &input);
    lab.assert_same_files();
    forge_record_50(&lab, "b");
    let b = lab.node("b");
    let forged = b.ok("consume s --no-follow --no-failover");
    assert_ne!(forged, input);
    b.run("stream rebuild s --shard 1").fails(1, "only the shards 0 to 0");
    b.ok("stream rebuild s");
    lab.node("a").produce("s", &numbered(100..110));
    lab.assert_everywhere("s", &numbered(0..110));
    assert_same(&b.set_aside("s"), &forged, "the old copy");
}
