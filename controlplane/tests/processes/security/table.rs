//! Every route, message and read path, against no credential, the wrong right, an expired credential and a revoked one.
//!
//! Each table is compared with what the source or the running node has, so a new entry fails until it is listed here.

use super::*;
use std::{collections::BTreeSet, time::SystemTime};
use tailcast_proto::{
    EpochId, Time,
    message::{Declined, Synced},
};
use tailcast_trust::Need;

/// Clients that must get nothing. The last two have had every right.
pub(super) struct Outcasts {
    pub wrong: Arc<Credential>,
    pub expired: Arc<Credential>,
    pub revoked: Arc<Credential>,
    /// What each of the last two was given while it was trusted.
    expired_access: Access,
    revoked_access: Access,
}

impl Outcasts {
    pub fn new(scene: &Scene) -> Self {
        let lab = &scene.lab;
        let access =
            |path: &Path| block(scene.node.admin(Some(path)).access(&"s".parse().unwrap(), None)).unwrap();
        let revoked = issue_client(lab, "revoked", "--admin *");
        let revoked_access = access(&revoked);
        revoke(lab, "a", "revoked.pem").succeeds();
        // On a busy machine a brief credential may end before it has been used.
        let brief = |seconds| {
            let path = issue_client(lab, "expired", &format!("--admin * --valid-for {seconds}s"));
            let admin =
                scene.node.admin(None).with_credential(Some(CredentialFile::open(&path).ok()?.into()));
            Some((block(admin.access(&"s".parse().unwrap(), None)).ok()?, admin.credential()?))
        };
        let (expired_access, expired) = [3, 10, 30].into_iter().find_map(brief).unwrap();
        // TLS counts whole seconds.
        let a_second_ago = || (SystemTime::now() - std::time::Duration::from_secs(1)).into();
        wait_for("the expiry", || expired.holder.check(Need::AnyCredential, a_second_ago()).is_err());
        Self {
            wrong: open(&scene.neighbour),
            expired,
            revoked: open(&revoked),
            expired_access,
            revoked_access,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Takes {
    AnyCredential,
    Right,
    Node,
}

const ROUTES: &[(&str, Takes, &str)] = &[
    ("GET /", Takes::AnyCredential, ""),
    ("GET /page.css", Takes::AnyCredential, ""),
    ("GET /page.js", Takes::AnyCredential, ""),
    ("GET /metrics", Takes::AnyCredential, ""),
    ("GET /healthz", Takes::AnyCredential, ""),
    ("GET /readyz", Takes::AnyCredential, ""),
    ("GET /v1/status", Takes::AnyCredential, ""),
    ("GET /v1/nodes", Takes::AnyCredential, ""),
    ("GET /v1/history", Takes::AnyCredential, ""),
    ("GET /v1/consumers", Takes::AnyCredential, ""),
    ("GET /v1/topology", Takes::AnyCredential, ""),
    ("GET /v1/streams", Takes::AnyCredential, ""),
    ("GET /v1/groups", Takes::AnyCredential, ""),
    ("GET /v1/revocations", Takes::AnyCredential, ""),
    ("POST /v1/revocations", Takes::AnyCredential, "{"),
    (
        "POST /v1/groups",
        Takes::Node,
        r#"{"group": "g", "call": {"Delete": null}, "wait_ms": 0, "forwarded_for": ["*"]}"#,
    ),
    ("POST /v1/streams", Takes::Right, r#"{"name": "s", "shards": 1}"#),
    ("GET /v1/streams/{name}", Takes::Right, ""),
    ("PATCH /v1/streams/{name}", Takes::Right, "{"),
    ("DELETE /v1/streams/{name}", Takes::Right, ""),
    ("DELETE /v1/streams/{name}/ids/{id}", Takes::Right, ""),
    ("GET /v1/streams/{name}/access", Takes::Right, ""),
    ("GET /v1/streams/{name}/epochs", Takes::Right, ""),
    ("GET /v1/streams/{name}/health", Takes::Right, ""),
    ("GET /v1/streams/{name}/tree", Takes::Right, ""),
    ("PUT /v1/streams/{name}/companion", Takes::Right, ""),
    ("PUT /v1/streams/{name}/consumers/{consumer}", Takes::Right, "{"),
    ("POST /v1/streams/{name}/rdma", Takes::Right, "{"),
    ("POST /v1/streams/{name}/repair", Takes::Right, "{"),
    ("POST /v1/streams/{name}/promotion", Takes::Right, "{"),
    ("POST /v1/streams/{name}/rebuild", Takes::Right, "{"),
    ("PATCH /v1/nodes/{name}", Takes::Right, "{"),
    ("DELETE /v1/nodes/{name}", Takes::Right, ""),
    ("PUT /v1/topology", Takes::Right, "{"),
    ("GET /v1/paths", Takes::Right, ""),
    ("GET /v1/parts", Takes::Node, ""),
    ("GET /v1/news", Takes::Node, ""),
    ("GET /v1/branch", Takes::Node, ""),
    ("POST /v1/histories", Takes::Node, "{"),
    ("POST /v1/survey", Takes::Node, "{"),
];

fn filled_in(route: &str, name: &str) -> String {
    route.replace("{name}", name).replace("{id}", &"0".repeat(32)).replace("{consumer}", "c")
}

/// The paths that the source has, each with the methods that an open node says it takes.
fn served_routes() -> BTreeSet<String> {
    let lab = Lab::up("--clusters a");
    let files = fs::read_dir(in_tree("controlplane/node/src/admin")).unwrap().flatten();
    let source: String = files.filter_map(|file| fs::read_to_string(file.path()).ok()).collect();
    let source: String = source.split_whitespace().collect();
    let paths = source.split("(\"/").skip(1).map(|rest| format!("/{}", rest.split('"').next().unwrap()));
    let paths = paths.filter(|path| path != "/etc/hosts");
    let methods = |path: String| {
        let mut socket = connect(&lab.node("a").server, None);
        socket.write_all(format!("OPTIONS {} HTTP/1.0\r\n\r\n", filled_in(&path, "s")).as_bytes()).unwrap();
        let answer = std::io::read_to_string(socket).unwrap();
        let allowed = answer.lines().find_map(|line| line.strip_prefix("allow: ")).expect(&path);
        Vec::from_iter(allowed.split(',').filter(|it| *it != "HEAD").map(|method| format!("{method} {path}")))
    };
    paths.flat_map(methods).collect()
}

fn check_routes(scene: &Scene, outcasts: &Outcasts) {
    assert_eq!(BTreeSet::from_iter(ROUTES.iter().map(|(route, ..)| route.to_string())), served_routes());
    let [admin, node] = ["admin.pem", "a1/credential.pem"].map(|file| open(&scene.lab.path(file)));
    for (route, takes, body) in ROUTES {
        let ask = |credential, name| call(&scene.node.server, credential, &filled_in(route, name), body);
        let status = |credential| ask(credential, "s").map(|(status, _)| status);
        let refusals = [None, Some(&*outcasts.expired), Some(&*outcasts.revoked)].map(status);
        assert_eq!(refusals, [Some(401), None, Some(403)], "{route}");
        assert_eq!(status(Some(&outcasts.wrong)) == Some(403), *takes != Takes::AnyCredential, "{route}");
        // Nothing has this name, so the one who may changes nothing.
        let (status, text) = ask(Some(&admin), "unknown").unwrap();
        assert!(
            (status == 403) == (*takes == Takes::Node) && !text.contains("no such route"),
            "{route}: {text}"
        );
        assert!(*takes != Takes::Node || ask(Some(&node), "unknown").unwrap().0 != 403, "{route}");
    }
}

/// The `u8` constants of a source file, by name.
fn constants(path: &str) -> Vec<(String, u8)> {
    let parse = |line: &str| {
        let (name, value) = line.split_once("const ")?.1.split_once(": u8 = ")?;
        Some((name.into(), value.trim_end_matches(';').parse().ok()?))
    };
    fs::read_to_string(in_tree(path)).unwrap().lines().filter_map(parse).collect()
}

fn check_messages(scene: &Scene, outcasts: &Outcasts) {
    let key = scene.key;
    let mut messages =
        Vec::from_iter(crate::released::wire::messages().into_iter().map(|(_, message)| message));
    messages.extend([
        Message::Read { key, from: Offset(0), to: Offset(1), is_copy: false },
        Message::Fetch { key, from: Offset(0), to: Offset(1) },
        Message::Locate { key, target: Target::Timestamp(Time(1)) },
        Message::Synced(Synced { epoch: EpochId::default(), clusters: Vec::new() }),
        Message::History(None),
        Message::Declined(Declined::OutOfOrder),
    ]);
    let tags =
        BTreeSet::from_iter(constants("dataplane/proto/src/message/tag.rs").into_iter().map(|(_, tag)| tag));
    assert_eq!(BTreeSet::from_iter(messages.iter().map(|message| message.encode()[4])), tags);
    for mut message in messages {
        if let Message::Produce { key, .. }
        | Message::Read { key, .. }
        | Message::Fetch { key, .. }
        | Message::Follow(Follow { key, .. })
        | Message::Locate { key, .. }
        | Message::Stat(key)
        | Message::Trim { key, .. }
        | Message::Replicate(key)
        | Message::Refill { key, .. } = &mut message
        {
            *key = scene.key;
        }
        let answer =
            |credential: Option<&Arc<Credential>>| scene.channel_of(credential.cloned(), &message).answer();
        let is_denial = |answer: &Message| matches!(answer, Message::Refused { why: Refusal::Denied, .. });
        assert_eq!([None, Some(&outcasts.expired)].map(answer), [None, None], "{message:?}");
        assert!(answer(Some(&outcasts.wrong)).is_some_and(|answer| is_denial(&answer)), "{message:?}");
        // Its connection may be ended before the answer is sent.
        assert!(answer(Some(&outcasts.revoked)).is_none_or(|answer| is_denial(&answer)), "{message:?}");
    }
}

fn check_read_paths(scene: &Scene, outcasts: &Outcasts) {
    let Scene { lab, node, .. } = scene;
    let kinds = |path| {
        Vec::from_iter(constants(path).into_iter().filter(|(name, kind)| *kind < 128 && name != "VERSION"))
    };
    let kinds = [kinds("dataplane/proto/src/datagram.rs"), kinds("dataplane/trust/src/seal.rs")].concat();
    // A probe is only echoed, and a sealed request holds one of the first two.
    assert_eq!(
        Vec::from_iter(kinds.iter().map(|(name, _)| name.as_str())),
        ["READ", "HEADS", "PROBE", "REQUEST"]
    );
    lab.does("agent a");
    let honest = node.access("s");
    let of_another_stream = node.access("t");
    let wrong = Access {
        tickets: of_another_stream.tickets,
        sealing_ticket: of_another_stream.sealing_ticket,
        ..honest.clone()
    };
    let none = Access { tickets: Tickets::default(), ..wrong.clone() };
    let reader = Reader::new(&honest);
    for (access, expected) in
        [(&honest, true), (&none, false), (&wrong, false), (&outcasts.revoked_access, false)]
    {
        for ask in [Reader::READ, Reader::HEADS] {
            assert_eq!(
                [reader.is_served(ask, &access.tickets), reader.is_served_sealed(ask, access)],
                [expected; 2]
            );
        }
        for agent in [None, Some(lab.agent_socket())] {
            assert_eq!(ask_for_memory(access, agent.as_deref()).1.is_some(), expected);
        }
    }
    assert!(
        [Reader::READ, Reader::HEADS]
            .iter()
            .all(|ask| !reader.is_served_sealed(*ask, &outcasts.expired_access))
    );

    // RDMA is granted by its route alone.
    let paths = ["auto", "shm", "agent", "rdma", "net"];
    let mut mistaken = node.run("consume s --via nonsense");
    mistaken.fails(2, "possible values");
    let listed =
        mistaken.errors().split("possible values: ").nth(1).unwrap().split(']').next().unwrap().to_owned();
    assert_eq!(BTreeSet::from_iter(listed.split(", ")), paths.into());
    for via in paths {
        for (file, why) in [
            ("", "needs a credential"),
            ("neighbour.pem", "no right"),
            ("expired.pem", "expired"),
            ("revoked.pem", "revoked"),
        ] {
            let mut command = node.command(&format!("consume s --via {via}"));
            command.env("TAILCAST_AGENT", lab.agent_socket()).env_remove("TAILCAST_CREDENTIAL");
            let mut consumer = Process::start(
                command.envs((!file.is_empty()).then(|| ("TAILCAST_CREDENTIAL", lab.path(file)))),
            );
            consumer.fails(1, why);
            assert_eq!(consumer.output(), b"");
        }
    }
}

#[test]
fn every_route_message_read_path_and_kafka_request_refuses_all_but_its_right() {
    let scene = Scene::new("--clusters a --kafka on");
    let outcasts = Outcasts::new(&scene);
    check_routes(&scene, &outcasts);
    check_messages(&scene, &outcasts);
    check_read_paths(&scene, &outcasts);
    super::kafka_table::check(&scene, &outcasts);
    assert_eq!(scene.node.ok("consume s --no-follow"), b"secret\n");
}
