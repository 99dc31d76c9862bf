//! A change to a stream says what goes, and drops a last copy only when it is forced to.

use crate::harness::*;
use serde_json::json;

/// What the command said.
#[track_caller]
fn said(node: &Node, command: &str) -> String {
    let mut process = node.run(command);
    assert_eq!(process.succeeds(), b"");
    process.errors()
}

#[track_caller]
fn assert_says(node: &Node, command: &str, expected: &str) {
    let said = said(node, command);
    assert!(said.contains(expected), "no {expected:?} in: {said}");
}

#[test]
fn each_change_says_what_goes_and_a_dry_run_changes_nothing() {
    let lab = Lab::up("--clusters a,b,c");
    let (a, b, c) = (lab.node("a"), lab.node("b"), lab.node("c"));
    a.ok("stream create s --to b,c --roll-bytes 16KiB");
    a.produce("s", &numbered(0..500));
    wait_for("the copy", || c.json("stream list")[0]["shard_status"][0]["records"] == 500);
    let before = a.json("stream show s");
    assert_eq!(before["trimmed_by"], json!([]));
    for (change, expected) in [
        ("update s --retain-bytes 1KiB", "of the 500 records"),
        ("update s --retain-age 1ms", "up to 500 of the 500 records"),
        ("update s --retain-age 1h --retain-bytes 1GiB", "no record would go"),
        ("update s --to b", "the copy in cluster c would go: 500 records"),
        ("update s --to c", "cluster b would go, once the tree no longer needs it as a relay"),
        ("delete s", "would go in clusters a, b, c"),
    ] {
        assert_says(&a, &format!("stream {change} --dry-run"), expected);
    }
    a.run("stream update s --to mars --dry-run").fails(1, "cluster mars is not in");
    b.run("stream delete s --dry-run").fails(1, "only its source");
    assert_eq!(a.json("stream show s")["edited_ms"], before["edited_ms"]);

    assert_says(&a, "stream update s --to b", "in cluster a\nthe copy in cluster c will go: 500 records");
    a.ok("snapshot create s");
    assert_eq!(
        said(&a, "stream update s --retain-age 1h --retain-bytes 1GiB"),
        "updated stream s in cluster a\n"
    );
    a.ok("stream update s --copy-gaps skip");
    let rules = |node: &Node| {
        let shown = String::from_utf8(node.ok("stream show s")).unwrap();
        let rules =
            shown.lines().filter_map(|line| line.strip_prefix("trimmed by")?.trim().split(':').next());
        rules.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(rules(&a), "size age snapshots");
    wait_for("the copy's rules", || rules(&b) == "size age snapshots parent gaps");
    assert_says(&a, "stream delete s", "and the snapshots will go in clusters a, b");
}

#[test]
fn a_copy_that_has_what_its_source_has_dropped_goes_only_when_forced() {
    let lab = Lab::up("--clusters a,b");
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b --roll-bytes 16KiB");
    a.produce("s", &numbered(0..100));
    lab.assert_same_files();
    lab.kill("b");
    a.produce("s", &numbered(100..1000));
    assert_says(
        &a,
        "stream update s --retain-bytes 16KiB",
        "warning: cluster b is behind or does not answer",
    );
    assert_says(&a, "stream update s --to= --dry-run", "warning: cluster b does not answer");
    wait_for("retention", || a.oldest() > 500);
    // Without the limit, the copy keeps its old records for good.
    a.ok("stream update s --retain-bytes none");
    lab.start("b");
    b.await_problem("--copy-gaps skip");

    assert_says(&a, "stream update s --copy-gaps skip --dry-run", "the 100 records that cluster b has");
    for flags in ["--dry-run", ""] {
        a.run(&format!("stream update s --to= {flags}"))
            .fails(1, "cluster b has the last copy of records 0 to 99 of shard 0");
    }
    let mut refused = a.run("stream update s --to=");
    refused.fails(1, "--force");
    assert_same(&b.ok(&advised(&refused.errors(), "consume")), &numbered(0..100), "the saved records");
    assert_says(&a, "stream update s --to= --force", "warning: cluster b has the last copy");
    wait_for("the copy to go", || b.files().is_empty());
}
