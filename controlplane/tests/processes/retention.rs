//! Retention by size and age, and those who fall behind it.

use crate::harness::*;
use rustix::process::Signal;
use std::{
    fs,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    time::Duration,
};
use tailcast_client::{ConsumerOptions, ErrorKind, Start, Via};

const SMALL: &str = "--retain-bytes 200KiB --roll-bytes 32KiB";

/// Waits until a stream with `SMALL` retention and `records` is as small as it will get. Returns the oldest sequence.
#[track_caller]
fn await_trimmed(node: &Node, records: usize) -> usize {
    wait_for(&format!("{} to be trimmed", node.name), || {
        let shard = node.json("stream show s")["shard_status"][0].take();
        shard["records"] == records
            && shard["bytes"] == shard["durable_bytes"]
            && shard["kept_bytes"] == node.stored_bytes()
            && node.stored_bytes() < 233 << 10
    });
    assert!(node.stored_bytes() >= 200 << 10);
    node.oldest()
}

#[test]
fn every_cluster_keeps_to_the_size_and_a_consumer_behind_it_is_told_what_it_lost() {
    let lab = Lab::up("--clusters a,b,c");
    let (a, c, checkpoint) = (lab.node("a"), lab.node("c"), lab.path("checkpoint"));
    a.ok(&format!("stream create s --to b {SMALL}"));
    a.produce("s", &numbered(0..10));
    lab.does("agent a");
    let mut paused = ["--via shm", "--via net", "--via agent", "--skip-gaps --stats --count 11"]
        .map(|how| lab.run_by_agent("a", &format!("consume s {how}")));
    a.run_on("consume s --count 4 --checkpoint", &checkpoint).succeeds();
    for consumer in &mut paused {
        consumer.wait_for_output(numbered(0..10).len());
        consumer.signal(Signal::STOP);
    }
    a.produce("s", &numbered(10..20_000));
    let oldest = await_trimmed(&a, 20_000);
    assert_eq!(await_trimmed(&lab.node("b"), 20_000), oldest);

    paused.iter().for_each(|consumer| consumer.signal(Signal::CONT));
    let [strict @ .., skipper] = &mut paused;
    let lost = |first| format!("records {first} to {} of shard 0 of stream s are no longer kept", oldest - 1);
    // One that reads heads by the network may know of only a part of the loss.
    strict.iter_mut().for_each(|consumer| consumer.fails(1, "records 10 to "));
    assert_eq!(skipper.succeeds(), [numbered(0..10), numbered(oldest..oldest + 1)].concat());
    assert!(skipper.errors().contains(&lost(10)) && skipper.stat("skipped_records") == oldest as u64 - 10);
    a.run("consume s --from 7").fails(1, &lost(7));
    lab.node("b").run_on("consume s --checkpoint", &checkpoint).fails(1, &lost(4));
    let kept = numbered(oldest..20_000);
    assert_same(
        &a.run_on("consume s --no-follow --skip-gaps --checkpoint", &checkpoint).succeeds(),
        &kept,
        "a skipper",
    );

    // A new cluster begins at the oldest record, and so does a node that starts again.
    a.ok("stream update s --to c");
    assert_same(&c.ok(&format!("consume s --no-failover --count {}", count(&kept))), &kept, "a new cluster");
    lab.assert_same_files();
    lab.restart("c");
    lab.assert_everywhere("s", &kept);
    assert_same(&a.ok("consume s --no-follow --from 1h"), &kept, "a time before the oldest");
    let mut late = lab.run_by_agent("a", "consume s --no-follow --via agent --stats");
    assert_same(&late.succeeds(), &kept, "by the agent");
    assert_eq!(late.stat("durable_reads"), 0);
}

