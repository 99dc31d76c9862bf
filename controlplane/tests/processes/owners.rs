//! A shard has one appender, whatever happens to the nodes that own it.

use crate::harness::*;
use rustix::process::Signal;
use std::fs;
use tailcast_client::ConsumerOptions;
use tailcast_proto::{
    ProducerId, ShardId, ShardKey,
    frame::Body,
    message::{Append, Message},
};

fn append(first: u64, value: &[u8]) -> Vec<u8> {
    let mut records = Vec::new();
    Body::value(value).put(&mut records);
    Message::Append(Append { first, acked: first, records: records.into() }).encode().into()
}

/// Under traffic, and with an append of another stream that waits in the paused owner's socket.
fn a_paused_owner_is_fenced(lab: &Lab) {
    let first = lab.node("a");
    first.ok("stream create s --roll-bytes 64KiB");
    let traffic = Traffic::start(&first, &first, ConsumerOptions::new());
    for (round, roll_bytes) in ["1MiB", "1"].into_iter().enumerate() {
        let (owner, others) = lab.owner_and_others("a", "s");
        let mut streams = (0..).map(|number| format!("side-{round}-{number}"));
        let is_owners = |name: &String| {
            owner.ok(&format!("stream create {name} --roll-bytes {roll_bytes} --cache-bytes 2MiB"));
            lab.owner_and_others("a", name).0.name == owner.name
        };
        let side = streams.find(is_owners).unwrap();
        let access = owner.access(&side);
        let hello = Message::Produce {
            key: ShardKey { stream: access.stream.id, shard: ShardId(0) },
            producer: ProducerId(1),
        };
        let mut stale = Wire::open(&access, &hello);
        assert!(matches!(stale.ask(append(0, b"before")), Some(Message::Ack(_))));

        owner.pause();
        stale.tell(append(1, b"stale"));
        lab.await_size(2, Some(&owner.name));
        others[0].produce(&side, b"during\n");
        traffic.flows();
        owner.signal(Signal::CONT);
        assert!(!matches!(stale.answer(), Some(Message::Ack(_))), "the old owner acknowledged past the seal");

        lab.await_size(3, None);
        owner.produce(&side, b"after\n");
        assert_eq!(others[1].ok(&format!("consume {side} --no-follow")), b"before\nduring\nafter\n");
        traffic.flows();
    }
    // The same again from the files alone.
    let count = traffic.finish();
    lab.nodes().iter().for_each(|node| node.signal(Signal::KILL));
    lab.start("a2");
    assert!(replay(&client(&lab.node("a2")), count).durable_bytes > count * 900);
}

#[test]
fn a_paused_owner_loses_and_forks_nothing_on_a_shared_directory() {
    a_paused_owner_is_fenced(&Lab::up("--clusters a --nodes 3 --set membership.dead_after=2s"));
}

#[test]
fn a_paused_owner_loses_and_forks_nothing_on_moosefs() {
    if is_privileged() {
        let lab = Lab::up("--clusters a --nodes 3 --storage moosefs --set membership.dead_after=2s");
        let device = |node: &Node| std::os::unix::fs::MetadataExt::dev(&fs::metadata(&node.storage).unwrap());
        assert_eq!(
            lab.nodes().iter().map(device).collect::<std::collections::HashSet<_>>().len(),
            3,
            "a mount per node"
        );
        a_paused_owner_is_fenced(&lab);
    }
}

#[test]
fn copies_go_on_when_the_owner_at_either_end_dies() {
    let lab = Lab::up("--clusters a,b --nodes 3 --set membership.dead_after=2s");
    lab.node("a").ok("stream create s --to b --roll-bytes 128KiB");
    let traffic = Traffic::start(&lab.node("a"), &lab.node("b"), ConsumerOptions::new());
    let mut survivors = Vec::new();
    for cluster in ["b", "a"] {
        let (owner, others) = lab.owner_and_others(cluster, "s");
        owner.signal(Signal::KILL);
        traffic.flows();
        survivors.push(others[0].clone());
    }
    let count = traffic.finish();
    replay(&client(&survivors[0]), count);
    let names = |node: &Node| node.files().into_keys().collect::<Vec<_>>();
    wait_for("the same files", || names(&survivors[0]) == names(&survivors[1]));
}

#[test]
fn shards_spread_over_the_nodes_and_any_node_takes_a_change() {
    let lab = Lab::up("--clusters a --nodes 3 --loops 2");
    let nodes = lab.nodes();
    let mut racing: Vec<Process> = nodes.iter().map(|node| node.run("stream create s --shards 40")).collect();
    assert_eq!(racing.iter_mut().map(Process::status).filter(|status| *status == Some(0)).count(), 1);
    nodes[1].produce("s", &b"x\n".repeat(4000));
    for (node, via) in nodes.iter().zip(["shm", "net", "auto"]) {
        assert_eq!(node.ok(&format!("consume s --no-follow --via {via}")), b"x\n".repeat(4000));
        assert!(node.json("status")["owned_shards"].as_u64().unwrap() > 0);
        assert_eq!(node.json("stream show s")["shard_status"].as_array().unwrap().len(), 40);
    }
    nodes[2].ok("stream delete s");
    wait_for("the stream to go", || {
        nodes.iter().all(|node| node.json("status")["streams"] == 0) && nodes[0].files().is_empty()
    });
}

#[test]
fn a_node_on_other_storage_refuses_to_join_and_says_why() {
    let lab = Lab::up("--clusters a --nodes 3");
    let (stranger, copy) = (lab.node("a3"), lab.directory.path().join("copy"));
    lab.node("a").ok("stream create s");
    lab.kill("a3");
    lab.await_size(2, Some("a3"));
    // A copy has every file of the real storage, the proofs of the running nodes included.
    Process::start(std::process::Command::new("cp").arg("-r").arg(&stranger.storage).arg(&copy)).succeeds();
    fs::write(
        &stranger.config,
        fs::read_to_string(&stranger.config).unwrap().replace("../storage/a", "../copy"),
    )
    .unwrap();
    Process::start(tailcast("serve --config").arg(&stranger.config))
        .fails(1, "does not see the same storage");
    assert_eq!(lab.node("a").json("status")["nodes"], 2);
}
