//! Which path serves a read.

use crate::harness::*;
use rustix::process::Signal;
use tailcast_client::{ConsumerOptions, Via, blocking::Client};

pub fn a_late_consumer_reads_expired_chunks_from_the_files(lab: &Lab) {
    let (input, more) = (lines(1, 3 << 20), lines(2, 100_000));
    lab.node("a").ok("stream create s --to c --roll-bytes 256KiB");
    lab.node("a").produce("s", &input);
    lab.assert_same_files();
    for node in lab.nodes() {
        wait_for("the chunks to expire", || node.json("status")["cached_chunks"] == 0);
    }
    lab.assert_everywhere("s", &input);
    for node in lab.nodes() {
        assert!(node.counter("range_disk_bytes") >= 3 * input.len() as u64);
        assert!(node.counter("range_reads") < 20, "a miss is one read that spans all the missing chunks");
    }
    lab.node("a").produce("s", &more);
    lab.assert_everywhere("s", &[input, more].concat());
}

#[test]
fn a_consumer_that_starts_after_the_chunks_expired_gets_every_byte() {
    a_late_consumer_reads_expired_chunks_from_the_files(&Lab::up(
        "--clusters a,b,c --set cache.lifetime=300ms",
    ));
}

#[test]
fn a_mapped_consumer_reads_while_the_node_is_stopped() {
    let (lab, input) = (Lab::up("--clusters a"), lines(3, 2 << 20));
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", &input);
    let mut consumer =
        Client::new(&node.server).unwrap().consumer("s", ConsumerOptions::new().follow(false)).unwrap();
    assert_eq!(consumer.via(), Via::SharedMemory);

    node.pause();
    let mut got = Vec::new();
    while let Some(record) = consumer.next().unwrap() {
        got.extend([record.value, b"\n"].concat());
    }
    node.signal(Signal::CONT);
    assert_same(&got, &input, "the mapped consumer");
    assert_eq!(
        node.counter("chunk_requests") + node.counter("head_requests") + node.counter("range_reads"),
        0
    );
}

#[test]
fn auto_falls_back_to_the_network_and_shm_does_not() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", b"record\n");
    std::fs::remove_file(node.data.join("cache.sock")).unwrap();
    node.run("consume s --via shm").fails(1, "Shared memory needs the node on this host");
    assert_eq!(node.ok("consume s --no-follow"), b"record\n");
    assert_eq!(node.counter("chunks_served"), 1);
}

#[test]
fn a_flooding_stream_evicts_only_its_own_chunks() {
    let (lab, quiet, flood) = (Lab::up("--clusters a"), lines(4, 500_000), lines(5, 8 << 20));
    let node = lab.node("a");
    for (stream, input) in [("quiet", &quiet), ("flood", &flood)] {
        node.ok(&format!("stream create {stream} --cache-bytes 2MiB"));
        node.produce(stream, input);
    }
    lab.assert_everywhere("quiet", &quiet);
    assert_eq!(node.counter("range_reads"), 0);
    lab.assert_everywhere("flood", &flood);
    assert!(node.counter("chunks_evicted") > 1500 && node.counter("range_reads") > 0);
}

#[test]
fn heads_can_be_polled_in_bulk_on_a_busy_loop() {
    let lab = Lab::up("--clusters a --polling busy");
    let node = lab.node("a");
    node.ok("stream create s --shards 40");
    let mut consumers =
        ["shm", "net"].map(|via| node.run(&format!("consume s --via {via} --poll 20ms --count 81")));
    node.produce("s", b"x\n");
    consumers.iter_mut().for_each(|consumer| consumer.wait_for_output(2));
    node.produce("s", &b"x\n".repeat(80));
    consumers.iter_mut().for_each(|consumer| assert_eq!(consumer.succeeds(), b"x\n".repeat(81)));
    assert_eq!(node.json("status")["polling"], "busy");
}