#[test]
fn a_child_behind_retention_stops_and_names_the_range_until_it_is_told_to_skip() {
    let lab = Lab::up("--clusters a,b,c");
    let (a, b, c) = (lab.node("a"), lab.node("b"), lab.node("c"));
    a.ok(&format!("stream create s --to c {SMALL}"));
    a.produce("s", &numbered(0..100));
    lab.assert_same_files();
    ["b", "c"].iter().for_each(|name| lab.kill(name));
    a.produce("s", &numbered(100..20_000));
    let oldest = await_trimmed(&a, 20_000);
    ["b", "c"].iter().for_each(|name| lab.start(name));
    let lost = format!("records 100 to {} were dropped upstream", oldest - 1);
    wait_for("a child to stop", || {
        [&b, &c].iter().any(|node| node.json("status")["problems"].to_string().contains(&lost))
    });
    assert!([&b, &c].iter().any(|node| {
        String::from_utf8(node.ok("stream list")).unwrap().contains("stream update s --copy-gaps skip")
    }));
    let mut consumer = c.run("consume s --no-failover");
    consumer.wait_for_output(numbered(0..100).len());
    assert_eq!(b.ok("consume s --no-follow --no-failover"), numbered(0..100));

    a.ok("stream update s --copy-gaps skip");
    consumer.fails(1, &format!("records 100 to {} of shard 0", oldest - 1));
    assert_eq!(consumer.output(), numbered(0..100));
    lab.assert_same_files();
    lab.assert_everywhere("s", &numbered(oldest..20_000));
    wait_for("health", || {
        [&b, &c].iter().all(|node| node.json("status")["problems"] == serde_json::json!([]))
    });
}

#[test]
fn clusters_of_several_nodes_and_their_readers_keep_to_retention() {
    let lab = Lab::up("--clusters a,b --nodes 2");
    lab.give_roles("a1", "ingest writer scheduler");
    lab.give_roles("a2", "reader");
    lab.await_size(2, None);
    lab.node("a").ok(&format!("stream create s {SMALL}"));
    lab.node("a").produce("s", &numbered(0..10_000));
    await_trimmed(&lab.node("a"), 10_000);
    lab.node("a").ok("stream update s --to b");
    lab.node("b").await_state("s", "idle");
    for end in (1..=10).map(|step| 10_000 + 1000 * step) {
        lab.node("a").produce("s", &numbered(end - 1000..end));
        lab.node("b").ok(&format!("consume s --no-failover --count 1 --from {}", end - 1));
    }
    let oldest = await_trimmed(&lab.node("b"), 20_000);
    assert_eq!(await_trimmed(&lab.node("a"), 20_000), oldest);
    lab.assert_everywhere("s", &numbered(oldest..20_000));
}

#[test]
fn old_records_go_from_an_idle_stream_too_and_sequences_go_on() {
    let lab = Lab::up("--clusters a,b");
    let a = lab.node("a");
    a.ok("stream create s --to b --retain-age 1h");
    a.produce("s", &numbered(0..100));
    let mut follower = lab.node("b").run("consume s --count 101");
    follower.wait_for_output(numbered(0..100).len());
    a.ok("stream update s --retain-age 1s");
    for node in lab.nodes() {
        wait_for("the records to go", || node.oldest() == 100 && node.stored_bytes() < 1000);
        assert_eq!(node.ok("consume s --no-follow"), b"");
    }
    a.ok("stream update s --retain-age none");
    lab.restart("a");
    assert_eq!(a.run("produce s --print-acks").feed(&numbered(100..101)).succeeds(), b"0 100\n");
    assert_eq!(follower.succeeds(), numbered(0..101));
    a.run("stream update s --retain-bytes 0").fails(2, "`none` for no limit");
}

