//! The old release meets records with headers and timestamps, and snapshots with an appendix.

use super::*;
use crate::attributes::{Given, assert_holds, produce};
use tailcast_client::Via;

const RECORDS: u64 = 2000;

/// What `consume --format binary` writes of the records, in a release that has no record without a key and a value.
fn keys_and_values() -> Vec<u8> {
    let record = |Given { key, value, .. }| {
        let value = value.or_else(|| key.is_none().then(Vec::new));
        let [key_len, value_len] =
            [&key, &value].map(|it| it.as_ref().map_or(u32::MAX, |it| it.len() as u32));
        let lengths = [0, key_len, value_len].map(u32::to_le_bytes).concat();
        [lengths, key.unwrap_or_default(), value.unwrap_or_default()].concat()
    };
    (0..RECORDS).map(Given::numbered).flat_map(record).collect()
}

/// The old cluster lies between two new ones.
#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn old_consumers_read_keys_and_values_and_an_old_cluster_passes_attributes_on() {
    let lab = mixed::mixed_lab("--clusters a,b,c", &["a1", "c1"]);
    let [a, b, c] = ["a", "b", "c"].map(|cluster| lab.node(cluster));
    for stream in ["none", "lz4", "zstd"] {
        a.ok(&format!("stream create {stream} --to b,c --roll-bytes 100KiB --compression {stream}"));
        wait_for("the chain", || a.hops(stream) == "a>b b>c");
        produce(&a, stream, 0..RECORDS);
        for node in [&a, &b, &c] {
            node.await_state(stream, "idle");
            assert_holds(node, stream, Via::Network, RECORDS);
            let arguments = format!("consume {stream} --format binary --no-failover --count {RECORDS}");
            assert_same(&node.addressed_by(&old_binary()).ok(&arguments), &keys_and_values(), &node.name);
        }
    }
    lab.assert_same_files();
    b.addressed_by(&old_binary()).run_on("verify --data", &b.data).succeeds();

    b.ok("stream create old");
    b.run("produce old --format json").feed(br#"{"value":"v","timestamp":1}"#).fails(1, "upgrade it first");
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn each_release_reads_and_replaces_the_others_snapshots() {
    let lab = lab_of(&new_binary(), "--clusters a");
    let new = lab.node("a");
    let old = new.addressed_by(&old_binary());
    new.ok("stream create s --shards 3");
    for (round, publisher) in [&new, &old, &new].into_iter().enumerate() {
        produce_keyed(&new, "s", round * KEYS..(round + 1) * KEYS);
        let deletion = format!(r#"{{"key":"{round}","value":null}}"#);
        new.run("produce s --format json").feed(deletion.as_bytes()).succeeds();
        publisher.ok("snapshot create s");
        let table = new.ok("table s");
        assert_eq!(count(&table), KEYS - 1);
        assert_same(&old.ok("table s"), &table, "the old table");
    }
}
