//! Nodes behind NAT, on wildcard addresses and with host names.

use crate::{
    doctor::{assert_finds, findings},
    harness::{
        nat::{Nat, Opening},
        *,
    },
};
use serde_json::{Value, json};

const CLIENT: usize = 4;

fn status(nat: &Nat, flags: &str) -> Value {
    serde_json::from_slice(&nat.run(CLIENT, &format!("status --json {flags}")).succeeds()).unwrap()
}

fn sorted(lines: &[u8]) -> Vec<&[u8]> {
    let mut lines = Vec::from_iter(lines.split(|byte| *byte == b'\n'));
    lines.sort_unstable();
    lines
}

#[test]
fn records_pass_through_nat_to_clients_other_nodes_and_other_clusters() {
    if !is_privileged() {
        return;
    }
    let published = &[("tcp", 8400, 7400), ("udp", 8399, 7399), ("udp", 8400, 7400), ("udp", 8401, 7401)];
    let nat = Nat::new(&[
        Opening::OneToOne,
        Opening::Published(published),
        Opening::OneToOne,
        Opening::Published(&[]),
    ]);
    let site = nat.site();
    site.write(
        "topology.toml",
        "links = [{ between = ['a', 'b'] }]\n[clusters]\na = ['host1.test']\nb = ['198.51.100.3']",
    );
    site.run("certs authority a.pem").succeeds();
    site.run("certs client admin.pem --authority a.pem --name admin --admin *").succeeds();
    let core = rustix::thread::sched_getcpu();
    let configs = [
        ("a", "listen = '0.0.0.0'\nadvertise = 'host1.test'\nstorage = 'shared'".into()),
        (
            "a",
            format!(
                "listen = '::'\nadvertise = '198.51.100.2:8400'\nstorage = 'shared'\nloops.cores = [{core}, {core}]"
            ),
        ),
        ("b", "listen = '10.0.3.2'\nadvertise = '198.51.100.3'".into()),
    ];
    let launch = |(host, (cluster, keys)): (usize, (&str, String))| {
        site.run(&format!("certs node {host}.pem --authority a.pem --cluster {cluster} --node n{host}"))
            .succeeds();
        let own = format!("node = 'n{host}'\ncluster = '{cluster}'\ncredential = '{host}.pem'");
        nat.launch(host, &format!("{own}\ntopology = 'topology.toml'\n{keys}"))
    };
    let mut nodes = Vec::from_iter((1..).zip(configs).map(launch));
    nodes.iter_mut().for_each(|node| node.wait_for_log("is ready at 198.51.100.", 1));
    let servers = ["host1.test", "host2.test:8400", "host3.test"]
        .map(|at| format!("--server {at} --credential admin.pem"));
    wait_for("two nodes", || servers[..2].iter().all(|server| status(&nat, server)["nodes"] == 2));
    assert_eq!(status(&nat, &servers[1])["loops"], json!(["198.51.100.2:8400", "198.51.100.2:8401"]));

    let input = lines(1, 1 << 20);
    nat.run(CLIENT, &format!("stream create s --shards 24 --to b {}", servers[0])).succeeds();
    nat.run(CLIENT, &format!("produce s {}", servers[0])).feed(&input).succeeds();
    // The last runs beside a node, whose advertised address does not lead back from there.
    let beside = "--server localhost --credential admin.pem".into();
    for (host, server) in servers.iter().map(|server| (CLIENT, server)).chain([(2, &beside)]) {
        let consume = format!("consume s --via net --no-failover --count {} {server}", count(&input));
        assert!(sorted(&nat.run(host, &consume).succeeds()) == sorted(&input), "{server}");
    }
    for server in &servers {
        assert_ne!(status(&nat, server)["owned_shards"], 0);
        wait_for("health", || status(&nat, server)["problems"] == json!([]));
    }
    assert_finds(
        &findings(nat.run(1, "doctor --json --config 1.toml")),
        &[
            "address: others are told 198.51.100.1:7400",
            "ok mtu: frames of 1500 bytes reach 198.51.100.2:8400",
            "ok mtu: frames of 1500 bytes reach 198.51.100.3:7400",
        ],
    );
}

#[test]
fn status_the_doctor_and_a_client_say_why_no_records_pass() {
    if !is_privileged() {
        return;
    }
    let only_tcp = Opening::Published(&[("tcp", 7400, 7400)]);
    let nat = Nat::new(&[Opening::OneToOne, Opening::OneToOne, only_tcp, Opening::Published(&[])]);
    let clusters = "[clusters]\na = ['host1.test']\nb = ['host2.test']\nc = ['host3.test']";
    let links = "links = [{ between = ['a', 'b'] }, { between = ['a', 'c'] }]";
    nat.site().write("topology.toml", &format!("{links}\n{clusters}"));
    let launch = |(host, keys)| {
        nat.launch(host, &format!("allow_unauthenticated = true\ntopology = 'topology.toml'\n{keys}"))
    };
    let mut nodes = [
        (1, "cluster = 'a'\nlisten = '0.0.0.0'\nadvertise = 'host1.test'"),
        (2, "cluster = 'b'\nlisten = '10.0.2.2'"),
        (3, "cluster = 'c'\nlisten = '0.0.0.0'\nadvertise = 'host3.test'"),
    ]
    .map(launch);
    nodes.iter_mut().for_each(|node| node.wait_for_log("is ready", 1));
    // The doctor probes only the loops that the node has heard of.
    nodes[0].wait_for_log("in touch with cluster", 2);
    nat.run(CLIENT, "stream create s --server host2.test").succeeds();
    let mut producer = nat.run(CLIENT, "produce s --retry-for 1s --server host2.test");
    producer.feed(b"x\n");
    let doctor = nat.run(1, "doctor --json --config 1.toml");

    for (keys, message) in [
        ("", "clients must be told one address; write this host's here, or set `advertise`"),
        ("advertise = 'host1.test'\nport.kind = 'xdp'", "takes no wildcard; set `port.address`"),
        ("advertise = 'myself.test'", "(it stands for 127.0.1.1 on this host); give it a name"),
    ] {
        nat.configure(CLIENT, &format!("allow_unauthenticated = true\nlisten = '0.0.0.0'\n{keys}"));
        nat.run(CLIENT, "serve --check --config 4.toml").fails(1, message);
    }
    let reasons = [
        ": nothing answers there, and its admin API answers at 198.51.100.2; if it is behind NAT, set `advertise`",
        ": the host there refuses that UDP port; let firewalls and NAT pass UDP port 7400",
    ];
    let expected = [
        format!("cluster b at 10.0.2.2:7400{}", reasons[0]),
        format!("cluster c at 198.51.100.3:7400{}", reasons[1]),
    ];
    wait_for("the reasons", || {
        let problems = status(&nat, "--server host1.test")["problems"].to_string();
        expected.iter().all(|reason| problems.contains(reason))
    });
    assert_finds(
        &findings(doctor),
        &[&format!("in cluster b{}", reasons[0]), &format!("in cluster c{}", reasons[1])],
    );
    producer.fails(1, "came from host2.test:7400; if it is wrong, as behind NAT, set or correct `advertise`");
}
