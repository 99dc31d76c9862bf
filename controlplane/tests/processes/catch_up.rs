//! A consumer that is far behind reads ahead from the files.

use crate::harness::*;
use std::fs;
use tailcast_client::{ConsumerOptions, Via};

fn backlog() -> (Lab, Vec<u8>) {
    let lab = Lab::up("--clusters a --cache-mib 8");
    let input = lines(6, 40 << 20);
    lab.node("a").ok("stream create s --roll-bytes 7MiB");
    lab.node("a").produce("s", &input);
    (lab, input)
}

#[test]
fn it_fetches_each_byte_once_and_those_that_stall_hold_up_no_other() {
    let (lab, input) = backlog();
    let node = lab.node("a");
    for via in ["net", "shm"] {
        let before = node.counter("range_disk_bytes") + node.counter("range_cache_bytes");
        let mut consumer = node.run(&format!("consume s --no-follow --stats --via {via}"));
        assert_same(&consumer.succeeds(), &input, via);
        let sent = node.counter("range_disk_bytes") + node.counter("range_cache_bytes") - before;
        assert!(sent == consumer.stat("durable_bytes") && sent > 30 << 20, "{sent} bytes by {via}");
    }

    // Together they have asked for more than the node admits at once.
    let options = ConsumerOptions::new().via(Via::Network).share(false).follow(false);
    let stall = || {
        let mut consumer = client(&node).consumer("s", options.clone()).unwrap();
        while consumer.stats().durable_bytes < 6 << 20 {
            consumer.next_batch(usize::MAX).unwrap().unwrap();
        }
        consumer
    };
    let _stalled = Vec::from_iter(std::iter::repeat_with(stall).take(18));
    node.run("consume s --max-rate 0").fails(2, "such as 1TiB");
    assert_same(&node.ok("consume s --no-follow --via net --max-rate 1TiB"), &input, "beside them");
}

#[test]
fn a_file_that_is_cut_short_ahead_of_it_is_an_error_after_the_records_before() {
    let (lab, input) = backlog();
    let node = lab.node("a");
    let (path, bytes) = node.files().into_iter().nth(2).unwrap();
    fs::write(node.storage.join(path), &bytes[..bytes.len() / 2]).unwrap();
    let mut consumer = node.run("consume s --no-follow --via net");
    consumer.fails(1, "tailcast repair");
    assert!(input.starts_with(&consumer.output()) && consumer.output().len() > 10 << 20);
}
