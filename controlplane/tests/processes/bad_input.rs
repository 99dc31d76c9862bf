//! Each mistake gets a clear error, and costs nothing that was acknowledged.

use crate::harness::*;
use std::{
    fs,
    net::{TcpListener, UdpSocket},
};
use tailcast_client::MAX_RECORD_BYTES;
use tailcast_proto::{
    Offset, ProducerId, ShardId, ShardKey,
    datagram::{Ask, Chunks, Reply, Request},
    message::{Message, Refusal},
};

pub fn garbage_is_counted_and_dropped(lab: &Lab) {
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", b"before\n");
    let (access, socket, mut rng) =
        (node.access("s"), UdpSocket::bind("0.0.0.0:0").unwrap(), fastrand::Rng::with_seed(1));
    socket.connect(access.nodes[0].loops[0]).unwrap();
    socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    let key = ShardKey { stream: access.stream.id, shard: ShardId(0) };
    let ask = Ask::Read { chunks: Chunks::covering(Offset(0)..Offset(100)), max_datagram: 1472 };
    let mut buffer = [0; 1400];
    let len = Request { id: 9, cookie: 0, proof: 0, key, ask }.encode(&mut buffer);
    let request = buffer[..len].to_vec();

    // Without the cookie that proves its address, a sender gets less than it sent.
    socket.send(&request).unwrap();
    let len = socket.recv(&mut buffer).unwrap();
    assert!(matches!(Reply::decode(&buffer[..len]), Ok((9, Reply::Cookie(_)))) && len < request.len());

    let mut garbage: Vec<Vec<u8>> = (0..request.len()).map(|len| request[..len].to_vec()).collect();
    garbage.extend((0..300).map(|_| (0..rng.usize(1..1400)).map(|_| rng.u8(..)).collect()));
    let mut expected = node.counter("malformed");
    for burst in garbage.chunks(32) {
        burst.iter().for_each(|datagram| assert_eq!(socket.send(datagram).unwrap(), datagram.len()));
        expected += burst.len() as u64;
        wait_for("garbage to be counted", || node.counter("malformed") >= expected);
    }
    node.produce("s", b"after\n");
    assert_eq!(node.ok("consume s --no-follow --via net"), b"before\nafter\n");
}

#[test]
fn malformed_datagrams_and_messages_are_counted_and_dropped() {
    let lab = Lab::up("--clusters a");
    garbage_is_counted_and_dropped(&lab);
    let access = lab.node("a").access("s");
    let hello = Message::Produce {
        key: ShardKey { stream: access.stream.id, shard: ShardId(0) },
        producer: ProducerId(1),
    };
    for bad in [&[0xff; 8][..], &[1, 0, 0, 0, 99], &[2, 0, 0, 0, 2, 0], &hello.encode()] {
        assert!(matches!(
            Wire::open(&access, &hello).ask(bad),
            Some(Message::Refused { why: Refusal::Failed, .. })
        ));
    }
    assert_eq!(lab.node("a").ok("consume s --no-follow"), b"before\nafter\n");
}

#[test]
fn the_largest_record_crosses_a_hop_and_a_larger_one_is_refused() {
    let lab = Lab::up("--clusters a,b --cache-mib 32");
    let fitting = [b"small\n", &vec![b'x'; MAX_RECORD_BYTES][..], b"\n"].concat();
    lab.node("a").ok("stream create s --to b");
    let mut producer = lab.node("a").run("produce s --print-acks");
    producer.feed(&fitting).feed(&vec![b'y'; MAX_RECORD_BYTES + 1]).feed(b"\nlater\n");
    producer.fails(1, "line 3 of standard input is over the record limit of 32 MiB");
    assert_eq!(producer.output(), b"0 0\n0 1\n");
    lab.assert_everywhere("s", &fitting);
}

#[test]
fn mistaken_commands_name_the_cause() {
    let lab = Lab::up("--clusters a --cache-mib 16");
    let node = lab.node("a");
    node.ok("stream create s");
    for (command, status, message) in [
        ("produce nope", 1, "unknown stream nope"),
        ("consume nope", 1, "unknown stream nope"),
        ("stream show nope", 1, "unknown stream nope"),
        ("stream delete nope", 1, "unknown stream nope"),
        ("stream create ../up", 2, "not a valid name"),
        ("stream create a/b", 2, "not a valid name"),
        ("stream create s", 1, "exists already"),
        ("stream create t --to mars", 1, "cluster mars is not in"),
        ("stream create t --shards 0", 2, "--shards"),
        ("stream create t --roll-bytes much", 2, "is not a size"),
        ("stream create t --roll-bytes 0", 1, "files roll over at"),
        ("stream create t --cache-bytes 1GiB", 1, "raise the cache size"),
        ("stream update s", 2, "--to"),
        ("consume s --shard 1", 1, "has no shard 1"),
        ("consume s --from yesterday", 2, "use start, end"),
        ("produce s /no/such/file", 1, "cannot open /no/such/file"),
    ] {
        node.run(command).fails(status, message);
    }
    node.run("produce s").feed(b"\xff\xfea\0\n\0").fails(1, "is UTF-16 text");
    assert_eq!(fs::read_dir(node.data.join("streams")).unwrap().count(), 1);
    assert_eq!(node.ok("consume s --no-follow"), b"");
}

#[test]
fn a_data_directory_takes_one_node_of_one_cluster() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    Process::start(tailcast("serve --config").arg(&node.config)).fails(1, "is in use by another node");
    node.ok("status");
    lab.kill("a");
    Process::start(tailcast("serve --data").arg(&node.data)).fails(1, "belongs to cluster a");
}

#[test]
fn a_server_that_refuses_or_stays_silent_is_reported_and_the_next_is_tried() {
    let (lab, silent) = (Lab::up("--clusters a"), TcpListener::bind("127.0.0.1:0").unwrap());
    let (closed, silent) = (lab.node("a").server.replace(":7400", ":7399"), silent.local_addr().unwrap());
    let commands = ["status", "stream create s", "produce s", "consume s"];
    for server in [closed.clone(), silent.to_string()] {
        let running =
            commands.map(|command| Process::start(tailcast(command).env("TAILCAST_SERVER", &server)));
        running.into_iter().for_each(|mut command| command.fails(1, &format!("cannot reach {server}")));
    }
    Process::start(&mut tailcast(&format!("status --server {closed},{}", lab.node("a").server))).succeeds();
}

#[test]
fn a_config_that_is_wrong_or_cannot_be_met_stops_the_node() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("node.toml");
    for (cache, message) in [
        ("lifetime = \"soon\"", "node.toml, line 4, key `cache.lifetime`"),
        ("memory = \"hugetlb\"\nsize = \"4TiB\"", "tailcast host prepare"),
    ] {
        fs::write(&path, format!("listen = \"127.0.0.1:0\"\ndata = \"data\"\n[cache]\n{cache}\n")).unwrap();
        Process::start(tailcast("serve --config").arg(&path)).fails(1, message);
    }
}
