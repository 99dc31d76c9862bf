//! The host agent.

use crate::harness::*;
use rustix::process::Signal;
use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
};
use tailcast_proto::{
    Offset, ShardId,
    agent::{Hello, Want},
};

/// All that the cluster's ports send, and so with every header, head and acknowledgement.
const SENT: &str = "datagram_bytes_sent";

/// Consumers read some history and then follow the tail. Returns what the cluster has sent meanwhile.
fn cost(lab: &Lab, stream: &str, consumers: usize, via: &str) -> u64 {
    let (node, pieces) = (lab.node("a"), (0..5).map(|seed| lines(seed, 1 << 20)).collect::<Vec<_>>());
    node.ok(&format!("stream create {stream}"));
    node.produce(stream, &pieces[0]);
    let (before, input) = (lab.total(SENT), pieces.concat());
    let command = format!("consume {stream} --via {via} --stats --count {}", count(&input));
    let mut consumers: Vec<Process> = (0..consumers).map(|_| lab.run_by_agent("a", &command)).collect();
    consumers.iter_mut().for_each(|consumer| consumer.wait_for_output(pieces[0].len()));
    pieces[1..].iter().for_each(|piece| node.produce(stream, piece));
    for consumer in &mut consumers {
        assert_same(&consumer.succeeds(), &input, "a consumer");
        assert_eq!(consumer.stats()["via"], via);
    }
    lab.total(SENT) - before
}

pub fn a_hundred_cost_as_much_as_one(lab: &Lab) {
    lab.does("agent a");
    let (one, hundred) = (cost(lab, "one", 1, "net"), cost(lab, "hundred", 100, "agent"));
    println!("the cluster sent {one} bytes for one consumer, and {hundred} for a hundred behind an agent");
    assert!((5 << 20..=one * 11 / 10).contains(&hundred));
}

#[test]
fn a_hundred_processes_behind_an_agent_cost_the_cluster_as_much_as_one() {
    a_hundred_cost_as_much_as_one(&Lab::up("--clusters a"));
}

#[test]
fn consumers_read_directly_while_the_agent_is_dead_or_hung_and_return_to_it() {
    let (lab, pieces) =
        (Lab::up("--clusters a"), (0..9).map(|seed| lines(seed, 200_000)).collect::<Vec<_>>());
    let node = lab.node("a");
    node.ok("stream create s");
    node.hide_memory();
    lab.does("agent a");
    let command = format!("consume s -v --stats --count {}", count(&pieces.concat()));
    let mut consumers: Vec<Process> = (0..100).map(|_| lab.run_by_agent("a", &command)).collect();
    let mut produced = 0;
    let mut produce = || {
        node.produce("s", &pieces[produced]);
        produced += 1;
        pieces[..produced].concat().len()
    };
    let is_by_agent = |consumer: &Process| {
        consumer
            .errors()
            .lines()
            .rfind(|line| line.contains("reading stream"))
            .is_some_and(|line| line.contains("by agent"))
    };
    for signal in [Signal::KILL, Signal::STOP] {
        consumers.iter_mut().for_each(|consumer| consumer.wait_until("the agent", is_by_agent));
        produce();
        produce();
        lab.signal_agent(signal);
        produce();
        let bytes = produce();
        consumers.iter_mut().for_each(|consumer| consumer.wait_for_output(bytes));
        if signal == Signal::KILL { lab.does("agent a") } else { lab.signal_agent(Signal::CONT) }
    }
    consumers.iter_mut().for_each(|consumer| consumer.wait_until("the agent", is_by_agent));
    produce();
    for consumer in &mut consumers {
        assert_same(&consumer.succeeds(), &pieces.concat(), "a consumer");
        assert!(
            consumer.stats()["via"] == "agent" && consumer.stat("agent_bytes") > 0,
            "{}",
            consumer.stats()
        );
    }
}

