//! Every path refuses a credential that is missing, is from another authority, or is for another stream.
//!
//! The client library checks its own rights first, so these speak to the nodes directly.

mod audit;
mod expiry;
mod host_header;
mod identity;
mod kafka_table;
mod quotas;
mod rdma;
mod revocation;
mod sealed;
mod table;
mod tap;

use crate::harness::*;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use std::{
    fs,
    io::{Read, Write},
    net::{Shutdown, TcpStream, UdpSocket},
    os::{fd::OwnedFd, unix::net::UnixStream},
    path::{Path, PathBuf},
    sync::Arc,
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
use tailcast_trust::{Credential, CredentialFile, Purpose, Secret, Tickets};

/// `arguments` are those of `tailcast certs`, and run in the lab's directory.
pub fn issue(lab: &Lab, arguments: &str) -> PathBuf {
    Process::start(tailcast(&format!("certs {arguments}")).current_dir(lab.directory.path())).succeeds();
    lab.path(arguments.split(' ').nth(1).unwrap())
}

/// A client's credential from the lab's authority, in a file of its name.
fn issue_client(lab: &Lab, name: &str, rights: &str) -> PathBuf {
    issue(lab, &format!("client {name}.pem --name {name} --authority authority.pem {rights}"))
}

pub fn open(path: &Path) -> Arc<Credential> {
    CredentialFile::open(path).unwrap().current()
}

/// Runs `tailcast certs revoke` against a node, with the lab's authority.
pub fn revoke(lab: &Lab, node: &str, arguments: &str) -> Process {
    let arguments = format!("certs revoke {arguments} --authority authority.pem");
    Process::start(lab.node(node).command(&arguments).current_dir(lab.directory.path()))
}

/// Sets a key that a running node takes up, and waits until it has.
fn reload(lab: &Lab, name: &str, line: &str) {
    let node = lab.node(name);
    let reloads = || {
        fs::read_to_string(lab.path(&node.name).join("log")).unwrap().matches("reloaded the config").count()
    };
    let before = reloads();
    node.configure(line);
    node.signal(rustix::process::Signal::HUP);
    wait_for("the reload", || reloads() > before);
}

/// Waits until the node's cluster has all of stream `s`.
#[track_caller]
fn await_current(node: &Node) {
    wait_for("a current copy", || matches!(node.health("s")["state"].as_str(), Some("idle" | "live")));
}

/// The entries of one of a node's audit files.
fn audited(node: &Node, file: &str) -> Vec<serde_json::Value> {
    let text = fs::read_to_string(node.data.join("audit").join(file)).unwrap_or_default();
    let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Waits for an entry that has all of the words, and returns it.
#[track_caller]
fn await_entry(node: &Node, file: &str, words: &[&str]) -> serde_json::Value {
    let find =
        || audited(node, file).into_iter().find(|it| words.iter().all(|word| it.to_string().contains(word)));
    wait_for(&format!("{words:?} in {file}"), || find().is_some());
    find().unwrap()
}

/// One request to the admin API, by TLS if there is a credential. `None` if the connection is refused.
fn call(server: &str, credential: Option<&Credential>, request: &str, body: &str) -> Option<(u16, String)> {
    let headers = format!("content-type: application/json\r\ncontent-length: {}", body.len());
    let mut socket = connect(server, credential.map(|credential| credential.client(None)));
    socket.write_all(format!("{request} HTTP/1.0\r\n{headers}\r\n\r\n{body}").as_bytes()).ok()?;
    let mut answer = Vec::new();
    let _ = socket.read_to_end(&mut answer);
    let answer = String::from_utf8(answer).unwrap();
    Some((answer.get(9..12)?.parse().unwrap(), answer.split_once("\r\n\r\n")?.1.into()))
}

/// Sends requests by software RMA, with its address proven.
struct Reader {
    socket: UdpSocket,
    key: ShardKey,
    cookie: u64,
}

impl Reader {
    fn new(access: &Access) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        socket.connect(access.owner(0).unwrap().1).unwrap();
        let mut reader =
            Self { socket, key: ShardKey { stream: access.stream.id, shard: ShardId(0) }, cookie: 0 };
        let challenge = reader.exchange(|out| reader.request(Self::HEADS, 0).encode(out));
        let Ok((_, Reply::Cookie(cookie))) = Reply::decode(&challenge) else { panic!("no cookie") };
        reader.cookie = cookie;
        reader
    }

    const HEADS: Ask = Ask::Heads { seen: 0, wait_ms: 0 };
    const READ: Ask =
        Ask::Read { chunks: Chunks { from: Offset(0), to: Offset(10), mask: 1 }, max_datagram: 1472 };

    fn request(&self, ask: Ask, proof: u64) -> Request {
        Request { id: 1, cookie: self.cookie, proof, key: self.key, ask }
    }

    fn exchange(&self, encode: impl FnOnce(&mut [u8]) -> usize) -> Vec<u8> {
        let mut bytes = [0; 1500];
        let len = encode(&mut bytes);
        self.socket.send(&bytes[..len]).unwrap();
        let len = self.socket.recv(&mut bytes).unwrap();
        bytes[..len].into()
    }

    fn is_served(&self, ask: Ask, tickets: &Tickets) -> bool {
        let reply = self
            .exchange(|out| self.request(ask, tickets.prove(Purpose::Datagrams(self.cookie))).encode(out));
        Reply::decode(&reply).unwrap().1 != Reply::Denied
    }

    fn is_served_sealed(&self, ask: Ask, access: &Access) -> bool {
        let opener = tailcast_trust::seal::Opener::new(access.sealing_ticket.clone().unwrap());
        let mut reply = self.exchange(|out| opener.request(out, |out| self.request(ask, 0).encode(out)));
        Reply::decode(&reply) != Ok((1, Reply::Denied))
            && opener.open(&mut reply).map(Reply::decode).unwrap().is_ok()
    }
}

/// Asks the node, or the agent at a socket, for the stream's memory. Returns the connection and the answer.
fn ask_for_memory(access: &Access, agent: Option<&Path>) -> (UnixStream, Option<(OwnedFd, Option<OwnedFd>)>) {
    let Access { cluster, stream, tickets, nodes, .. } = access.clone();
    let node = &nodes[0];
    let mut socket =
        UnixStream::connect(&grant::ShortPath::to(agent.or(node.socket.as_deref()).unwrap()).unwrap().path)
            .unwrap();
    let hello = Hello {
        version: 1,
        cluster,
        stream: stream.name,
        id: stream.id,
        incarnation: 0,
        proof: tickets.prove(Purpose::Agent),
    };
    match agent {
        Some(_) => writeln!(socket, "{}", serde_json::to_string(&hello).unwrap()).unwrap(),
        None => socket
            .write_all(&grant::request(
                node.instance,
                stream.id,
                tickets.prove(Purpose::Mapping(node.instance)),
            ))
            .unwrap(),
    }
    let granted = grant::receive(&socket).unwrap();
    if granted.is_none() {
        let reason = std::io::read_to_string(&socket).unwrap();
        assert!(reason.contains("no ticket"), "{reason}");
    }
    (socket, granted)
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
        self.channel_of(credential.map(open), first)
    }

    fn channel_of(&self, credential: Option<Arc<Credential>>, first: &Message) -> Wire {
        let authority = CertificateDer::from_pem_file(self.lab.path("authority.pem")).unwrap();
        Wire::with(
            credential,
            Remote {
                address: self.access.owner(0).unwrap().1,
                certificate: authority[..].into(),
                cluster: Some(self.access.cluster.clone()),
            },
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
    scene.node.ok("stream update s --to b");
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
    for (tickets, expected) in
        [(access.tickets.clone(), true)].into_iter().chain(scene.bad_tickets().map(|bad| (bad, false)))
    {
        for agent in [None, Some(lab.agent_socket())] {
            let access = Access { tickets: tickets.clone(), ..access.clone() };
            assert_eq!(ask_for_memory(&access, agent.as_deref()).1.is_some(), expected);
        }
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
    assert_eq!(ask("GET /v1/status HTTP/1.1\r\nhost: localhost\r\n\r\n", 0), "200");
    assert_eq!(ask("GET /v1/status HTTP/1.1\r\nhost: a", 70 << 10), "431");
    let endless =
        "POST /v1/streams HTTP/1.1\r\ncontent-type: application/json\r\ncontent-length: 9999999999\r\n\r\n";
    assert_eq!(ask(endless, (2 << 20) + 1), "413");
}

#[test]
fn a_handshake_takes_one_round_trip_and_the_quick_key_exchange() {
    let lab = Lab::up("--clusters a --security tls");
    let node = lab.node("a");
    let config = open(&node.credential().unwrap()).client(None).into();
    let name = tailcast_trust::SERVER_NAME.try_into().unwrap();
    let mut tls = rustls::ClientConnection::new(config, name).unwrap();
    tls.complete_io(&mut std::net::TcpStream::connect(&node.server).unwrap()).unwrap();
    assert_eq!(tls.handshake_kind(), Some(rustls::HandshakeKind::Full));
    assert_eq!(tls.negotiated_key_exchange_group().unwrap().name(), rustls::NamedGroup::X25519);
}
