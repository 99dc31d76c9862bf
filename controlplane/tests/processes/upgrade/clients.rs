//! The clients of one release work against the nodes of the other.

use super::*;
use std::{
    fs,
    io::{Read, Write},
    net::{Shutdown, TcpStream},
    process::Command,
};

const RECORDS: usize = 5000;

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn the_old_command_line_works_against_new_nodes() {
    commands_work(&old_binary(), &new_binary(), "none");
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn the_old_command_line_works_against_new_nodes_with_credentials() {
    commands_work(&old_binary(), &new_binary(), "tls");
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn the_new_command_line_works_against_old_nodes_with_credentials() {
    commands_work(&new_binary(), &old_binary(), "tls");
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn the_old_command_line_rides_out_a_revocation_and_reads_by_quic_where_clear_reads_are_refused() {
    let lab = lab_of(&new_binary(), "--clusters a --security tls");
    let node = lab.node("a");
    let old = node.addressed_by(&old_binary());
    old.ok("stream create s");
    old.produce("s", b"one\n");
    let mut consumers = ["shm", "net"].map(|via| old.run(&format!("consume s --via {via} --count 2")));
    consumers.iter_mut().for_each(|consumer| consumer.wait_for_output(4));
    crate::security::revoke(&lab, "a", "--client other").succeeds();
    old.produce("s", b"two\n");
    consumers.iter_mut().for_each(|consumer| assert_eq!(consumer.succeeds(), b"one\ntwo\n"));

    node.configure("security.require_sealed_reads = true");
    lab.restart("a");
    let mut consumer = old.run("consume s --via net --count 2 --stats");
    assert_eq!(consumer.succeeds(), b"one\ntwo\n");
    assert!(consumer.stat("network_bytes") == 0 && node.counter("chunks_served") == 0);
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn a_new_consumer_that_fails_over_to_an_old_cluster_reads_it_by_quic() {
    let mut lab = lab_of(&old_binary(), "--clusters a,b --security tls");
    lab.switch_to(&new_binary());
    lab.restart("b");
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b");
    a.produce("s", b"one\n");
    wait_for("the copy", || b.stored_bytes() > 0);
    let mut consumer = b.run("consume s --via net --failover-after 1s --count 2");
    consumer.wait_for_output(4);
    lab.kill("b");
    a.produce("s", b"two\n");
    assert_eq!(consumer.succeeds(), b"one\ntwo\n");
    assert_eq!([a.counter("chunk_requests"), a.counter("head_requests")], [0, 0]);
}

fn commands_work(command_line: &Path, nodes: &Path, security: &str) {
    let lab = lab_of(nodes, &format!("--clusters a,b --nodes 2,1 --security {security}"));
    lab.does("agent b");
    let [a, b] = ["a", "b"].map(|cluster| lab.node(cluster).addressed_by(command_line));
    a.ok("stream create s --shards 3 --to b");
    for (part, compression) in ["none", "lz4", "zstd"].into_iter().enumerate() {
        a.ok(&format!("stream update s --compression {compression}"));
        produce_keyed(&a, "s", part * RECORDS..(part + 1) * RECORDS);
    }
    for (node, via) in [(&a, "shm"), (&a, "net"), (&b, "shm"), (&b, "net"), (&b, "agent")] {
        if via != "net" && command_line == old_binary() {
            // The first release maps only the heads of a node or an agent, and gets the bytes by range reads.
            let mut consume = node.command(&format!("consume s --via {via} --count {}", 3 * RECORDS));
            let read = Process::start(consume.env("TAILCAST_AGENT", lab.agent_socket())).succeeds();
            assert_keyed(&read, 3 * RECORDS, via);
        } else {
            assert_cached(&lab, node, "s", via, 3 * RECORDS);
        }
    }
    a.ok("verify s");
    a.ok("snapshot create s");
    assert_eq!(count(&a.ok("table s")), KEYS);

    // It is larger than its cache, so its start is found and read in the files.
    a.ok("stream create long --cache-bytes 2MiB");
    a.produce("long", &numbered(0..40_000));
    let mut late = a.run("consume long --from 1000 --no-follow --stats");
    assert_same(&late.succeeds(), &numbered(1000..40_000), "a late consumer");
    assert!(late.stat("durable_bytes") > 0);

    a.ok("stream create logs");
    fs::create_dir(lab.path("logs")).unwrap();
    fs::write(lab.path("logs/app.log"), "shipped\n").unwrap();
    a.run_on("ship logs --no-follow", &lab.path("logs")).succeeds();
    assert_eq!(a.ok("tail logs app.log --no-follow"), b"shipped\n");

    let _named = a.run("consume logs --name audit");
    wait_for("the named consumer", || a.json("top --once").to_string().contains("audit"));
    a.set_topology(&lab.topology());
    assert_eq!(a.json("topology show")["version"], 1);
    assert_eq!(a.json("tree s")["parents"]["b"], "a");
    a.ok("node standby a2");
    a.ok("node activate a2");
    assert_eq!(a.json("node list").as_array().unwrap().len(), 2);
    assert_eq!(a.json("status")["node"], "a1");
    a.ok("stream delete logs");
    assert_eq!(a.json("stream list").as_array().unwrap().len(), 2);
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn the_old_examples_work_against_new_nodes() {
    examples_work("examples");
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn the_source_of_the_old_examples_works_with_the_new_client() {
    examples_work("recompiled");
}

fn examples_work(directory: &str) {
    let lab = lab_of(&new_binary(), "--clusters a");
    let node = lab.node("a");
    let start = |name: &str, arguments: &str| {
        let mut example = Command::new(old_program(directory).join(name));
        example.env("TAILCAST_AGENT", lab.agent_socket()).arg(&node.server).args(arguments.split(' '));
        Process::start(&mut example)
    };
    node.ok("stream create greetings");
    assert_eq!(
        start("blocking", "greetings").succeeds(),
        b"stored as record 0 of shard 0\nshard 0 record 0: hello\n"
    );
    assert!(start("tasks", "greetings").succeeds().ends_with(b"shard 0 record 3: hello 2\n"));
    assert_eq!(node.counter("chunks_served"), 0, "those two read by shared memory");

    let mut crowd = start("crowd", "greetings 50 4");
    let expected = format!("50 consumers read {:08x}\n", crc32c::crc32c(b"hellohello 0hello 1hello 2"));
    crowd.wait_for_output(expected.len());
    node.produce("greetings", b"one more\n");
    assert_eq!(crowd.succeeds(), (expected + "each has had one more record\n").as_bytes());
    assert!(node.counter("chunks_served") > 0, "the crowd reads by the network");

    node.ok("stream create prices --shards 2");
    node.run("produce prices --key-separator =").feed(b"tea=3.20\nmilk=1.10\n").succeeds();
    node.ok("snapshot create prices");
    let mut server = start("prices", "prices 127.0.0.1:0");
    server.wait_until("its address", |server| server.output().ends_with(b"\n"));
    let said = String::from_utf8(server.output()).unwrap();
    let address = said.strip_prefix("serving 2 prices at ").unwrap().trim();
    node.run("produce prices --key-separator =").feed(b"tea=4\n").succeeds();
    wait_for("the new price", || {
        let (mut socket, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
        socket.write_all(b"tea\nmilk\n").and_then(|()| socket.shutdown(Shutdown::Write)).unwrap();
        socket.read_to_string(&mut answer).unwrap();
        answer == "4\n1.10\n"
    });
}
