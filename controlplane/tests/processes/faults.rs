//! Faults between clusters that would otherwise be silent stalls or skips.

use crate::harness::*;
use rustix::process::Signal;
use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};
use tailcast_client::{ConsumerOptions, Via};

fn resume(lab: &Lab, cluster: &str, arguments: &str) -> Process {
    lab.node(cluster).run_on(&format!("consume {arguments} --checkpoint"), &lab.path("checkpoint"))
}

#[test]
fn a_stream_that_was_recreated_while_a_copy_was_away_never_mixes_with_the_old() {
    let lab = Lab::up("--clusters a,b,c");
    let source = lab.node("a");
    source.ok("stream create s --to c");
    source.produce("s", b"old\nold\n");
    resume(&lab, "c", "s --count 1").succeeds();
    let mut consumer = lab.node("c").run("consume s");
    consumer.wait_for_output(8);
    lab.kill("c");
    source.ok("stream delete s");
    source.ok("stream create s --to c");
    source.produce("s", b"new\nnew\nnew\n");
    lab.start("c");
    consumer.fails(1, "was deleted");
    assert_eq!(consumer.output(), b"old\nold\n");
    lab.assert_everywhere("s", b"new\nnew\nnew\n");
    for cluster in ["a", "b", "c"] {
        resume(&lab, cluster, "s").fails(1, "deleted and created again");
    }
}

#[test]
fn copies_converge_after_a_burst_during_which_the_relay_restarts() {
    let (lab, usual, burst) =
        (Lab::up("--clusters a,b,c --cache-mib 16"), lines(1, 48 << 10), lines(2, 48 << 20));
    let (a, (early, late)) = (lab.node("a"), burst.split_at(burst.len() / 3));
    a.ok("stream create s --to c --roll-bytes 4MiB");
    a.produce("s", &usual);
    let expected = [&usual[..], &burst, &usual].concat();
    let mut consumer = lab.node("c").run(&format!("consume s --no-failover --count {}", count(&expected)));
    consumer.wait_for_output(usual.len());
    let mut producer = a.run("produce s");
    producer.feed(early);
    lab.kill("b");
    producer.feed(late).succeeds();
    lab.start("b");
    a.produce("s", &usual);
    assert_same(&consumer.succeeds(), &expected, "a live consumer");
    lab.assert_same_files();
    assert!(
        lab.node("b").counter("copy_fetched_bytes") > 16 << 20,
        "the relay jumps, and fetches what it missed"
    );
}

#[test]
fn staleness_rises_behind_a_cut_link_and_an_idle_stream_looks_different() {
    let lab = Lab::up("--clusters a,b,c");
    let (a, c) = (lab.node("a"), lab.node("c"));
    a.ok("stream create s --to c --shards 3");
    a.produce("s", b"one\n");
    c.ok("consume s --count 1");
    c.await_state("s", "idle");
    lab.does("cut a b");
    lab.does("cut a c");
    c.await_state("s", "cut_off");
    let mut last = 0;
    wait_for("staleness to rise", || {
        a.produce("s", b"more\n");
        let (health, before) = (c.health("s"), last);
        last = health["staleness_ms"].as_u64().unwrap();
        assert!(last > before && health["state"] == "cut_off", "{health} after {before}");
        last > 5000
    });
    c.await_problem("no heartbeat comes from the source");
    lab.restart("c");
    let health = c.health("s");
    assert!(
        health["staleness_ms"].as_u64().is_none_or(|ms| ms > last) && health["state"] == "cut_off",
        "{health}"
    );
    lab.does("heal");
    c.await_state("s", "idle");
    lab.assert_same_files();
}

