//! `tailcast-client` and its examples against real nodes.

use crate::harness::*;
use std::time::Duration;
use tailcast_client::{Client, ConsumerOptions, ErrorKind, MAX_RECORD_BYTES, Via};
use tokio::{task::JoinSet, time::timeout};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn concurrent_producers_each_keep_their_order_for_many_consumers() {
    const PRODUCERS: u8 = 4;
    const RECORDS: u32 = 2000;
    let lab = Lab::up("--clusters a,b");
    lab.node("a").ok("stream create s --to b");
    let (source, far) =
        (Client::new(&lab.node("a").server).unwrap(), Client::new(&lab.node("b").server).unwrap());
    let mut tasks = JoinSet::new();
    for via in [Via::SharedMemory, Via::Network].repeat(20) {
        let mut consumer = far.consumer("s", ConsumerOptions::new().via(via)).await.unwrap();
        tasks.spawn(async move {
            let mut next = [0; PRODUCERS as usize];
            while next != [RECORDS; PRODUCERS as usize] {
                // Most of these calls are cancelled while they wait, which must lose nothing.
                let Ok(record) = timeout(Duration::from_millis(1), consumer.next()).await else { continue };
                let (producer, number) = record.unwrap().unwrap().value.split_first().unwrap();
                assert_eq!(number, next[usize::from(*producer)].to_le_bytes());
                next[usize::from(*producer)] += 1;
            }
        });
    }
    for id in 0..PRODUCERS {
        let producer = source.producer("s").await.unwrap();
        tasks.spawn(async move {
            for number in 0..RECORDS {
                let receipt = producer.send(&[&[id][..], &number.to_le_bytes()].concat()).await.unwrap();
                if number % 100 == 0 {
                    receipt.durable().await.unwrap();
                }
            }
            producer.close().await.unwrap();
        });
    }
    assert_eq!(lab.node("b").json("status")["mappings"], 1, "consumers of one client share a mapping");
    timeout(TEST_TIMEOUT, tasks.join_all()).await.unwrap();
}

#[tokio::test]
async fn consumers_of_separate_clients_share_a_mapping_and_outlive_their_clients() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", b"one\n");
    let mut consumers = Vec::new();
    for _ in 0..5 {
        let client = Client::new(&node.server).unwrap();
        consumers.push(client.consumer("s", ConsumerOptions::new().via(Via::SharedMemory)).await.unwrap());
    }
    for consumer in &mut consumers {
        assert_eq!(consumer.next().await.unwrap().unwrap().value, b"one");
    }

    assert_eq!(node.json("status")["mappings"], 1);
}

#[tokio::test]
async fn a_refused_record_leaves_the_producer_usable() {
    let lab = Lab::up("--clusters a");
    lab.node("a").ok("stream create s --shards 2");
    let client = Client::new(&lab.node("a").server).unwrap();
    assert_eq!(client.producer("absent").await.err().unwrap().kind(), ErrorKind::UnknownStream);
    assert_eq!(client.producer("../s").await.err().unwrap().kind(), ErrorKind::InvalidInput);
    let producer = client.producer("s").await.unwrap();
    assert_eq!(
        producer.send(&vec![0; MAX_RECORD_BYTES + 1]).await.unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    assert_eq!(producer.send_to(2, b"").await.unwrap_err().kind(), ErrorKind::InvalidInput);
    let ack = producer.send_to(1, b"a\nb").await.unwrap().durable().await.unwrap();
    assert_eq!((ack.shard, ack.sequence), (1, 0));
    assert_eq!(lab.node("a").ok("consume s --no-follow --shard 1"), b"a\nb\n");
    assert_eq!(lab.node("a").ok("consume s --no-follow --shard 0"), b"");
}

#[test]
fn an_idle_consumer_lets_go_of_a_dead_nodes_memory() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", &numbered(0..5000));
    let _consumer = client(&node).consumer("s", ConsumerOptions::new()).unwrap();
    let regions = |process: &str| {
        let maps = std::fs::read_to_string(format!("/proc/{process}/maps")).unwrap();
        // Its own page of pins is the one that a consumer can write.
        let is_pins = |line: &str| process == "self" && line.contains("rw-s");
        let shared = maps.lines().filter(|line| line.contains("memfd:tailcast") && !is_pins(line));
        // The device and the inode.
        Vec::from_iter(shared.map(|line| Vec::from_iter(line.split(' ').skip(3).take(2)).join(" ")))
    };
    let of_the_node = regions(&node.pid.to_string());
    let is_mapped = || regions("self").iter().any(|region| of_the_node.contains(region));
    assert!(is_mapped());
    lab.kill("a");
    wait_for("the mapping to go", || !is_mapped());
}

#[test]
fn the_examples_run() {
    let lab = Lab::up("--clusters a");
    lab.node("a").ok("stream create greetings");
    let run = |name: &str| {
        String::from_utf8(Process::start(example(name).args([&lab.node("a").server, "greetings"])).succeeds())
            .unwrap()
    };
    assert_eq!(run("blocking"), "stored as record 0 of shard 0\nshard 0 record 0: hello\n");
    assert!(run("tasks").ends_with("shard 0 record 3: hello 2\n"));
}
