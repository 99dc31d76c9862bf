//! A node cannot speak for another cluster.

use super::*;
use serde_json::json;
use tailcast_api::Definition;

const STRICT: &str = "--security tls --set security.require_signatures=true";

/// Clusters `a`, `b` and `c` in a row.
fn chain(options: &str) -> Lab {
    let lab = Lab::up(&format!("--clusters a,b,c {options}"));
    let servers = lab.nodes().into_iter().map(|node| format!("{} = [{:?}]\n", &node.name[..1], node.server));
    let link = |a, b| format!("[[links]]\nbetween = ['{a}', '{b}']\ncost = 1\ndelay = '1ms'\n");
    lab.node("a").set_topology(&format!(
        "[clusters]\n{}{}{}",
        servers.collect::<String>(),
        link("a", "b"),
        link("b", "c")
    ));
    lab.nodes()
        .iter()
        .for_each(|node| wait_for("the topology", || node.json("status")["topology_version"] == 1));
    lab
}

/// Offers `b` a definition with the credential of `c`'s node, which says that it is of `cluster`. Returns the status.
fn offer(lab: &Lab, cluster: &str, stream: &Definition) -> u16 {
    let body = json!({"cluster": cluster, "streams": [stream]}).to_string();
    call(&lab.node("b").server, Some(&open(&lab.path("c1/credential.pem"))), "POST /v1/survey", &body)
        .unwrap()
        .0
}

#[test]
fn a_definition_or_a_promotion_is_believed_only_from_a_cluster_that_may_make_it() {
    ["--security tls", STRICT].into_iter().for_each(offer_forgeries);
}

fn offer_forgeries(options: &str) {
    let lab = chain(options);
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b");
    a.produce("s", b"kept\n");
    await_current(&b);
    let known = b.access("s").stream;
    let later = Definition { version: known.version + 5, edited_ms: known.edited_ms + 5, ..known.clone() };
    let c: Name = "c".parse().unwrap();
    let deleted = Definition { deleted: true, ..later.clone() };
    assert_eq!(offer(&lab, "a", &deleted), 403);
    let forgeries = [
        (deleted, "lacks a good signature of cluster a"),
        (
            Definition { generation: 1, source: c.clone(), ..later.clone() },
            "cluster c does not hold the stream",
        ),
        (
            Definition { id: tailcast_proto::StreamId(7), source: c, tree: Default::default(), ..later },
            "a stream of that name from cluster a",
        ),
    ];
    forgeries.iter().for_each(|(forged, _)| assert_eq!(offer(&lab, "c", forged), 200));
    for (_, why) in forgeries {
        if options == STRICT {
            b.await_problem(why);
        }
        await_entry(&b, "refusals.log", &["as cluster c", why]);
    }
    assert_eq!((b.access("s").stream, b.ok("consume s --no-follow")), (known, b"kept\n".into()));
}

#[test]
fn signed_changes_pass_through_a_relay_and_only_listed_clusters_set_the_topology() {
    let lab = chain(STRICT);
    let (a, b, c) = (lab.node("a"), lab.node("b"), lab.node("c"));
    a.ok("stream create s --to c");
    a.produce("s", b"one\n");
    await_current(&c);
    assert_eq!(c.ok("consume s --count 1 --no-failover"), b"one\n");
    // The relay forgets its signatures, and the source's credential changes.
    lab.restart("b");
    issue(&lab, "node a1/credential.pem --authority authority.pem --cluster a --node a1");
    a.ok("stream update s --retain-age 7d");
    wait_for("the change", || c.access("s").stream.retain_age_ms.is_some());
    await_current(&c);
    c.ok("stream promote s");
    c.produce("s", b"two\n");
    assert_eq!(a.ok("consume s --count 2 --no-failover"), b"one\ntwo\n");
    assert!(
        lab.nodes()
            .iter()
            .all(|node| audited(node, "refusals.log").iter().all(|it| !it.to_string().contains("pass on")))
    );

    reload(&lab, "b", "security.topology_from = ['a']");
    reload(&lab, "b", "security.promotions_from = ['a', 'c']");
    b.run("stream promote s").fails(1, "`security.promotions_from` does not list it");
    let topology = c.ok("topology show");
    b.run("topology set /dev/stdin").feed(&topology).fails(1, "`security.topology_from` does not list it");
    c.run("topology set /dev/stdin").feed(&topology).succeeds();
    b.await_problem("cluster c may not set the topology");
    assert_eq!(b.json("status")["topology_version"], 1);
    reload(&lab, "b", "security.topology_from = ['a', 'cc']");
    b.await_problem("lists cluster cc, which the topology does not have");
    // The remedy that the problem names.
    reload(&lab, "b", "security.topology_from = ['a', 'c']");
    wait_for("the topology", || a.json("status")["topology_version"] == 2);
}

