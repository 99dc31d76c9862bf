//! One command ends a credential everywhere, and all that it has open.

use super::*;
use crate::harness::kafka::Kafka;
use tailcast_cache::{CacheReader, lending::Borrower};

fn revocations(node: &Node) -> usize {
    node.json("certs revoked").as_array().unwrap().len()
}

/// Maps the stream's memory as a consumer does, and keeps it whatever it is told.
fn keep_mapping(access: &Access, agent: Option<&Path>) -> (UnixStream, CacheReader) {
    let (socket, granted) = ask_for_memory(access, agent);
    let (heads, lending) = granted.unwrap();
    let cache = CacheReader::open(heads).unwrap();
    block(async { Borrower::new(lending.unwrap(), cache.clone()).unwrap().update().await }).unwrap();
    (socket, cache)
}

fn has_text(cache: &CacheReader, text: &[u8]) -> bool {
    let mut chunk = [0; 4096];
    cache.chunk_prefix(ShardId(0), 0, &mut chunk);
    chunk.windows(text.len()).any(|bytes| bytes == text)
}

#[test]
fn a_revocation_ends_every_path_of_its_credential_and_no_other_consumer_loses_a_record() {
    let scene = Scene::new("--clusters a --kafka on");
    let Scene { lab, node, key, .. } = &scene;
    let shop = issue_client(lab, "shop", "--produce s --consume s");
    lab.does("agent a");
    let consume = |credential: &Path| {
        ["shm", "net", "agent"].map(|via| {
            let mut command = node.command(&format!("consume s --via {via}"));
            command
                .env("TAILCAST_CREDENTIAL", credential)
                .envs((via == "agent").then(|| ("TAILCAST_AGENT", lab.agent_socket())));
            let mut consumer = Process::start(&mut command);
            consumer.wait_for_output(7);
            consumer
        })
    };
    let (mut revoked, mut honest) = (consume(&shop), consume(&scene.consumer));
    let access = block(node.admin(Some(&shop)).access(&"s".parse().unwrap(), None)).unwrap();
    let mappings = [None, Some(lab.agent_socket())].map(|agent| keep_mapping(&access, agent.as_deref()));
    assert!(mappings.iter().all(|(_, cache)| has_text(cache, b"secret")));
    let mut channel = scene.channel(Some(&shop), &Message::Produce { key: *key, producer: ProducerId(1) });
    let mut records = Vec::new();
    Body::value(b"before").put(&mut records);
    let append = Message::Append(Append { first: 0, acked: 0, records: records.into() });
    assert!(matches!(channel.ask(append.encode()), Some(Message::Ack(_))));
    let mut kafka = Kafka::connect_with(node, Some(open(&shop).client(None)));
    kafka.send_fetch(0, 0, 0, 1000);
    kafka.receive_fetch().unwrap();

    revoke(lab, "a", "--client shop").succeeds();
    assert!(channel.answer().is_none() && kafka.receive().is_none());
    await_entry(node, "refusals.log", &["client shop", "keep a connection to a loop", "revoked"]);
    revoked.iter_mut().for_each(|consumer| consumer.fails(1, "has been revoked"));
    for (socket, _) in &mappings {
        socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        assert_eq!(std::io::read_to_string(socket).unwrap(), "");
    }
    node.produce("s", b"after\n");
    for consumer in &mut honest {
        consumer.wait_for_output(20);
        assert_eq!(consumer.output(), b"secret\nbefore\nafter\n");
    }
    // What a process has mapped stays as it was, and nothing is added to it.
    assert!(mappings.iter().all(|(_, cache)| has_text(cache, b"secret") && !has_text(cache, b"after")));

    lab.restart("a");
    node.run_on("status --credential", &shop).fails(1, "has been revoked");
    node.run_on("status --credential", &issue_client(lab, "shop", "--consume s")).succeeds();
}

#[test]
fn a_revocation_reaches_every_node_and_a_cluster_that_was_down_and_shuts_a_node_out() {
    let lab = Lab::up("--clusters a,b,c --nodes 1,2,1 --security tls");
    let (a, c) = (lab.node("a"), lab.node("c"));
    let shop = issue_client(&lab, "shop", "--consume s");
    a.ok("stream create s --to c");
    await_current(&c);
    lab.kill("b2");
    lab.kill("c");
    let mut command = revoke(&lab, "a", &format!("--key {}", open(&shop).holder.key));
    command.fails(1, "will reach the other clusters");
    assert!(
        command.errors().contains("cluster a has it")
            && command.errors().contains("cluster c has not confirmed")
    );
    lab.start("b2");
    lab.start("c");
    for node in lab.nodes() {
        wait_for("the revocation", || revocations(&node) == 1);
        node.run_on("status --credential", &shop).fails(1, "has been revoked");
    }

    revoke(&lab, "a", "--node c1 --cluster c").succeeds();
    c.await_problem("credential has been revoked");
    assert!(c.json("status")["unready"].as_str().unwrap().contains("revoked"));
    a.await_problem("node c1 of cluster c has been revoked");
    a.produce("s", b"withheld\n");
    c.await_state("s", "cut_off");
    assert_eq!(c.stored_bytes(), 0);
    issue(&lab, "node c1/credential.pem --authority authority.pem --cluster c --node c1");
    assert_eq!(c.ok("consume s --count 1 --no-failover"), b"withheld\n");
    wait_for("readiness", || c.json("status")["unready"].is_null());
}

#[test]
fn a_mistaken_revocation_changes_nothing() {
    let lab = Lab::up("--clusters a --security tls");
    let node = lab.node("a");
    issue(&lab, "authority other.pem");
    node.run_on("certs revoke --client shop --authority", &lab.path("other.pem"))
        .fails(1, "does not trust the authority");
    node.run_on("certs revoke --client shop --authority", &lab.path("admin.pem"))
        .fails(1, "is not an authority");
    revoke(&lab, "a", "admin.pem").fails(1, "the credential that this command uses");
    revoke(&lab, "a", "shop").fails(1, "use --client");
    revoke(&lab, "a", "authority.pem").fails(1, "is not a credential");
    revoke(&lab, "a", "--node a1").fails(2, "--cluster");
    revoke(&lab, "a", "--key 12").fails(2, "32 digits");
    issue(&lab, "client stranger.pem --name shop --authority other.pem");
    revoke(&lab, "a", "stranger.pem").fails(1, "is of another authority");
    revoke(&lab, "a", "--client stranger.pem").fails(1, "is a file");
    revoke(&lab, "a", "--client a1").fails(1, "use --node a1 --cluster a");
    revoke(&lab, "a", "--node a1 --cluster b").fails(1, "no cluster b");
    revoke(&lab, "a", "--node a9 --cluster a").fails(1, "has no node a9");
    assert_eq!(revocations(&node), 0);
    revoke(&lab, "a", "--node a9 --cluster a --force").succeeds();
    assert_eq!(revocations(&node), 1);

    fs::write(node.storage.join("revocations/0.json"), "{").unwrap();
    node.await_problem("0.json is damaged");
}
