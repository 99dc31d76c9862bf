//! Every path refuses a credential that is missing, is from another authority, or is for another stream.
//!
//! The client library checks its own rights first, so these speak to the nodes directly.

use crate::harness::*;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use std::{
    fs,
    io::{Read, Write},
    net::{Shutdown, TcpStream, UdpSocket},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
};
use tailcast_api::{Access, Error, Order, RdmaRequest, Settings};
use tailcast_cache::grant;
use tailcast_proto::{
    Name, Offset, ProducerId, Sequence, ShardId, ShardKey,
    agent::Hello,
    datagram::{Ask, Chunks, Reply, Request},
    frame::Body,
    message::{Append, Follow, Message, Refusal, Target},
};
use tailcast_quic::Remote;
use tailcast_trust::{Purpose, Secret, Tickets};

/// `arguments` are those of `tailcast certs`, and run in the lab's directory.
pub fn issue(lab: &Lab, arguments: &str) -> PathBuf {
    Process::start(tailcast(&format!("certs {arguments}")).current_dir(lab.directory.path())).succeeds();
    lab.path(arguments.split(' ').nth(1).unwrap())
}

/// Streams `s` and `t` have one record each.
struct Scene {
    lab: Lab,
    node: Node,
    access: Access,
    key: ShardKey,
    consumer: PathBuf,
    producer: PathBuf,
    /// It has every right to `t`.
    neighbour: PathBuf,
    /// It has every right, from another authority.
    stranger: PathBuf,
}

impl Scene {
    fn new(options: &str) -> Self {
        let lab = Lab::up(&format!("{options} --security tls"));
        let node = lab.node("a");
        for stream in ["s", "t"] {
            node.ok(&format!("stream create {stream}"));
            node.produce(stream, b"secret\n");
        }
        let client = |name: &str, rights| issue(&lab, &format!("client {name}.pem --name {name} {rights}"));
        issue(&lab, "authority other.pem");
        let access = node.access("s");
        Self {
            consumer: client("consumer", "--authority authority.pem --consume s"),
            producer: client("producer", "--authority authority.pem --produce s"),
            neighbour: client("neighbour", "--authority authority.pem --admin t*"),
            stranger: client("stranger", "--authority other.pem --also-trust authority.pem --admin *"),
            key: ShardKey { stream: access.stream.id, shard: ShardId(0) },
            access,
            node,
            lab,
        }
    }

    /// None, another cluster's for this stream, and this cluster's for another stream.
    fn bad_tickets(&self) -> [Tickets; 3] {
        let forged = Secret::new(b"guessed").tickets(self.key.stream, std::time::SystemTime::now().into());
        [Tickets::default(), forged, self.node.access("t").tickets]
    }

    fn channel(&self, credential: Option<&Path>, first: &Message) -> Wire {
        let authority = CertificateDer::from_pem_file(self.lab.path("authority.pem")).unwrap();
        Wire::with(
            credential,
            Remote { address: self.access.owner(0).unwrap().1, certificate: authority[..].into() },
            first,
        )
    }

    /// Those without a trusted certificate get no connection, and the others are told what they lack.
    #[track_caller]
    fn refuses(&self, first: &Message, trusted: &[&Path], lack: &str) {
        for untrusted in [None, Some(&*self.stranger)] {
            assert_eq!(self.channel(untrusted, first).answer(), None, "{first:?}");
        }
        for credential in trusted {
            let answer = self.channel(Some(credential), first).answer();
            assert!(
                matches!(&answer, Some(Message::Refused { why: Refusal::Denied, text }) if text.contains(lack)),
                "{first:?}: {answer:?}"
            );
        }
    }
}

fn block<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Runtime::new().unwrap().block_on(work)
}