#[test]
fn history_that_only_the_files_hold_is_fetched_once_and_a_small_cache_loses_nothing() {
    let (lab, input) = (Lab::up("--clusters a --set cache.lifetime=300ms"), lines(1, 6 << 20));
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", &input);
    wait_for("the chunks to expire", || node.json("status")["cached_chunks"] == 0);
    let read_all = || {
        let consumers: Vec<Process> =
            (0..8).map(|_| lab.run_by_agent("a", "consume s --via agent --no-follow --stats")).collect();
        for mut consumer in consumers {
            assert_same(&consumer.succeeds(), &input, "a consumer");
            assert_eq!(consumer.stats()["via"], "agent");
        }
    };
    lab.does("agent a");
    read_all();
    assert_eq!(node.counter("range_disk_bytes"), node.json("stream show s")["shard_status"][0]["bytes"]);

    lab.signal_agent(Signal::TERM);
    wait_for("the socket to go", || !lab.agent_socket().exists());
    let config = lab.directory.path().join("small.toml");
    std::fs::write(&config, "socket = 'agent.sock'\r\n[cache]\r\nstream_quota = '2MiB'\r\n").unwrap();
    let mut agent =
        Process::start(tailcast("agent --via net --server").arg(&node.server).arg("--config").arg(config));
    agent.wait_for_log("is ready", 1);
    read_all();
    agent.wait_for_log("from up to 2 MiB", 1);
}

#[test]
fn an_agent_follows_its_cluster_through_the_death_of_an_owner_and_passes_on_a_deletion() {
    let (lab, pieces) = (
        Lab::up("--clusters a --nodes 3 --set membership.dead_after=2s"),
        [1, 2].map(|seed| lines(seed, 300_000)),
    );
    lab.node("a").ok("stream create s");
    lab.does("agent a");
    let (owner, others) = lab.owner_and_others("a", "s");
    let mut consumer = lab.run_by_agent(&others[0].name, "consume s -v");
    others[0].produce("s", &pieces[0]);
    consumer.wait_for_output(pieces[0].len());
    consumer.wait_for_log("by agent: this host's agent serves the stream", 1);
    lab.kill(&owner.name);
    others[0].produce("s", &pieces[1]);
    consumer.wait_for_output(pieces.concat().len());
    assert_same(&consumer.output(), &pieces.concat(), "the consumer");
    let mut late = lab.run_by_agent(&others[0].name, "consume s --no-follow --stats");
    assert_same(&late.succeeds(), &pieces.concat(), "a late consumer");
    assert_eq!(late.stats()["via"], "agent");
    others[0].ok("stream delete s");
    consumer.fails(1, "was deleted");
}

#[test]
fn an_agent_declines_another_cluster_and_nonsense_and_keeps_its_socket() {
    let lab = Lab::up("--clusters a,b");
    lab.node("a").ok("stream create s --to b");
    lab.node("a").produce("s", b"record\n");
    lab.does("agent a");
    let mut elsewhere = lab.run_by_agent("b", "consume s --via agent --count 1 --stats");
    assert_eq!(elsewhere.succeeds(), b"record\n");
    assert!(
        elsewhere.stats()["why"].as_str().unwrap().contains("the agent reads cluster a"),
        "{}",
        elsewhere.stats()
    );
    lab.run_by_agent("a", "agent").fails(1, "needs its own --socket");
    Process::start(&mut tailcast("agent --config /dev/stdin"))
        .feed(b"\n[cache]\nreplicas = 3\n")
        .fails(1, "line 3, key `cache.replicas`");

    let stream = lab.node("a").access("s").stream;
    let hello = serde_json::to_string(&Hello {
        proof: 0,
        incarnation: 0,
        version: 1,
        cluster: stream.source,
        stream: stream.name,
        id: stream.id,
    })
    .unwrap()
        + "\n";
    let answer = |bytes: &[&[u8]]| {
        let (mut socket, mut answer) = (UnixStream::connect(lab.agent_socket()).unwrap(), Vec::new());
        socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        socket.write_all(&bytes.concat()).unwrap();
        socket.read_to_end(&mut answer).unwrap();
        String::from_utf8_lossy(&answer[1..]).into_owned()
    };
    assert!(answer(&[b"\xff\0nonsense\n"]).contains("cannot parse"));
    let fill = |from, to| Want::Fill { shard: ShardId(0), from: Offset(from), to: Offset(to) };
    for bad in [Want::Follow(ShardId(1)), fill(5, 5), fill(0, 1 << 40), fill(u64::MAX - 1, u64::MAX)] {
        assert_eq!(answer(&[hello.as_bytes(), &bad.encode(0)]), "", "{bad:?}");
    }
    let mut consumer = lab.run_by_agent("a", "consume s --via agent --no-follow --stats");
    assert_eq!(consumer.succeeds(), b"record\n");
    assert_eq!(consumer.stats()["via"], "agent");
}