#[test]
fn a_cluster_is_sent_only_the_streams_whose_tree_it_is_on() {
    let scene = Scene::new("--clusters a,b");
    let Scene { lab, node, key, .. } = &scene;
    let foreign = lab.path("b1/credential.pem");
    let follow = Follow {
        key: *key,
        from: Offset(0),
        jump_after: u64::MAX,
        version: 0,
        is_fed: false,
        has_epochs: false,
    };
    let has_tickets = || {
        let access = block(node.admin(Some(&foreign)).access(&"s".parse().unwrap(), None)).unwrap();
        [access.tickets != Tickets::default(), access.sealing_ticket.is_some()]
    };
    let read = |is_copy| Message::Read { key: *key, from: Offset(0), to: Offset(10), is_copy };
    for first in [
        Message::Follow(follow),
        read(true),
        read(false),
        Message::Fetch { key: *key, from: Offset(0), to: Offset(10) },
    ] {
        let answer = scene.channel(Some(&foreign), &first).answer();
        assert!(
            matches!(&answer, Some(Message::Refused { text, .. }) if text.contains("not on the tree")),
            "{answer:?}"
        );
    }
    assert_eq!(has_tickets(), [false; 2]);
    node.run_on("group delete g --credential", &foreign).fails(1, "a node of cluster a");
    for route in
        ["news?cluster=a", "branch?cluster=a&version=1&wait_ms=0&id=00000000000000000000000000000001"]
    {
        assert_eq!(
            call(&node.server, Some(&open(&foreign)), &format!("GET /v1/{route}"), "").unwrap().0,
            403
        );
    }

    node.ok("stream update s --to b");
    assert_eq!(has_tickets(), [true; 2]);
    // A feed that ignores the new tree.
    let mut feed = scene.channel(
        Some(&foreign),
        &Message::Follow(Follow { version: node.access("s").stream.version, ..follow }),
    );
    assert!(matches!(feed.answer(), Some(Message::Following(_))));
    node.ok("stream update s --to= --force");
    node.produce("s", b"withheld\n");
    while let Some(message) = feed.answer() {
        assert!(!matches!(&message, Message::Data { bytes, .. } if bytes.ends_with(b"withheld")));
    }
}

#[test]
fn a_server_must_be_of_the_cluster_that_was_meant() {
    let lab = Lab::up("--clusters a,b,c --security tls");
    let (a, b, c) = (lab.node("a"), lab.node("b"), lab.node("c"));
    let homed = issue_client(&lab, "shop", "--consume s --cluster a");
    a.run_on("status --credential", &homed).succeeds();
    b.run_on("status --credential", &homed).fails(1, "it is of cluster b, not a");

    a.ok("stream create s");
    let access = a.access("s");
    let stat = Message::Stat(ShardKey { stream: access.stream.id, shard: ShardId(0) });
    let answers = ["a", "c"].map(|cluster| {
        let remote = Remote {
            address: access.owner(0).unwrap().1,
            certificate: [].into(),
            cluster: cluster.parse().ok(),
        };
        Wire::with(Some(open(&homed)), remote, &stat).answer().is_some()
    });
    assert_eq!(answers, [true, false]);

    b.set_topology(&lab.topology().replace(&a.server, &c.server));
    b.await_problem("it is of cluster c, not a");
}
