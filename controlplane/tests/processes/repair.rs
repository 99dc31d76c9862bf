//! Finding records that are wrong while a stream runs, and repairing them.

use crate::{harness::*, tools::forge_record_50};
use std::fs;

#[test]
fn a_flipped_bit_and_a_cut_file_are_repaired_from_a_cluster_that_has_the_range() {
    let (lab, input) = (Lab::up("--clusters a,b,c --set disk.scrub_rate=0"), numbered(0..3000));
    lab.node("a").ok("stream create s --to c --roll-bytes 64KiB");
    lab.node("a").produce("s", &input);
    lab.assert_same_files();
    let whole = lab.node("a").files();
    let paths: Vec<_> = whole.keys().collect();
    for cluster in ["a", "b"] {
        let (data, mut flipped) = (lab.node(cluster).data, whole[paths[0]].clone());
        lab.kill(cluster);
        flipped[20_000] ^= 4;
        fs::write(data.join(paths[0]), flipped).unwrap();
        fs::write(data.join(paths[2]), &whole[paths[2]][..30_000]).unwrap();
        fs::remove_file(data.join(paths[3])).unwrap();
        lab.start(cluster);
    }
    let source = lab.node("a");
    let mut consumer = source.run("consume s --no-follow --no-failover");
    consumer.fails(1, "tailcast repair");
    assert!(input.starts_with(&consumer.output()));

    let damaged = source.files();
    lab.node("b").run_on("repair", &source.data).fails(1, "damaged there too");
    assert!(source.files() == damaged);
    lab.node("c").run_on("repair", &source.data).succeeds();
    assert!(source.files() == whole);
    lab.restart("a");
    source.run_on("repair", &lab.node("b").data).succeeds();
    lab.restart("b");
    lab.assert_everywhere("s", &input);
}

#[test]
fn a_monitor_exports_delay_and_finds_a_record_that_differs_from_the_sources() {
    let lab = Lab::up("--clusters a,b");
    lab.node("a").ok("stream create s --to b");
    lab.node("a").produce("s", &numbered(0..100));
    lab.assert_same_files();
    forge_record_50(&lab, "b");
    let mut monitor =
        lab.node("b").run("monitor s --from 50 --no-failover --check-every 1ms --listen 127.0.0.1:0");
    monitor.wait_for_log("record 50 of shard 0 differs", 1);
    let address = monitor.errors().split("http://").nth(1).unwrap().split('/').next().unwrap().to_owned();
    let metric = |series: &str| metric(&address, series) as usize;
    let mut records = 50;
    wait_for("a record that is the same", || {
        lab.node("a").produce("s", b"live\n");
        records += 1;
        metric(r#"source_checks_total result="same""#) > 0
    });
    wait_for("every delay", || metric(r#"delivery_delay_seconds_count stream="s""#) == records);
    assert_eq!(metric(r#"source_checks_total result="different""#), 1);
}