#[test]
fn with_the_right_credentials_every_path_works_across_clusters_and_no_secret_is_shown() {
    let (scene, input) = (Scene::new("--clusters a,b --nodes 3"), lines(1, 1 << 20));
    let (lab, b) = (&scene.lab, scene.lab.node("b"));
    scene.node.ok("stream update s --to b");
    scene.node.run_on("produce s --credential", &scene.producer).feed(&input).succeeds();
    lab.does("agent b");
    let expected = [b"secret\n", &input[..]].concat();
    for via in ["shm", "net", "agent"] {
        let mut consume =
            b.command(&format!("consume s --via {via} --no-failover --stats --count {}", count(&expected)));
        consume.env("TAILCAST_CREDENTIAL", &scene.consumer);
        consume.envs((via == "agent").then(|| ("TAILCAST_AGENT", lab.agent_socket())));
        let mut consumer = Process::start(&mut consume);
        assert_same(&consumer.succeeds(), &expected, via);
        assert_eq!(consumer.stats()["via"], via);
    }
    scene.node.ok("snapshot create t");
    b.ok("verify s");
    assert_eq!(lab.total("denied"), 0);

    let mut shown: Vec<u8> =
        ["status --json", "stream list --json", "stream show s --json", "node list --json", "tree s --json"]
            .map(|command| b.ok(command))
            .concat();
    shown.extend(Process::start(tailcast("certs show --json").arg(&scene.consumer)).succeeds());
    shown.extend(
        ["_agent", "b1", "b2", "b3"].iter().flat_map(|name| fs::read(lab.path(name).join("log")).unwrap()),
    );
    let shown: String = String::from_utf8(shown).unwrap().split_whitespace().collect();
    let secret: serde_json::Value =
        serde_json::from_slice(&fs::read(b.storage.join("secret.json")).unwrap()).unwrap();
    let key = |path: &Path| fs::read_to_string(path).unwrap().lines().nth(2).unwrap().to_owned();
    let ticket = serde_json::to_string(&b.access("s").tickets.current().unwrap()).unwrap();
    for hidden in [
        secret["secret"].as_str().unwrap().into(),
        key(&scene.consumer),
        key(&lab.path("b1/credential.pem")),
        ticket,
    ] {
        assert!(hidden.len() > 30 && !shown.contains(&hidden));
    }
}

#[test]
fn the_admin_api_and_rdma_keys_go_by_the_credential() {
    let scene = Scene::new("--clusters a");
    let (node, [s, t]) = (&scene.node, ["s", "t"].map(|name| name.parse::<Name>().unwrap()));
    let endpoint = r#"{"gid": "::1", "lid": 0, "queue_pair": 1, "first_packet": 1, "mtu": 1, "reads": 1}"#;
    let rdma = RdmaRequest {
        alias: None,
        has_segments: true,
        id: scene.key.stream,
        endpoint: serde_json::from_str(endpoint).unwrap(),
    };
    let topology = block(node.admin(node.credential().as_deref()).topology()).unwrap();
    let denials = |credential: Option<&Path>| {
        let admin = node.admin(credential);
        let results = block(async {
            [
                ("status", admin.status().await.err()),
                ("show", admin.stream(&s).await.err()),
                ("access", admin.access(&s, None).await.err()),
                ("rdma", admin.connect_rdma(&s, &rdma).await.err()),
                ("update", admin.update(&s, &Settings::default()).await.err()),
                ("companion", admin.add_companion(&s).await.err()),
                ("delete", admin.delete(&s).await.err()),
                ("order", admin.order(&"a1".parse().unwrap(), Order::Serve).await.err()),
                ("topology", admin.set_topology(&topology).await.err()),
                ("parts", admin.parts(None).await.err()),
                ("changes", admin.metadata_changes(&s, None).await.err()),
            ]
        });
        let allowed = results.into_iter().filter(|(_, error)| !matches!(error, Some(Error::Denied(_))));
        allowed.map(|(route, _)| route).collect::<Vec<_>>().join(" ")
    };
    assert_eq!([None, Some(&*scene.stranger), Some(&*scene.neighbour)].map(denials), ["", "", "status"]);
    assert_eq!(
        [Some(&*scene.producer), Some(&*scene.consumer)].map(denials),
        ["status show access", "status show access rdma"]
    );

    // Its own stream's name with another's id.
    let neighbour = node.admin(Some(&scene.neighbour));
    assert!(matches!(block(neighbour.access(&t, Some(rdma.id))), Err(Error::Gone(_))));
    assert!(matches!(block(neighbour.connect_rdma(&t, &rdma)), Err(Error::Gone(_))));
    assert_eq!(block(neighbour.streams()).unwrap().len(), 1);
    assert_eq!(
        block(node.admin(Some(&scene.producer)).access(&s, None)).unwrap().tickets,
        Tickets::default()
    );

    node.run_on("stream create t2 --credential", &scene.neighbour).succeeds();
    node.run_on("stream create u --credential", &scene.neighbour)
        .fails(1, "lacks the admin right to stream u");
    node.run_on("consume s --credential", &scene.producer).fails(1, "lacks the consume right to stream s");
    node.run_on("produce s --credential", &scene.consumer).fails(1, "lacks the produce right to stream s");
    node.run_on("consume s --credential", &scene.stranger).fails(1, "from one authority");
    Process::start(node.command("consume s").env_remove("TAILCAST_CREDENTIAL"))
        .fails(1, "needs a credential");
    assert!(node.counter("denied") > 40);
}

