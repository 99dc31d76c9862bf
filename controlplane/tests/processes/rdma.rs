//! Reads over real verbs. `scripts/vm-test` runs these in a guest that has Soft-RoCE.

use crate::{harness::*, reads::trickle};
use rustix::process::Signal;
use std::{
    io,
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, mpsc},
    thread,
};
use tailcast_api::{AdminClient, RdmaRequest};
use tailcast_client::{ConsumerOptions, Via, blocking::Consumer};
use tailcast_verbs::{Choice, Device, Requester, Transfer, Verb};

fn by_rdma(node: &Node, options: ConsumerOptions) -> Consumer {
    client(node).consumer("s", options.via(Via::Rdma).follow(false)).unwrap()
}

fn requests(node: &Node) -> [u64; 3] {
    let counters = node.json("status")["counters"].take();
    ["chunk_requests", "head_requests", "range_reads"].map(|name| counters[name].as_u64().unwrap())
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_live_stream_arrives_whole_while_slots_are_recycled_and_across_a_restart() {
    let (lab, pieces) =
        (Lab::up("--clusters a"), (0..12).map(|seed| lines(seed, 500_000)).collect::<Vec<_>>());
    let (node, mut sent) = (lab.node("a"), 0);
    node.ok("stream create s --cache-bytes 2MiB");
    let mut consumer =
        node.run(&format!("consume s --via rdma --stats --count {}", count(&pieces.concat()) + 1));
    for half in pieces.chunks(6) {
        for piece in half {
            node.produce("s", piece);
            sent += piece.len();
            consumer.wait_for_output(sent);
        }
        assert!(node.counter("chunks_evicted") > 200);
        assert_eq!(requests(&node), [0, 0, 0]);
        lab.restart("a");
    }
    node.produce("s", b"last\n");
    assert_same(&consumer.succeeds(), &[&pieces.concat()[..], b"last\n"].concat(), "the consumer");
    assert!(consumer.stat("rdma_bytes") > sent as u64);
    assert_eq!([consumer.stat("network_bytes"), consumer.stat("durable_bytes")], [0, 0]);
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_reader_that_the_writer_overtakes_retries_its_slot_and_reads_the_files() {
    let (lab, flood) = (Lab::up("--clusters a"), [lines(1, 3 << 20), lines(2, 6 << 20)]);
    let (node, input) = (lab.node("a"), [b"first\n", &flood.concat()[..]].concat());
    node.ok("stream create s --cache-bytes 2MiB");
    let mut consumer = node.run(&format!("consume s --via rdma --stats --count {}", count(&input)));
    node.produce("s", b"first\n");
    consumer.wait_for_output(6);
    consumer.signal(Signal::STOP);
    node.produce("s", &flood[0]);
    consumer.signal(Signal::CONT);
    node.produce("s", &flood[1]);
    assert_same(&consumer.succeeds(), &input, "the consumer");
    assert!(
        ["slot_retries", "durable_bytes", "rdma_bytes"].iter().all(|name| consumer.stat(name) > 0),
        "{}",
        consumer.stats()
    );
    assert_eq!(node.counter("chunk_requests"), 0);
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_stopped_node_is_still_read_and_a_slow_tail_is_read_once() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    let mut follower = node.run("consume s --via rdma --stats --count 50");
    let bytes = trickle(&node, &mut follower, 50);
    assert_eq!([follower.stat("rdma_bytes"), follower.stat("slot_retries")], [bytes, 0]);

    let consumer = by_rdma(&node, ConsumerOptions::new());
    assert!(node.json("status")["queue_pairs"].as_u64() > Some(0));
    node.pause();
    assert_eq!(read_all(consumer, &follower.output()).rdma_bytes, bytes);
    node.signal(Signal::CONT);
    wait_for("the queue pairs to go", || node.json("status")["queue_pairs"] == 0);
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_write_and_another_streams_key_are_refused() {
    let lab = Lab::up("--clusters a");
    let (node, device) = (lab.node("a"), Arc::new(Device::open(&Choice::Auto).unwrap()));
    let [ours, theirs] = ["s", "other"].map(|name| {
        node.ok(&format!("stream create {name} --cache-bytes 2MiB"));
        node.access(name).stream
    });
    let (runtime, caller) =
        (tokio::runtime::Runtime::new().unwrap(), AdminClient::new(&node.server).unwrap());
    let connect = async |stream: &tailcast_api::Definition| {
        let mut requester = Requester::new(&device, 1, 8).unwrap();
        let request =
            RdmaRequest { id: stream.id, endpoint: requester.endpoint(), alias: None, has_segments: true };
        let (grant, held) = caller.connect_rdma(&stream.name, &request).await.unwrap();
        requester.connect(&grant.endpoint).unwrap();
        (requester, grant, held)
    };
    runtime.block_on(async {
        let attempt = async |stream, verb, key: Option<u32>, at: usize| {
            let (mut requester, grant, _held) = connect(stream).await;
            let transfer = Transfer { remote: at..at + 8, at: 0, is_fenced: false };
            requester
                .run(verb, key.unwrap_or(grant.key), &[transfer])
                .await
                .map(<[u8]>::to_vec)
                .map_err(|error| error.to_string())
        };
        let (_, their_grant, _held) = connect(&theirs).await;
        for (verb, key, at) in
            [(Verb::Write, None, 0), (Verb::Read, Some(their_grant.key), 0), (Verb::Read, None, 2 << 20)]
        {
            let refusal = attempt(&ours, verb, key, at).await.unwrap_err();
            assert!(refusal.starts_with("remote"), "{verb:?} with {key:?} at {at}: {refusal}");
        }
        assert_eq!(attempt(&ours, Verb::Read, None, 0).await.unwrap(), b"tailcach");
        assert_eq!(attempt(&theirs, Verb::Read, Some(their_grant.key), 0).await.unwrap(), b"tailcach");
    });
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_broken_queue_pair_is_connected_again() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    // A proxy that can hang up on the node without the consumer's noticing.
    let (proxy, (opened, upstreams), server) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel(), node.server.clone());
    let mut consumer = Process::start(&mut tailcast(&format!(
        "consume s -v --via rdma --count 2 --server {}",
        proxy.local_addr().unwrap()
    )));
    thread::spawn(move || {
        for down in proxy.incoming().flatten() {
            let up = TcpStream::connect(&server).unwrap();
            for (mut from, mut to) in [(&down, &up), (&up, &down)]
                .map(|(from, to)| (from.try_clone().unwrap(), to.try_clone().unwrap()))
            {
                thread::spawn(move || io::copy(&mut from, &mut to));
            }
            let _ = opened.send(up);
        }
    });
    node.produce("s", b"before\n");
    consumer.wait_for_output(7);
    upstreams.try_iter().for_each(|up| drop(up.shutdown(Shutdown::Both)));
    consumer.wait_for_log("broke: transport retry counter exceeded", 1);
    node.produce("s", b"after\n");
    assert_eq!(consumer.succeeds(), b"before\nafter\n");
    assert_eq!(requests(&node), [0, 0, 0]);
}

#[test]
#[ignore = "needs an RDMA device"]
fn auto_takes_shared_memory_then_rdma_then_software_rma_and_an_agent_fetches_by_rdma() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", b"record\n");
    assert!(node.json("status")["rdma"].is_string());
    let path = |variable: &str, value: &std::path::Path| {
        let mut consumer = Process::start(
            tailcast("consume s --no-follow --stats --server").arg(&node.server).env(variable, value),
        );
        assert_eq!(consumer.succeeds(), b"record\n");
        format!("{} {}", consumer.stats()["via"].as_str().unwrap(), consumer.stats()["why"])
    };
    assert!(path("TAILCAST_RDMA", "auto".as_ref()).starts_with("shm"));
    node.hide_memory();
    let with_class = format!("{},tc=106,sl=3", node.json("status")["rdma"].as_str().unwrap());
    assert!(path("TAILCAST_RDMA", with_class.as_ref()).starts_with("rdma"));

    let mut agent = Process::start(
        tailcast("agent --server").arg(&node.server).env("TAILCAST_AGENT", lab.agent_socket()),
    );
    agent.wait_for_log("is ready", 1);
    assert!(path("TAILCAST_AGENT", &lab.agent_socket()).starts_with("agent"));
    agent.wait_for_log("by rdma", 1);
    assert_eq!(requests(&node), [0, 0, 0]);

    std::fs::write(lab.directory.path().join("libibverbs.so.1"), "not a library").unwrap();
    let without_library = path("LD_LIBRARY_PATH", lab.directory.path());
    assert!(
        without_library.starts_with("net") && without_library.contains("libibverbs"),
        "{without_library}"
    );
    node.configure("rdma = \"off\"");
    lab.restart("a");
    node.run("consume s --via rdma").fails(1, "no node offers RDMA");
}

#[test]
#[ignore = "needs an RDMA device"]
fn replicas_are_read_relaxed_consistently_and_hedged() {
    let lab = Lab::up(
        "--clusters a --nodes 3 --set cache.repair_rate=0 --set cache.lifetime=1h --set membership.dead_after=1h",
    );
    let (input, patient) = (lines(1, 400_000), ConsumerOptions::new().hedge_after(TEST_TIMEOUT));
    lab.node("a").ok("stream create s --cache-bytes 2MiB");
    lab.node("a").produce("s", &input);
    let (owner, others) = lab.owner_and_others("a", "s");
    let chunks = owner.files().into_values().next().unwrap().len().div_ceil(4096);
    wait_for("all replicas", || others.iter().all(|node| node.json("status")["cached_chunks"] == chunks));
    let relaxed = read_all(by_rdma(&owner, patient.clone()), &input);
    assert_eq!([relaxed.consistent_reads, relaxed.hedged_reads], [0, 0]);

    let instances = || owner.access("s").nodes.iter().map(|node| node.instance).collect::<Vec<_>>();
    let before = instances();
    lab.restart(&others[0].name);
    wait_for("the empty replica to join", || instances().len() == 3 && instances() != before);
    assert!(read_all(by_rdma(&owner, patient), &input).consistent_reads > 0);

    // A replica that a look at the heads has found silent is avoided for a second, so these do not look.
    let mut consumers: Vec<_> =
        (0..30).map(|_| by_rdma(&owner, ConsumerOptions::new().poll_every(TEST_TIMEOUT))).collect();
    lab.kill(&others[1].name);
    wait_for("the replica to die", || others[1].run("status").status() != Some(0));
    assert!(consumers.drain(..).any(|consumer| read_all(consumer, &input).hedged_reads > 0));
    assert_eq!([requests(&owner), requests(&others[0])], [[0; 3]; 2]);
}
