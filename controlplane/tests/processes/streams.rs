//! One consumer of several streams and shards, and batches.

use crate::harness::*;
use serde_json::Value;
use std::collections::BTreeMap;
use tailcast_client::{Client, ConsumerOptions, Record, Via};

/// On one thread, so that the shares do not depend on how the kernel schedules.
#[tokio::test]
async fn a_backlog_starves_no_other_shard_or_stream() {
    let lab = Lab::up("--clusters a");
    let (node, client) = (lab.node("a"), Client::new(&lab.node("a").server).unwrap());
    let shares =
        [("busy", 0, 20_000), ("busy", 1, 20_000), ("busy", 2, 1), ("other", 0, 20_000), ("quiet", 0, 1)];
    for name in ["busy", "other", "quiet", "silent"] {
        node.ok(&format!("stream create {name} --shards 3"));
    }
    for (stream, shard, records) in shares {
        let producer = client.producer(stream).await.unwrap();
        for _ in 0..records {
            producer.send_to(shard, &[0; 1000]).await.unwrap();
        }
        producer.close().await.unwrap();
    }
    for via in [Via::SharedMemory, Via::Network] {
        let mut consumer = client
            .consumer_of(&["silent", "busy", "other", "quiet"], ConsumerOptions::new().via(via))
            .await
            .unwrap();
        let mut got = BTreeMap::<(String, u32), u64>::new();
        for _ in 0..16_000 {
            let record = consumer.next().await.unwrap().unwrap();
            let next = got.entry((record.stream.into(), record.shard)).or_default();
            assert_eq!(record.sequence, std::mem::replace(next, *next + 1));
        }
        // Even shares would be 4,000, 4,000 and 8,000.
        let has_share = |(got, (.., produced)): (&u64, (_, _, u64))| *got >= produced.min(2000);
        assert!(got.len() == 5 && got.values().zip(shares).all(has_share), "{via}: {got:?}");
    }
}

#[test]
fn one_checkpoint_covers_several_streams() {
    let lab = Lab::up("--clusters a");
    let (node, checkpoint) = (lab.node("a"), lab.directory.path().join("checkpoint"));
    for name in ["x", "y"] {
        node.ok(&format!("stream create {name} --shards 2"));
        node.produce(name, (0..500).map(|number| format!("{name}{number}\n")).collect::<String>().as_bytes());
    }
    let mut seen = Vec::new();
    for arguments in ["x y --count 300", "x --count 7", "y x y --count 400", "x y --no-follow"] {
        let mut consume =
            tailcast(&format!("consume {arguments} --format json --server {} --checkpoint", node.server));
        for line in String::from_utf8(Process::start(consume.arg(&checkpoint)).succeeds()).unwrap().lines() {
            let line: Value = serde_json::from_str(line).unwrap();
            let value = line["value"].as_str().unwrap().to_owned();
            assert_eq!(line["stream"].as_str(), arguments.contains(" y").then_some(&value[..1]));
            seen.push(value);
        }
    }
    let records = seen.len();
    seen.sort();
    seen.dedup();
    assert_eq!([records, seen.len()], [1000, 1000]);
    node.run("consume x absent").fails(1, "unknown stream absent");
}

#[test]
fn batches_lend_every_record_at_once_across_files_and_producers() {
    let (lab, pieces) = (Lab::up("--clusters a"), [1, 2, 3].map(|seed| lines(seed, 400_000)));
    let node = lab.node("a");
    node.ok("stream create s --roll-bytes 64KiB");
    pieces.iter().for_each(|piece| node.produce("s", piece));
    let mut consumer = client(&node).consumer("s", ConsumerOptions::new().follow(false)).unwrap();
    let (mut got, mut sizes) = (Vec::new(), Vec::new());
    while let Some(batch) = consumer.next_batch(40).unwrap() {
        sizes.push(batch.len());
        let records: Vec<Record> = batch.collect();
        assert_eq!(Some(&records.len()), sizes.last());
        got.extend(records.iter().flat_map(|record| [record.value, b"\n"].concat()));
    }
    assert_same(&got, &pieces.concat(), "the batches");
    assert_eq!(sizes.iter().max(), Some(&40));
}

#[test]
fn the_clients_of_a_process_share_a_mapping_and_one_socket_for_all_streams() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create x");
    node.ok("stream create y");
    let open = |via| client(&node).consumer_of(&["x", "y"], ConsumerOptions::new().via(via)).unwrap();
    let _consumers: Vec<_> = [Via::SharedMemory, Via::Network].repeat(20).into_iter().map(open).collect();
    assert_eq!(node.json("status")["mappings"], 2);
    let std::net::SocketAddr::V4(address) = node.access("x").nodes[0].loops[0] else {
        panic!("the lab has IPv4")
    };
    let peer = format!("{:08X}:{:04X}", address.ip().to_bits().swap_bytes(), address.port());
    wait_for("one socket", || {
        let sockets = std::fs::read_to_string("/proc/net/udp").unwrap();
        sockets.lines().filter(|line| line.split_whitespace().nth(2) == Some(&peer)).count() == 1
    });
}
