//! A snapshot lets go of nothing that no snapshot holds, unless it is forced to.

use crate::harness::*;
use tailcast_client::{ConsumerOptions, ErrorKind};

fn produce_keyed(node: &Node, numbers: std::ops::Range<usize>) {
    let line = |number| [format!("k{number}=").into_bytes(), numbered(number..number + 1)].concat();
    node.run("produce s --key-separator =").feed(&numbers.flat_map(line).collect::<Vec<_>>()).succeeds();
}

/// What the command said.
#[track_caller]
fn said(node: &Node, command: &str, input: &[u8]) -> String {
    let mut process = node.run(command);
    process.feed(input).succeeds();
    process.errors()
}

/// Returns once a trim that was asked for before the call would have taken effect.
fn await_trimming(node: &Node, witness: &str) {
    node.ok(&format!("stream create {witness} --roll-bytes 1KiB"));
    node.run(&format!("produce {witness} --key-separator =")).feed(&b"k=v\n".repeat(500)).succeeds();
    node.run(&format!("produce {witness} --key-separator =")).feed(b"k=w\n").succeeds();
    node.ok(&format!("snapshot create {witness}"));
    wait_for("a trim", || node.json(&format!("stream show {witness}"))["shard_status"][0]["oldest"] != 0);
}

#[test]
fn records_without_keys_stay_until_a_snapshot_is_forced() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --roll-bytes 16KiB");
    produce_keyed(&node, 0..500);
    node.produce("s", &numbered(0..500));
    produce_keyed(&node, 500..1000);

    let dry = said(&node, "snapshot create s --force --dry-run", b"");
    assert!(dry.contains("records 0 to 1499 of shard 0 would go") && dry.contains("record 500"), "{dry}");
    assert_eq!(node.json("stream show s")["has_companion"], false);

    let first = said(&node, "snapshot create s", b"");
    assert!(first.contains("records 0 to 499 of shard 0 will go"), "{first}");
    assert!(first.contains("warning: no snapshot holds record 500") && first.contains("--force"), "{first}");
    assert!(said(&node, "snapshot create s --keep 1", b"").contains("no snapshot holds record 500"));
    client(&node).table("s", ConsumerOptions::new()).unwrap().publish(0, 1).unwrap();
    await_trimming(&node, "witness");
    assert!((300..=500).contains(&node.oldest()), "{}", node.oldest());
    assert_same(&node.ok("consume s --from 500 --count 500"), &numbered(0..500), "the records without keys");

    // Once is enough, although the file that is still open has such a record.
    node.produce("s", b"no key\n");
    node.ok("snapshot create s --force");
    wait_for("the records to go", || node.oldest() > 1300);
    assert!(!said(&node, "snapshot create s", b"").contains("warning"));
    assert_eq!(count(&node.ok("table s")), 1000);
}

#[test]
fn a_snapshot_that_lacks_keys_drops_neither_their_records_nor_the_snapshot_that_has_them() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --roll-bytes 16KiB");
    produce_keyed(&node, 0..500);
    let whole = node.ok("table s");
    let kept = || node.json("snapshot list s").as_array().unwrap().len();
    node.run("snapshot publish s --at 500").fails(1, "the snapshot is empty, but shard 0 has 500 keys");
    let empty = client(&node).publish_snapshot::<&str, &str>("s", 0, 500, [], 1);
    assert_eq!((empty.unwrap_err().kind(), kept()), (ErrorKind::InvalidInput, 0));

    let part = b"{\"key\": \"k0\", \"value\": \"v\"}\n";
    let warned = said(&node, "snapshot publish s --at 500", part);
    assert!(warned.contains("lacks 499 keys") && warned.contains("no snapshot holds record 1 "), "{warned}");
    node.ok("snapshot create s --keep 1");
    await_trimming(&node, "witness");
    assert_eq!(node.oldest(), 0);

    said(&node, "snapshot publish s --at 500 --keep 1 --force", &whole);
    wait_for("the records to go", || node.oldest() > 300);
    assert!(said(&node, "snapshot publish s --at 500 --keep 1", part).contains("1 more snapshots"));
    node.ok("snapshot create s --keep 1");
    assert_eq!((kept(), &node.json("snapshot list s")[0]["entries"]), (3, &500.into()));
    said(&node, "snapshot publish s --at 500 --keep 1 --force", b"");
    assert_eq!((kept(), node.ok("table s")), (1, Vec::new()));
}

#[test]
fn a_table_goes_on_after_retention_as_its_error_advises() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --retain-bytes 16KiB");
    produce_keyed(&node, 0..500);
    wait_for("retention", || node.oldest() > 0);
    for command in ["table s", "snapshot create s"] {
        node.run(command).fails(1, "to go on without them, skip gaps (--skip-gaps)");
        node.ok(&format!("{command} --skip-gaps"));
    }
    produce_keyed(&node, 500..1000);
    wait_for("retention to pass the snapshot", || node.oldest() > 500);
    let impatient = client(&node).retry_for(std::time::Duration::from_millis(200));
    let error = impatient.table("s", ConsumerOptions::new()).err().unwrap().to_string();
    assert!(error.contains("publish a snapshot of a table that skips gaps"), "{error}");
    impatient.table("s", ConsumerOptions::new().skip_gaps(true)).unwrap().publish(0, 1).unwrap();
    assert!(String::from_utf8(node.ok("table s")).unwrap().contains("k999"));
}
