//! Records cross two hops unchanged. `dpdk` runs the same scenarios on DPDK ports.

use crate::harness::*;
use serde_json::Value;

/// Consumers follow in every cluster while records and rollovers pass, and then read it all again.
pub fn bytes_are_identical_at_each_hop(lab: &Lab) {
    let (source, input) = (lab.node("a"), lines(1, 6 << 20));
    source.ok("stream create s --to c --roll-bytes 200KiB");
    let follow = |node: &Node| {
        ["shm", "net"].map(|via| {
            node.run(&format!("consume s --via {via} --no-failover --count {}", count(&input) + 1))
        })
    };
    let mut consumers: Vec<Process> = lab.nodes().iter().flat_map(follow).collect();
    source.produce("s", b"first\n");
    consumers.iter_mut().for_each(|consumer| consumer.wait_for_output(1));
    source.produce("s", &input);

    let expected = [b"first\n", &input[..]].concat();
    consumers.iter_mut().for_each(|consumer| assert_same(&consumer.succeeds(), &expected, "a live consumer"));
    lab.assert_everywhere("s", &expected);
    assert!(source.files().len() > 25);
    for node in lab.nodes() {
        assert_eq!(node.counter("range_reads"), 0, "{} fell back although everything was cached", node.name);
        assert!(node.counter("chunks_served") > 3000);
    }
    let stored = source.counter("durable_bytes");
    assert_eq!(lab.node("c").counter("copy_cache_bytes"), stored, "each byte crosses a link once");
}

/// Each shard keeps its order although several loops share the stream.
pub fn shards_keep_their_order_across_loops(lab: &Lab) {
    const SHARDS: usize = 21;
    let (source, far) = (lab.node("a"), lab.node("c"));
    let records: Vec<String> = (0..20_000).map(|number| format!("{number:0200}\n")).collect();
    source.ok(&format!("stream create s --shards {SHARDS} --to c"));
    let mut consumers = ["shm", "net"].map(|via| {
        far.run(&format!("consume s --format json --via {via} --no-failover --count {}", records.len()))
    });
    let acks = source.run("produce s --print-acks").feed(records.concat().as_bytes()).succeeds();

    let mut expected = vec![Vec::new(); SHARDS];
    for (ack, record) in String::from_utf8(acks).unwrap().lines().zip(&records) {
        let (shard, sequence) = ack.split_once(' ').unwrap();
        let shard = &mut expected[shard.parse::<usize>().unwrap()];
        assert_eq!(sequence, shard.len().to_string());
        shard.push(record.trim_end().to_owned());
    }
    assert!(expected.iter().all(|shard| shard.len() >= records.len() / SHARDS));
    for consumer in &mut consumers {
        let mut got = vec![Vec::new(); SHARDS];
        for line in serde_json::Deserializer::from_slice(&consumer.succeeds())
            .into_iter::<Value>()
            .map(Result::unwrap)
        {
            let shard = &mut got[line["shard"].as_u64().unwrap() as usize];
            assert_eq!(line["sequence"], shard.len());
            shard.push(line["value"].as_str().unwrap().to_owned());
        }
        assert!(got == expected);
    }
    lab.assert_same_files();
    assert_eq!(far.json("status")["loops"].as_array().unwrap().len(), 2);
}

#[test]
fn bytes_are_identical_at_mtu_9000() {
    bytes_are_identical_at_each_hop(&Lab::up("--clusters a,b,c --mtu 9000"));
}

#[test]
fn bytes_are_identical_at_mtu_1500() {
    let lab = Lab::up("--clusters a,b,c --mtu 1500");
    bytes_are_identical_at_each_hop(&lab);
    let far = lab.node("c");
    assert!(far.counter("datagram_bytes_sent") / far.counter("datagrams_sent") <= 1472);
}

#[test]
fn shards_keep_their_order_across_two_loops() {
    shards_keep_their_order_across_loops(&Lab::up("--clusters a,b,c --loops 2"));
}

#[test]
fn a_stream_runs_both_ways_and_a_new_destination_gets_its_history() {
    let (lab, input) = (Lab::up("--clusters a,b,c --cache-mib 8"), lines(2, 12 << 20));
    let source = lab.node("b");
    source.ok("stream create s --to a --roll-bytes 1MiB");
    source.produce("s", &input);
    lab.node("c").run("consume s").fails(1, "is not copied to cluster c");
    lab.node("a").run("produce s").fails(1, "produce to its source, cluster b");
    lab.node("a").run("stream delete s").fails(1, "only its source");

    source.ok("stream update s --to a,c");
    lab.assert_everywhere("s", &input);
    source.ok("stream update s --to c");
    wait_for("the copy to be dropped", || lab.node("a").files().is_empty());
}

#[test]
fn a_child_that_stands_still_delays_no_one_and_catches_up() {
    let (lab, input) = (Lab::up("--clusters a,b,c --cache-mib 16"), lines(3, 40 << 20));
    lab.node("a").ok("stream create s --to c");
    lab.node("c").ok("consume s --no-follow");
    lab.node("c").pause();
    lab.node("a").produce("s", &input);
    assert_same(
        &lab.node("b").ok(&format!("consume s --no-failover --count {}", count(&input))),
        &input,
        "the relay",
    );
    lab.node("c").signal(rustix::process::Signal::CONT);
    assert_same(
        &lab.node("c").ok(&format!("consume s --no-failover --count {}", count(&input))),
        &input,
        "the child",
    );
}

#[test]
fn a_producer_that_lingers_and_readers_that_poll_lose_nothing() {
    let lab = Lab::up("--clusters a,b,c");
    let (a, c) = (lab.node("a"), lab.node("c"));
    a.run("stream create s --copy-every 2s").fails(1, "use 1s or less");
    a.ok("stream create s --to c --copy-every 50ms");
    let input = numbered(0..200);
    let producer = client(&a).linger(TEST_TIMEOUT).producer("s").unwrap();
    input
        .split_inclusive(|byte| *byte == b'\n')
        .for_each(|line| drop(producer.send(&line[..line.len() - 1]).unwrap()));
    c.await_state("s", "idle");
    assert_eq!(a.counter("appends"), 0);
    let (closed, closing) = std::sync::mpsc::channel();
    std::thread::spawn(move || closed.send(producer.close()));
    closing.recv_timeout(TEST_TIMEOUT / 2).expect("a close does not linger").unwrap();
    assert_eq!(a.counter("appends"), 1);
    let brief = client(&a).linger(std::time::Duration::from_millis(20)).producer("s").unwrap();
    brief.send(b"last").unwrap().durable().unwrap();
    assert_eq!(c.json("stream show s")["copy_every_ms"], 50);
    lab.assert_everywhere("s", &[&input[..], b"last\n"].concat());
}