#[test]
fn tiny_files_retention_and_readers_race_with_no_gap_within_retention() {
    // A record and its file's first frames take under 400 bytes, so at least this many are kept.
    const KEPT: u64 = 100;
    let lab = Lab::up("--clusters a,b --set cache.lifetime=100ms");
    lab.node("a").ok("stream create s --to b --roll-bytes 1 --retain-bytes 40KB");
    let (produced, is_done, reads) = (AtomicU64::new(0), AtomicBool::new(false), AtomicU64::new(0));
    let read = |node: Node, via| {
        while !is_done.load(SeqCst) {
            let wanted = produced.load(SeqCst).saturating_sub(fastrand::u64(..3 * KEPT));
            let start = if fastrand::bool() { Start::Oldest } else { Start::Sequence(wanted) };
            let mut next = (start != Start::Oldest).then_some(wanted);
            let result = client(&node)
                .consumer("s", ConsumerOptions::new().via(via).start(start).follow(false))
                .and_then(|mut consumer| {
                    while let Some(record) = consumer.next()? {
                        assert_eq!(
                            next.replace(record.sequence + 1).unwrap_or(record.sequence),
                            record.sequence
                        );
                        assert_eq!(
                            record.value,
                            numbered(record.sequence as usize..record.sequence as usize + 1)
                        );
                    }
                    Ok(reads.fetch_add(1, SeqCst))
                });
            if let Err(error) = result {
                assert!(
                    error.kind() == ErrorKind::Gap && next.unwrap_or(0) + KEPT <= produced.load(SeqCst),
                    "{error}"
                );
            }
        }
    };
    std::thread::scope(|scope| {
        let readers = ["a", "b"].map(|name| {
            [Via::SharedMemory, Via::Network].map(|via| {
                let node = lab.node(name);
                scope.spawn(move || read(node, via))
            })
        });
        let (producer, mut number) = (client(&lab.node("a")).producer("s").unwrap(), 0);
        let (mut trims, began) = (Vec::new(), std::time::Instant::now());
        while trims.len() < 6
            && began.elapsed() < TEST_TIMEOUT
            && !readers.as_flattened().iter().any(|reader| reader.is_finished())
        {
            for _ in 0..50 {
                producer.send(&numbered(number..number + 1)).unwrap().durable().unwrap();
                number += 1;
                produced.store(number as u64, SeqCst);
                std::thread::sleep(Duration::from_millis(1));
            }
            trims.push(lab.node("b").oldest());
            trims.dedup();
        }
        is_done.store(true, SeqCst);
    });
    assert!(reads.into_inner() > 20 && lab.node("b").oldest() > 0);
    lab.assert_same_files();
}

#[test]
fn the_order_of_files_and_the_size_cap_hold_when_the_clock_steps() {
    let Some(library) = faketime() else { return };
    let lab = Lab::up("--clusters a,b");
    let (a, clock) = (lab.node("a"), lab.path("clock"));
    let set_clock = |offset: &str| {
        fs::write(lab.path("next"), offset).and_then(|()| fs::rename(lab.path("next"), &clock)).unwrap()
    };
    set_clock("+0");
    let variables = [
        ("LD_PRELOAD", &*library),
        ("FAKETIME_TIMESTAMP_FILE", clock.to_str().unwrap()),
        ("FAKETIME_NO_CACHE", "1"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ];
    lab.restart_with("a", &variables);
    a.ok(&format!("stream create s --to b {SMALL}"));
    let mut consumer = lab.node("b").run("consume s --no-failover --count 5000");
    for (round, offset) in ["+0", "-2h", "+365d", "-365d", "+0"].into_iter().cycle().take(10).enumerate() {
        set_clock(offset);
        a.produce("s", &numbered(500 * round..500 * (round + 1)));
        consumer.wait_for_output(numbered(0..500 * (round + 1)).len());
    }
    assert_same(&consumer.succeeds(), &numbered(0..5000), "the consumer");
    let oldest = await_trimmed(&a, 5000);
    let year = |path: &std::path::Path| {
        path.file_stem().unwrap().to_str().unwrap()[42..].parse::<u64>().unwrap() / 10u64.pow(16)
    };
    assert!(!a.files().into_keys().map(|path| year(&path)).is_sorted(), "the clock has not stepped");
    lab.restart("a");
    assert_eq!(await_trimmed(&lab.node("b"), 5000), oldest);
    lab.assert_everywhere("s", &numbered(oldest..5000));
}