#[test]
fn appends_durable_reads_copies_and_cache_writes_go_by_the_credential() {
    let scene = Scene::new("--clusters a,b");
    let Scene { key, consumer, producer, neighbour, lab, .. } = &scene;
    let (key, admin, foreign_node) = (*key, lab.path("admin.pem"), lab.path("b1/credential.pem"));
    let produce = Message::Produce { key, producer: ProducerId(1) };
    scene.refuses(&produce, &[consumer, neighbour, &foreign_node], "produce right");
    let read = |is_copy| Message::Read { key, from: Offset(0), to: Offset(10), is_copy };
    for first in
        [read(false), Message::Stat(key), Message::Locate { key, target: Target::Sequence(Sequence(0)) }]
    {
        scene.refuses(&first, &[producer, neighbour], "consume right");
        assert!(matches!(
            scene.channel(Some(consumer), &first).answer(),
            Some(Message::File(_) | Message::Head(_) | Message::Mark(_))
        ));
    }
    scene.refuses(
        &Message::Trim { key, before: Sequence(1) },
        &[consumer, producer, neighbour],
        "admin right",
    );
    let follow = Message::Follow(Follow {
        key,
        from: Offset(0),
        jump_after: 0,
        version: 0,
        is_fed: false,
        has_epochs: false,
    });
    for first in [&follow, &read(true)] {
        scene.refuses(first, &[consumer, neighbour, &admin], "only nodes");
    }
    assert!(matches!(scene.channel(Some(&foreign_node), &follow).answer(), Some(Message::Following(_))));
    for first in [Message::Replicate(key), Message::Refill { key, stride: 1, member: 0, position: Offset(0) }]
    {
        scene.refuses(&first, &[producer, &admin, &foreign_node], "a node of cluster a");
    }

    let mut records = Vec::new();
    Body::value(b"allowed").put(&mut records);
    let append = Message::Append(Append { first: 0, acked: 0, records: records.into() }).encode();
    scene.channel(Some(neighbour), &produce).ask(append.clone());
    assert!(matches!(scene.channel(Some(producer), &produce).ask(append), Some(Message::Ack(_))));
    assert_eq!(scene.node.ok("consume s --no-follow"), b"secret\nallowed\n");
}

#[test]
fn software_rma_shared_memory_and_the_agent_take_the_streams_own_ticket() {
    let scene = Scene::new("--clusters a");
    let (Scene { key, access, lab, .. }, node) = (&scene, &scene.access.nodes[0]);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    let exchange = |ask, cookie, proof, check: &mut dyn FnMut(Reply)| {
        let mut bytes = [0; 1500];
        let sent = Request { id: 1, cookie, proof, key: *key, ask }.encode(&mut bytes);
        socket.send_to(&bytes[..sent], node.loops[0]).unwrap();
        let received = socket.recv(&mut bytes).unwrap();
        let (_, reply) = Reply::decode(&bytes[..received]).unwrap();
        assert!(received < sent || matches!(reply, Reply::Piece { .. } | Reply::Page(_)));
        check(reply);
    };
    for ask in [
        Ask::Read { chunks: Chunks::covering(Offset(0)..Offset(100)), max_datagram: 1472 },
        Ask::Heads { seen: 0, wait_ms: 0 },
    ] {
        let mut cookie = 0;
        exchange(ask, 0, access.tickets.prove(Purpose::Datagrams(0)), &mut |reply| {
            let Reply::Cookie(given) = reply else { panic!("{reply:?}") };
            cookie = given;
        });
        for tickets in scene.bad_tickets() {
            exchange(ask, cookie, tickets.prove(Purpose::Datagrams(cookie)), &mut |reply| {
                assert_eq!(reply, Reply::Denied)
            });
        }
        exchange(ask, cookie, access.tickets.prove(Purpose::Datagrams(cookie)), &mut |reply| {
            assert!(matches!(reply, Reply::Piece { .. } | Reply::Page(_)))
        });
    }

    lab.does("agent a");
    let is_granted = |socket: &Path, request: &[u8]| {
        let mut socket = UnixStream::connect(&grant::ShortPath::to(socket).unwrap().path).unwrap();
        socket.write_all(request).unwrap();
        let (region, mut reason) = (grant::receive(&socket).unwrap(), String::new());
        assert!(
            region.is_some() || (socket.read_to_string(&mut reason).is_ok() && reason.contains("no ticket")),
            "{reason}"
        );
        region.is_some()
    };
    for (tickets, expected) in
        [(access.tickets.clone(), true)].into_iter().chain(scene.bad_tickets().map(|bad| (bad, false)))
    {
        let request =
            grant::request(node.instance, key.stream, tickets.prove(Purpose::Mapping(node.instance)));
        assert_eq!(is_granted(node.socket.as_ref().unwrap(), &request), expected);
        let (cluster, stream) = (access.cluster.clone(), access.stream.name.clone());
        let hello = Hello {
            version: 1,
            cluster,
            stream,
            id: key.stream,
            incarnation: 0,
            proof: tickets.prove(Purpose::Agent),
        };
        assert_eq!(
            is_granted(&lab.agent_socket(), (serde_json::to_string(&hello).unwrap() + "\n").as_bytes()),
            expected
        );
    }
}

