//! A cache whose memory follows traffic, so that a node holds many streams.

use crate::harness::*;
use serde_json::Value;
use tailcast_client::{ConsumerOptions, Via};

fn free_mib(node: &Node) -> u64 {
    node.json("status")["cache_free_bytes"].as_u64().unwrap() >> 20
}

fn create(node: &Node, name: &str, to: &str) {
    let body = format!(r#"{{"name": "{name}", "shards": 1, "settings": {{"to": [{to}]}}}}"#);
    let (status, answer) = http_with("POST", &node.server, "/v1/streams", &body);
    assert_eq!(status, 200, "{answer}");
}

fn descriptors(node: &Node) -> usize {
    std::fs::read_dir(format!("/proc/{}/fd", node.pid)).unwrap().count()
}

#[test]
fn idle_streams_take_no_cache_and_no_descriptor_and_are_all_served_after_a_restart() {
    const STREAMS: usize = 1100;
    let lab = Lab::up("--clusters a,b --cache-mib 16 --set cache.lifetime=1s");
    let (a, b) = (lab.node("a"), lab.node("b"));
    let producing = client(&a);
    for number in 0..STREAMS {
        create(&a, &format!("s{number}"), r#""b""#);
        if number % 4 == 0 {
            producing.producer(&format!("s{number}")).unwrap().send(b"first").unwrap().durable().unwrap();
        }
    }
    a.ok("stream delete s1");
    let is_settled = |node: &Node| {
        let status = node.json("status");
        status["owned_shards"] == STREAMS - 1 && status["problems"] == serde_json::json!([])
    };
    for node in [&a, &b] {
        wait_for("every stream to be idle", || {
            is_settled(node) && free_mib(node) == 16 && descriptors(node) < 100
        });
    }
    lab.kill("a");
    lab.restart("b");
    lab.start("a");
    wait_for("every stream to be served", || is_settled(&b));
    a.produce("s1096", b"second\n");
    b.await_lines("s1096", b"first\nsecond\n");

    let listed = |query: &str| {
        serde_json::from_str::<Vec<Value>>(&http("GET", &b.server, &format!("/v1/streams{query}")).1)
            .unwrap()
            .len()
    };
    assert_eq!([listed(""), listed("?limit=20")], [STREAMS - 1, 20]);
    assert!(http("GET", &b.server, "/metrics").1.lines().count() < 6 * STREAMS);
}

#[test]
fn a_busy_stream_grows_to_its_quota_and_gives_way_to_another() {
    let lab = Lab::up("--clusters a --cache-mib 16 --set cache.lifetime=1h");
    let node = lab.node("a");
    ["first", "second"].iter().for_each(|name| create(&node, name, ""));
    let mut early = node.run("consume first --via shm --stats --count 100000");
    let input = numbered(0..100_000);
    node.produce("first", &input);
    assert_same(&early.succeeds(), &input, "a consumer that mapped the cache before it grew");
    assert_eq!(early.stat("durable_reads"), 0);
    node.produce("first", &input);
    assert_eq!(free_mib(&node), 0);

    // It is served at once, and from the cache as soon as it has been given some.
    let piece = numbered(0..15_000);
    let mut produced = 0;
    wait_for("the second stream to have a share of the cache", || {
        node.produce("second", &piece);
        let options = ConsumerOptions::new().via(Via::SharedMemory).follow(false);
        let consumer =
            client(&node).consumer("second", options.start(tailcast_client::Start::Sequence(produced)));
        produced += 15_000;
        read_all(consumer.unwrap(), &piece).durable_reads == 0
    });
    node.run("stream create third --cache-bytes 1GiB").fails(1, "lower `--cache-bytes`");
}