#[test]
fn a_link_that_is_slower_than_the_input_makes_progress_on_one_channel_and_says_so() {
    let (lab, input) = (Lab::up("--clusters a,b --mtu 1500"), lines(3, 10 << 20));
    let (a, b) = (lab.node("a"), lab.node("b"));
    lab.does("link a b --rate 8 --delay 10");
    a.ok("stream create s --to b");
    b.await_state("s", "idle");
    a.produce("s", &input);
    let mut lags = Vec::new();
    wait_for("the backlog to drain", || {
        let health = b.health("s");
        assert_ne!(health["state"], "cut_off", "heartbeats wait behind the data");
        lags.extend((health["state"] == "behind").then(|| health["lag_bytes"].as_u64().unwrap()));
        !lags.is_empty() && health["state"] == "idle"
    });
    lags.dedup();
    assert!(lags.len() > 5 && lags.is_sorted_by(|earlier, later| earlier > later), "{lags:?}");
    assert_eq!((b.counter("feeds_opened"), a.json("tree s")["version"].as_u64()), (1, Some(1)));
    lab.assert_everywhere("s", &input);
}

#[test]
fn consumers_that_saturate_a_relay_leave_its_child_current() {
    let lab = Lab::up("--clusters a,b,c --set disk.read_rate=16MiB");
    let (a, b, c) = (lab.node("a"), lab.node("b"), lab.node("c"));
    for (name, cache) in [("cached", "64MiB"), ("cold", "2MiB")] {
        a.ok(&format!("stream create {name} --to b --cache-bytes {cache}"));
        a.produce(name, &lines(4, 24 << 20));
        b.await_state(name, "idle");
    }
    a.ok("stream create s --to c");
    let (traffic, is_done) = (Traffic::start(&a, &c, ConsumerOptions::new()), AtomicBool::new(false));
    let (until, began) = (traffic.acknowledged() + 1500, std::time::Instant::now());
    let reread = |name| {
        while !is_done.load(Ordering::Relaxed) && began.elapsed() < TEST_TIMEOUT {
            let options = ConsumerOptions::new().via(Via::Network).follow(false).failover_after(None);
            let mut consumer = client(&b).consumer(name, options).unwrap();
            while consumer.next().unwrap().is_some() && !is_done.load(Ordering::Relaxed) {}
        }
    };
    let mut states = Vec::new();
    thread::scope(|scope| {
        ["cached", "cold"].repeat(6).into_iter().for_each(|name| drop(scope.spawn(move || reread(name))));
        traffic.wait_until("records to pass the loaded relay", || {
            states.push(c.health("s")["state"].clone());
            traffic.slowest() > until
                && b.counter("disk_reads_throttled") > 0
                && b.counter("chunks_served") > 50_000
        });
        is_done.store(true, Ordering::Relaxed);
    });
    assert!(states.iter().all(|state| state == "live" || state == "idle"), "{states:?}");
    assert_eq!(c.counter("feeds_opened"), 1);
    traffic.finish();
}

#[test]
fn a_checkpoint_from_a_cluster_that_is_ahead_waits_and_skips_nothing() {
    let (lab, input) = (Lab::up("--clusters a,b"), lines(5, 1 << 20));
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b");
    b.await_state("s", "idle");
    lab.does("cut a b");
    a.produce("s", &input);
    let first = resume(&lab, "a", "s --count 100").succeeds();
    assert_eq!(resume(&lab, "b", "s --no-follow").succeeds(), b"");
    let mut consumer = resume(&lab, "b", "s --no-failover");
    wait_for("the consumer to wait", || b.json("status")["mappings"] == 1);
    lab.does("heal");
    consumer.wait_for_output(input.len() - first.len());
    consumer.signal(Signal::INT);
    assert_same(&[first, consumer.succeeds()].concat(), &input, "both runs");

    a.produce("s", b"last\n");
    assert_eq!(resume(&lab, "a", "s --no-follow").succeeds(), b"last\n");
    a.ok("stream create other");
    resume(&lab, "a", "other").fails(1, "the checkpoint is of stream s");
    let path = lab.directory.path().join("checkpoint");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("\"offset\":1", "\"offset\":2")).unwrap();
    resume(&lab, "a", "s").fails(1, "is damaged");
}
