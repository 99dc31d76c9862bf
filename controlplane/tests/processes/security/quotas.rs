//! A client over its quota is slowed or refused with the reason, and appends leave the disk its floor.

use super::*;
use crate::{
    full_disk::SmallStorage,
    harness::kafka::{Kafka, batch},
};

#[test]
fn a_producer_over_its_rate_is_slowed_loses_nothing_and_holds_up_nobody() {
    let scene = Scene::new("--clusters a --kafka on --set quotas.clients.producer.produce_rate=64KiB");
    let Scene { lab, node, producer, .. } = &scene;
    // At its rate the first record alone takes most of a minute.
    let input = [&vec![b'x'; 3 << 20][..], b"\n", &lines(1, 3 << 20)].concat();
    fs::write(lab.path("input"), &input).unwrap();
    let mut command = node.command("produce s --print-acks --credential");
    let mut slowed = Process::start(command.arg(producer).arg(lab.path("input")));
    slowed.wait_for_log("at its quota of 65536 bytes a second", 1);
    // What it has paid for is acknowledged, so it need not pay again.
    slowed.wait_for_output(1);
    await_entry(node, "refusals.log", &["client producer", "quotas.produce_rate"]);
    node.produce("t", &input);
    assert!(!slowed.has_ended() && node.counter("appends_refused") > 0);

    // The Kafka listener counts in the same account.
    let mut kafka = Kafka::connect_with(node, Some(open(producer).client(None)));
    kafka.send_produce(&batch((-1, -1, -1), &[(0, b"kafka")]));
    wait_for("the listener to wait", || {
        fs::read_to_string(lab.path("a1/log")).unwrap().contains("slowed to its quota")
    });
    drop(kafka);

    reload(lab, "a", "quotas.clients.producer.produce_rate = '16MiB'");
    slowed.succeeds();
    assert!(node.counter("appends_delayed") > 0);
    let stored = node.ok("consume s --no-follow");
    let stored =
        Vec::from_iter(stored.split_inclusive(|byte| *byte == b'\n').filter(|line| line != b"kafka\n"));
    assert_same(&stored.concat(), &[b"secret\n", &input[..]].concat(), "the slowed producer's records");
}

#[test]
fn connections_of_every_kind_and_streams_count_against_their_quotas() {
    let scene = Scene::new(
        "--clusters a --kafka on --set quotas.clients.neighbour.connections=2 --set quotas.clients.tenant.streams=2",
    );
    let Scene { lab, node, neighbour, .. } = &scene;
    let log_in = || {
        let mut kafka = Kafka::connect_with(node, Some(open(neighbour).client(None)));
        kafka.send((18, 0), &[]);
        kafka.receive().map(|_| kafka)
    };
    let held = [log_in().unwrap(), log_in().unwrap()];
    assert!(log_in().is_none());
    node.run_on("status --credential", neighbour).fails(1, "at its quota of 2 connections");
    let stat = Message::Stat(ShardKey { stream: node.access("t").stream.id, shard: ShardId(0) });
    assert_eq!(scene.channel(Some(neighbour), &stat).answer(), None);
    await_entry(node, "refusals.log", &["client neighbour", "connect to a loop", "2 connections"]);
    node.ok("consume t --no-follow");
    drop(held);
    wait_for("the connections to be free", || scene.channel(Some(neighbour), &stat).answer().is_some());

    // A process that has ended leaves its connection to a loop open.
    for _ in 0..4 {
        node.run_on("produce t --credential", neighbour).feed(b"one\n").succeeds();
    }

    let tenant = issue_client(lab, "tenant", "--admin t*");
    node.run_on("stream create t2 --credential", &tenant).succeeds();
    node.run_on("stream create t3 --credential", &tenant).fails(1, "at its quota of 2 streams");
    let mut kafka = Kafka::connect_with(node, Some(open(&tenant).client(None)));
    kafka.send((19, 1), &kafka_table::body("4:1 t3 4:1 2:1 4:0 4:0 4:1000 1:0"));
    assert!(String::from_utf8_lossy(&kafka.receive().unwrap().0).contains("at its quota of 2 streams"));
    node.run_on("stream delete t2 --credential", &tenant).succeeds();
    node.run_on("stream create t3 --credential", &tenant).succeeds();
}

#[test]
fn appends_stop_at_the_floor_and_go_on_once_there_is_room() {
    if !is_privileged() {
        return;
    }
    let lab = Lab::up("--clusters a --set disk.min_free=3MiB");
    let _storage = SmallStorage::mount(&lab, "a");
    let node = lab.node("a");
    node.ok("stream create s");
    let input = numbered(0..30_000);
    fs::write(lab.path("input"), &input).unwrap();
    let mut producer = node.run_on("produce s", &lab.path("input"));
    producer.wait_for_log("down to its floor", 1);
    let disk = rustix::fs::statvfs(&node.storage).unwrap();
    assert!(disk.f_bavail * disk.f_frsize >= 3 << 20);
    reload(&lab, "a", "disk.min_free = '1GiB'");
    node.await_problem("down to its floor");
    reload(&lab, "a", "disk.min_free = 0");
    producer.succeeds();
    assert_same(&node.ok("consume s --no-follow"), &input, "after the floor was lowered");
}