#[test]
fn gossip_is_taken_only_from_the_clusters_own_nodes() {
    let lab = Lab::up("--clusters a --nodes 2 --security tls");
    let (first, second) = (lab.node("a1"), lab.node("a2"));
    let config = fs::read_to_string(&second.config).unwrap();
    fs::create_dir(lab.path("elsewhere")).unwrap();
    // Without a credential on the cluster's storage, and with one on other storage, so with another secret.
    for outsider in [config.replace("credential =", "# "), config.replace("../storage/a", "../elsewhere")] {
        lab.kill("a2");
        wait_for("the node to be missed", || first.json("status")["nodes"] == 1);
        let denied = first.counter("denied");
        fs::write(&second.config, outsider).unwrap();
        let running = Process::start(tailcast("serve --config").arg(&second.config));
        wait_for("its gossip to be dropped", || first.counter("denied") > denied + 10);
        assert_eq!(first.json("status")["nodes"], 1);
        fs::write(&second.config, &config).unwrap();
        drop(running);
        lab.start("a2");
        lab.await_size(2, None);
    }
}

#[test]
fn a_request_past_a_limit_is_refused_before_it_is_read() {
    let lab = Lab::up("--clusters a");
    let ask = |head: &str, body_bytes: usize| {
        let (mut socket, mut answer) = (TcpStream::connect(lab.node("a").server).unwrap(), [0; 12]);
        socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        // The node may hang up first.
        let _ = socket.write_all(&[head.as_bytes(), &vec![b' '; body_bytes]].concat());
        socket.read_exact(&mut answer).unwrap();
        let _ = socket.shutdown(Shutdown::Both);
        String::from_utf8_lossy(&answer[9..]).into_owned()
    };
    assert_eq!(ask("GET /v1/status HTTP/1.1\r\nhost: a\r\n\r\n", 0), "200");
    assert_eq!(ask("GET /v1/status HTTP/1.1\r\nhost: a", 70 << 10), "431");
    let endless =
        "POST /v1/streams HTTP/1.1\r\ncontent-type: application/json\r\ncontent-length: 9999999999\r\n\r\n";
    assert_eq!(ask(endless, (2 << 20) + 1), "413");
}

#[test]
fn a_handshake_takes_one_round_trip_and_the_quick_key_exchange() {
    let lab = Lab::up("--clusters a --security tls");
    let node = lab.node("a");
    let pem = std::fs::read(node.credential().unwrap()).unwrap();
    let config = tailcast_trust::Credential::parse(&pem).unwrap().client;
    let name = tailcast_trust::SERVER_NAME.try_into().unwrap();
    let mut tls = rustls::ClientConnection::new(config, name).unwrap();
    tls.complete_io(&mut std::net::TcpStream::connect(&node.server).unwrap()).unwrap();
    assert_eq!(tls.handshake_kind(), Some(rustls::HandshakeKind::Full));
    assert_eq!(tls.negotiated_key_exchange_group().unwrap().name(), rustls::NamedGroup::X25519);
}
