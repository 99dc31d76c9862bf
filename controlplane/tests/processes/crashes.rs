//! Nothing acknowledged is lost or repeated when a node is killed or its disk fails.

mod on_nfs;

use crate::harness::*;
use std::{fs, path::Path, process::Command};
use tailcast_proto::{
    ProducerId, Sequence, ShardId, ShardKey,
    frame::Body,
    message::{Append, Message, Run},
};

/// One producer and two far consumers run throughout, and `victim` is killed while each part is on its way.
pub fn survives_kills_in_mid_stream(lab: &Lab, victim: &str) {
    // The guest that has NFS is emulated, and slow.
    let part_bytes = if nfs::home().is_some() { 512 << 10 } else { 5 << 20 };
    let parts: Vec<Vec<u8>> = (0..3).map(|seed| lines(seed, part_bytes)).collect();
    let (input, mut fed) = (parts.concat(), 0);
    lab.node("a").ok("stream create s --to c --roll-bytes 300KiB");
    let mut consumers = ["shm", "net"].map(|via| {
        lab.node("c").run(&format!("consume s --via {via} --no-failover --count {}", count(&input)))
    });
    let mut producer = lab.node("a").run("produce s --print-acks --retry-for 2m");
    for part in &parts {
        let (early, late) = part.split_at(part.len() / 4);
        producer.feed(early);
        consumers.iter_mut().for_each(|consumer| consumer.wait_for_output(fed + 1));
        let node = lab.node(victim);
        producer.feed(late);
        node.signal(rustix::process::Signal::KILL);
        lab.start(victim);
        fed += part.len();
    }
    let acks: String = (0..count(&input)).map(|sequence| format!("0 {sequence}\n")).collect();
    assert_same(&producer.succeeds(), acks.as_bytes(), "the acknowledgements");
    consumers.iter_mut().for_each(|consumer| assert_same(&consumer.succeeds(), &input, "a live consumer"));
    lab.assert_everywhere("s", &input);
}

#[test]
fn killing_the_source_loses_and_repeats_nothing() {
    survives_kills_in_mid_stream(&Lab::up("--clusters a,b,c"), "a");
}

#[test]
fn killing_the_relay_loses_and_repeats_nothing() {
    survives_kills_in_mid_stream(&Lab::up("--clusters a,b,c"), "b");
}

#[test]
fn killing_the_consumers_node_loses_and_repeats_nothing() {
    survives_kills_in_mid_stream(&Lab::up("--clusters a,b,c"), "c");
}

#[test]
fn an_append_that_is_retried_after_a_restart_is_stored_once() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --roll-bytes 100");
    let append = || {
        // On shared storage a node answers before it has taken its shards.
        lab.owner_and_others("a", "s");
        let (access, mut records) = (node.access("s"), Vec::new());
        let key = ShardKey { stream: access.stream.id, shard: ShardId(0) };
        Body::value(b"once").put(&mut records);
        let append = Message::Append(Append { first: 0, acked: 0, records: records.into() });
        Wire::open(&access, &Message::Produce { key, producer: ProducerId(7) }).ask(append.encode())
    };
    let ack = Message::Ack(vec![Run { sequence: Sequence(0), count: 1 }]);
    assert_eq!(append().unwrap(), ack);
    node.produce("s", b"a\nb\nc\nd\ne\n");
    lab.restart("a");
    assert_eq!(append().unwrap(), ack);
    assert_eq!(node.ok("consume s --no-follow"), b"once\na\nb\nc\nd\ne\n");
}

#[test]
fn a_producer_whose_retry_was_stored_already_sees_no_loss_at_the_next_restart() {
    const LEARNED: &str = "has learned the epochs";
    let lab = Lab::up("--clusters a,b");
    let node = lab.node("a");
    node.ok("stream create s --to b --min-copies 2");
    let mut producer = node.run("produce s --print-acks --retry-for 2m --verbose");
    producer.feed(b"zero\n").wait_for_output(4);
    producer.wait_for_log(LEARNED, 1);
    // The source stores the record, and holds its acknowledgement back.
    lab.node("b").pause();
    producer.feed(b"one\n");
    wait_for("the record", || node.json("stream show s")["shard_status"][0]["records"] == 2);
    lab.kill("a");
    lab.node("b").signal(rustix::process::Signal::CONT);
    lab.start("a");
    producer.wait_for_output(8);
    producer.wait_for_log(LEARNED, 2);
    producer.feed(b"two\n").wait_for_output(12);
    lab.restart("a");
    assert_eq!(producer.feed(b"three\n").succeeds(), b"0 0\n0 1\n0 2\n0 3\n");
    assert!(!producer.errors().contains("are lost"), "{}", producer.errors());
}

