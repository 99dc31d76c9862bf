//! Many shards share their syncs, and large commits bypass the page cache, with nothing lost in a crash.

use crate::harness::*;
use rustix::process::Signal;
use std::collections::BTreeSet;

const SHARDS: usize = 100;

/// Each record is acknowledged once, and is then in each cluster at the place that the acknowledgement gave.
fn assert_stored(lab: &Lab, input: &[u8], acks: &[u8]) {
    let lines = |bytes| std::str::from_utf8(bytes).unwrap().lines();
    let expected =
        BTreeSet::from_iter(lines(acks).zip(lines(input)).map(|(ack, line)| format!("{ack} {line}")));
    assert_eq!(expected.len(), count(input));
    for node in [lab.node("a"), lab.node("b")] {
        let json = node.ok(&format!("consume s --format json --no-failover --count {}", count(input)));
        let records =
            serde_json::Deserializer::from_slice(&json).into_iter::<serde_json::Value>().map(Result::unwrap);
        let found =
            records.map(|it| format!("{} {} {}", it["shard"], it["sequence"], it["value"].as_str().unwrap()));
        assert!(BTreeSet::from_iter(found) == expected, "{} has other records", node.name);
    }
}

fn shards_share_syncs_through_a_crash(options: &str) {
    let lab = Lab::up(options);
    if !has_local_disk() {
        return;
    }
    let source = lab.node("a");
    source.ok(&format!("stream create s --shards {SHARDS} --to b"));
    let parts = [0, 1, 2].map(|part| numbered(20_000 * part..20_000 * (part + 1)));
    let mut producer = source.run("produce s --print-acks --retry-for 2m");
    producer.feed(&parts[0]).feed(&parts[1]);
    wait_for("a shared sync", || source.counter("group_commits") > 0);
    producer.feed(&parts[2]);
    source.signal(Signal::KILL);
    lab.start(&source.name);
    assert_stored(&lab, &parts.concat(), &producer.succeeds());
}

#[test]
fn shards_share_syncs_on_a_nodes_own_disk() {
    shards_share_syncs_through_a_crash("--clusters a,b");
}

#[test]
fn shards_share_syncs_under_leases() {
    shards_share_syncs_through_a_crash("--clusters a,b --nodes 2,1");
}

#[test]
fn large_commits_are_direct_at_the_source_and_in_a_copy_and_their_files_are_indexed() {
    let lab = Lab::up("--clusters a,b");
    if !has_local_disk() {
        return;
    }
    let input: Vec<u8> =
        (0..40).flat_map(|number| [vec![b'a' + number % 26; 400_001], vec![b'\n']].concat()).collect();
    lab.node("a").ok("stream create s --to b --roll-bytes 5MiB");
    lab.node("a").produce("s", &input);
    lab.assert_everywhere("s", &input);
    for node in lab.nodes() {
        assert!(node.counter("direct_bytes") > input.len() as u64 / 2, "in {}", node.name);
        let first = node.storage.join(node.files().pop_first().unwrap().0);
        wait_for("the first file's index", || first.with_extension("idx").exists());
        lab.kill(&node.name);
        lab.start(&node.name);
        assert_same(
            &node.ok("consume s --no-follow --no-failover --from 7"),
            &input[7 * 400_002..],
            "after a crash",
        );
    }
}

#[test]
fn both_can_be_turned_off() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.configure("disk.direct_io = false");
    node.configure("disk.group_commit = false");
    lab.restart("a");
    node.ok(&format!("stream create s --shards {SHARDS}"));
    node.produce("s", &[numbered(0..20_000), vec![b'x'; 1 << 20], vec![b'\n']].concat());
    assert_eq!(count(&node.ok("consume s --no-follow")), 20_001);
    assert_eq!(["group_commits", "direct_bytes"].map(|name| node.counter(name)), [0, 0]);
}
