//! Tens of thousands of consumers at once, and more load than a node can take.

use crate::harness::*;
use rustix::process::Signal;
use std::{
    net::UdpSocket,
    process::Command,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::{Duration, Instant},
};
use tailcast_client::{ConsumerOptions, Via};
use tailcast_proto::{
    Offset, ShardId, ShardKey,
    datagram::{Ask, Chunks, Reply, Request},
    message::Message,
};

const CROWD: usize = 20_000;

/// Checks the most memory that a process has held.
#[track_caller]
fn assert_peak_below(pid: i32, mib: u64) {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let peak =
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse::<u64>().unwrap()
            >> 10;
    println!("{peak} MiB at most, of {mib} allowed");
    assert!(peak < mib);
}

fn first_shard(node: &Node) -> ShardKey {
    ShardKey { stream: node.access("s").stream.id, shard: ShardId(0) }
}

#[test]
fn twenty_thousand_consumers_vanish_and_return_at_once_in_bounded_memory() {
    // Unbounded, each would hold this much at once on both sides: 1.2 GB.
    let (lab, input) =
        (Lab::up("--clusters a --set cache.lifetime=1h"), [&[b'x'; 999][..], b"\n"].concat().repeat(60));
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", &input);
    let expected = format!("{CROWD} consumers read {:08x}\n", crc32c::crc32c(&[b'x'; 999 * 60]));
    let gather = || {
        let mut crowd = Process::start(example("crowd").args([&node.server, "s", &CROWD.to_string(), "60"]));
        crowd.wait_for_output(expected.len());
        assert_eq!(String::from_utf8(crowd.output()).unwrap(), expected);
        assert_peak_below(crowd.id(), 400);
        assert_peak_below(lab.node("a").pid, 200);
        crowd
    };
    gather().signal(Signal::KILL);
    gather().signal(Signal::KILL);
    // They return to an empty cache, and so go to the files, though not each by itself. Then the node vanishes under them.
    lab.restart("a");
    let mut crowd = gather();
    assert!((1..CROWD as u64 / 2).contains(&node.counter("range_reads")));
    lab.restart("a");
    node.produce("s", b"more\n");
    assert!(crowd.succeeds().ends_with(b"one more record\n"));
    assert_peak_below(lab.node("a").pid, 200);
}

#[test]
fn range_reads_beyond_the_budget_are_told_to_come_back_and_copies_are_not() {
    let (lab, input) = (Lab::up("--clusters a,b --set cache.lifetime=300ms"), lines(1, 300_000));
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", &input);
    wait_for("the chunks to expire", || node.json("status")["cached_chunks"] == 0);
    // These stand for consumers on as many hosts, who ask and then stall.
    let read =
        Message::Read { key: first_shard(&node), from: Offset(0), to: Offset(100_000), is_copy: false };
    let mut wire = Wire::open(&node.access("s"), &read);
    let busy = wire.flood(&read, CROWD);
    assert!((CROWD - 256..CROWD).contains(&busy), "{busy}");
    assert_peak_below(node.pid, 200);

    let (shed, mut consumer) =
        (node.counter("range_reads_shed"), node.run("consume s --no-follow --stats --retry-for 0s"));
    node.ok("stream update s --to b");
    wait_for("a copy, and a consumer that is turned away", || {
        wire.tell([]);
        lab.node("b").files() == node.files() && node.counter("range_reads_shed") > shed
    });
    assert_eq!(consumer.output(), b"");
    drop(wire);
    assert_same(&consumer.succeeds(), &input, "the patient consumer");
    assert!(consumer.stat("busy_answers") > 0);
}

#[test]
fn under_a_storm_of_reads_a_consumer_backs_off_and_never_turns_to_the_files() {
    let (lab, input) = (Lab::up("--clusters a --set cache.lifetime=1h"), lines(2, 1 << 20));
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", &input);
    let (socket, mut bytes) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 1200]);
    socket.connect(node.access("s").nodes[0].loops[0]).unwrap();
    socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    let ask = Ask::Read { chunks: Chunks::covering(Offset(0)..Offset::MAX), max_datagram: 1200 };
    let mut request = Request { id: 0, cookie: 0, proof: 0, key: first_shard(&node), ask };
    let len = request.encode(&mut bytes);
    socket.send(&bytes[..len]).unwrap();
    let len = socket.recv(&mut bytes).unwrap();
    let Ok((_, Reply::Cookie(cookie))) = Reply::decode(&bytes[..len]) else { panic!("no cookie") };
    request.cookie = cookie;
    let (len, busy_answers, began) = (request.encode(&mut bytes), AtomicU64::new(0), Instant::now());

    let is_raging = || busy_answers.load(SeqCst) < 10 && began.elapsed() < TEST_TIMEOUT;
    std::thread::scope(|scope| {
        // It asks for about 25 Gbps, and never backs off.
        scope.spawn(|| {
            while is_raging() {
                (0..12).for_each(|_| drop(socket.send(&bytes[..len])));
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        while is_raging() {
            let consumer =
                client(&node).consumer("s", ConsumerOptions::new().via(Via::Network).follow(false)).unwrap();
            busy_answers.fetch_add(read_all(consumer, &input).busy_answers, SeqCst);
        }
    });
    assert!(busy_answers.into_inner() >= 10 && node.counter("requests_shed") > 10);
    assert_eq!(node.counter("range_reads"), 0);
}

#[test]
fn consumers_never_take_the_nodes_last_files() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("config"), "listen = '127.0.0.1:0'\ndata = 'data'").unwrap();
    let mut serve = Command::new("prlimit");
    serve
        .arg("--nofile=100")
        .arg(tailcast("").get_program())
        .args(["serve", "--config"])
        .arg(directory.path().join("config"));
    let mut node = Process::start(&mut serve);
    node.wait_for_log(" kernel port", 1);
    let server = node.errors().split("ready at ").nth(1).unwrap().split(": ").next().unwrap().to_owned();
    let run = |arguments: &str| {
        Process::start(tailcast(arguments).args(["--server", &server]).env("TAILCAST_RDMA", "off"))
    };
    run("stream create s --roll-bytes 1").succeeds();
    let open = |_| {
        let mut consumer = run("consume s -v --count 2");
        consumer.wait_for_log("reading stream s", 1);
        consumer
    };
    let mut consumers: Vec<Process> = (0..110).map(open).collect();
    (0..2).for_each(|_| drop(run("produce s").feed(b"x\n").succeeds()));
    consumers.iter_mut().for_each(|consumer| assert_eq!(consumer.succeeds(), b"x\nx\n"));
    assert!(
        consumers[24].errors().contains("by shm") && consumers[25].errors().contains("too many consumers")
    );
}