/// Kills the lab's one node, changes its one file, and starts it again.
fn tamper(lab: &Lab, change: impl FnOnce(&mut Vec<u8>)) {
    let node = lab.node("a");
    lab.kill("a");
    let (path, mut bytes) = node.files().pop_last().unwrap();
    change(&mut bytes);
    fs::write(node.data.join(path), bytes).unwrap();
    lab.start("a");
}

#[test]
fn a_torn_tail_is_dropped_and_a_flipped_bit_is_reported_not_delivered() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", b"zero\none\ntwo\ntorn\n");
    tamper(&lab, |bytes| bytes.truncate(bytes.len() - 2));
    assert_eq!(node.ok("consume s --no-follow"), b"zero\none\ntwo\n");

    tamper(&lab, |bytes| {
        let at = bytes.windows(3).position(|window| window == b"one").unwrap();
        bytes[at] ^= 1;
    });
    node.produce("s", b"three\n");
    let mut consumer = node.run("consume s --no-follow");
    consumer.fails(1, "record 1 of shard 0");
    assert_eq!(consumer.output(), b"zero\n");
    assert_eq!(node.ok("consume s --no-follow --from 2"), b"two\nthree\n");
}

#[test]
fn a_source_whose_files_are_gone_does_not_start_over() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", b"kept\n");
    lab.kill("a");
    let (streams, aside) = (node.data.join("streams"), node.data.join("aside"));
    fs::rename(&streams, &aside).unwrap();
    lab.start("a");
    node.run("produce s").fails(1, "is missing; restore it");

    fs::rename(&aside, &streams).unwrap();
    wait_for("the stream to be opened", || node.json("status")["problems"] == serde_json::json!([]));
    assert_eq!(node.ok("consume s --no-follow"), b"kept\n");
}

/// A file system of 4 MiB in place of a node's `streams`, three quarters of it taken by a file.
struct SmallDisk<'a>(&'a Path);

impl<'a> SmallDisk<'a> {
    fn mount(path: &'a Path) -> Self {
        Process::start(Command::new("mount").args(["-t", "tmpfs", "-o", "size=4m", "tmpfs"]).arg(path))
            .succeeds();
        fs::write(path.join("ballast"), vec![1; 3 << 20]).unwrap();
        Self(path)
    }

    fn free_space(&self) {
        fs::remove_file(self.0.join("ballast")).unwrap();
    }
}

impl Drop for SmallDisk<'_> {
    fn drop(&mut self) {
        Process::start(Command::new("umount").arg("--lazy").arg(self.0)).status();
    }
}

#[test]
fn a_full_disk_is_an_error_for_producers_until_space_is_freed() {
    if !is_privileged() {
        return;
    }
    let (lab, input) = (Lab::up("--clusters a"), lines(4, 2 << 20));
    let (node, streams) = (lab.node("a"), lab.node("a").data.join("streams"));
    let disk = SmallDisk::mount(&streams);
    node.ok("stream create s --roll-bytes 100KiB");
    let mut producer = node.run("produce s --print-acks");
    producer.feed(&input).fails(1, "No space left on device");
    lab.restart("a");
    let stored = node.ok("consume s --no-follow");
    assert!(input.starts_with(&stored) && count(&stored) >= count(&producer.output()).max(1));

    disk.free_space();
    node.produce("s", &input[stored.len()..]);
    lab.assert_everywhere("s", &input);
}

#[test]
fn a_relay_with_a_full_disk_keeps_passing_records_on_and_fills_in_its_files_later() {
    if !is_privileged() {
        return;
    }
    let lab = Lab::up("--clusters a,b,c --set cache.lifetime=2s");
    let (relay, streams, input) = (lab.node("b"), lab.node("b").data.join("streams"), lines(5, 3 << 20));
    let disk = SmallDisk::mount(&streams);
    lab.node("a").ok("stream create s --to c --roll-bytes 100KiB");
    lab.node("c").ok("consume s --no-follow");
    let mut consumer = lab.node("c").run(&format!("consume s --no-failover --count {}", count(&input) + 1));
    lab.node("a").produce("s", b"\n");
    consumer.wait_for_output(1);
    lab.node("a").produce("s", &input);
    let input = [b"\n", &input[..]].concat();
    assert_same(&consumer.succeeds(), &input, "the child");
    wait_for("the problem to be reported", || {
        relay.json("status")["problems"].to_string().contains("No space left")
    });

    wait_for("the chunks to expire", || relay.json("status")["cached_chunks"] == 0);
    disk.free_space();
    lab.assert_everywhere("s", &input);
    assert!(relay.counter("copy_fetched_bytes") > 1 << 20);
}
