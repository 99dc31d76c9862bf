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
    let consumer =
        Client::new(&node.server).unwrap().consumer("s", ConsumerOptions::new().follow(false)).unwrap();
    assert_eq!(consumer.via(), Via::SharedMemory);

    node.pause();
    read_all(consumer, &input);
    node.signal(Signal::CONT);
    assert_eq!(
        node.counter("chunk_requests") + node.counter("head_requests") + node.counter("range_reads"),
        0
    );
}

#[test]
fn auto_falls_back_to_the_network_and_says_why_and_the_other_paths_do_not() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", b"record\n");
    let path = || {
        let mut consumer = Process::start(
            tailcast("consume s --no-follow --stats --server")
                .arg(&node.server)
                .env("TAILCAST_RDMA", "absent"),
        );
        assert_eq!(consumer.succeeds(), b"record\n");
        ["via", "why"].map(|name| consumer.stats()[name].as_str().unwrap().to_owned())
    };
    assert_eq!(path(), ["shm", "a node is on this host"]);
    node.hide_memory();
    node.run("consume s --via shm").fails(1, "Shared memory needs the node on this host");
    Process::start(
        tailcast("consume s --via rdma --server").arg(&node.server).env("TAILCAST_RDMA", "absent"),
    )
    .fails(1, "cannot read by RDMA");
    let [via, why] = path();
    assert!(
        via == "net" && ["cache.sock", "no agent", "RDMA"].iter().all(|word| why.contains(word)),
        "{via}: {why}"
    );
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

/// Produces each record only when the last has been delivered. Returns the size of the stream.
pub fn trickle(node: &Node, consumer: &mut Process, records: usize) -> u64 {
    let producer = client(node).producer("s").unwrap();
    for number in 1..=records {
        producer.send(&[b'x'; 1000]).unwrap().durable().unwrap();
        consumer.wait_for_output(number * 1001);
    }
    consumer.succeeds();
    node.json("stream show s")["shard_status"][0]["bytes"].as_u64().unwrap()
}

#[test]
fn the_tail_of_a_slowly_growing_file_is_read_once() {
    for (options, via) in [("", "net"), ("--nodes 3", "net"), ("", "agent")] {
        let lab = Lab::up(&format!("--clusters a {options}"));
        lab.node("a").ok("stream create s");
        lab.does("agent a");
        let mut consumer = lab.run_by_agent("a", &format!("consume s --count 400 --via {via}"));
        let (delivered, read) =
            (trickle(&lab.node("a"), &mut consumer, 400), lab.total("chunk_bytes_served"));
        assert!(
            (delivered * 9 / 10..=delivered * 103 / 100).contains(&read),
            "{read} bytes read for {delivered} by {via} {options}"
        );
    }
}
