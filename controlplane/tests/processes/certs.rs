//! Making, renewing and replacing credentials.

use crate::{harness::*, security::issue};
use std::{fs, os::unix::fs::PermissionsExt};
use tailcast_client::ConsumerOptions;

#[test]
fn a_new_authority_takes_over_under_load_with_no_restart() {
    let lab = Lab::up("--clusters a,b --security tls");
    lab.node("a").ok("stream create s --to b");
    let traffic = Traffic::start(&lab.node("a"), &lab.node("b"), ConsumerOptions::new());
    fs::copy(lab.path("admin.pem"), lab.path("old.pem")).unwrap();
    issue(&lab, "authority new.pem");
    let steps = [
        ("authority.pem --also-trust new.pem", 100),
        ("new.pem --also-trust authority.pem", 200),
        ("new.pem", 300),
    ];
    for (authority, days) in steps {
        issue(&lab, &format!("client admin.pem --name lab --admin * --authority {authority}"));
        for (cluster, node) in ["a", "b"].map(|cluster| (cluster, lab.node(cluster))) {
            issue(
                &lab,
                &format!(
                    "node {0}/credential.pem --cluster {cluster} --node {0} --valid-for {days}d --authority {authority}",
                    node.name
                ),
            );
            wait_for("the renewal", || {
                node.json("status")["credential_seconds_left"].as_i64().unwrap() / 86_400 / 50
                    == (days - 1) / 50
            });
        }
        traffic.flows();
    }
    lab.node("a").run_on("status --credential", &lab.path("old.pem")).fails(1, "no trust");
    // Only now does a loop take a new connection from the other cluster.
    lab.restart("b");
    traffic.finish();
}

#[test]
fn a_bad_renewal_is_reported_and_leaves_the_last_good_credential_in_use() {
    let lab = Lab::up("--clusters a --security tls");
    let (node, path) = (lab.node("a"), lab.path("a1/credential.pem"));
    fs::write(&path, "half written").unwrap();
    node.await_problem("holds no private key");
    fs::remove_file(&path).unwrap();
    issue(&lab, "node a1/credential.pem --authority authority.pem --cluster a --node a2");
    node.await_problem("no longer node a1's");
    issue(&lab, "node a1/credential.pem --authority authority.pem --cluster a --node a1 --valid-for 3d");
    node.await_problem("is good only until");
    node.ok("stream create s");

    lab.kill("a");
    issue(&lab, "node a1/credential.pem --authority authority.pem --cluster b --node a1");
    Process::start(tailcast("serve --config").arg(&node.config)).fails(1, "--cluster a --node a1");
}

#[test]
fn a_credential_is_of_no_use_on_a_port_without_tls() {
    let lab = Lab::up("--clusters a");
    issue(&lab, "authority authority.pem");
    let ops = issue(&lab, "client ops.pem --authority authority.pem --name ops");
    lab.node("a").run_on("status --credential", &ops).fails(1, "that port does not use TLS");
}

#[test]
fn an_expired_credential_ends_its_consumer() {
    let lab = Lab::up("--clusters a --security tls");
    lab.node("a").ok("stream create s");
    let brief =
        issue(&lab, "client brief.pem --authority authority.pem --name brief --consume s --valid-for 3s");
    lab.node("a").run_on("consume s --via net --credential", &brief).fails(1, "credential");
    Process::start(tailcast("certs show").arg(&brief)).fails(1, "expired at");
}

#[test]
fn files_are_private_are_never_lost_and_work_as_people_save_them() {
    let lab = Lab::up("--clusters a --security tls");
    let certs = |arguments: &str| {
        Process::start(tailcast(&format!("certs {arguments}")).current_dir(lab.directory.path()))
    };
    let authority = fs::read(lab.path("authority.pem")).unwrap();
    certs("authority authority.pem").fails(1, "exists");
    certs("client authority.pem --authority authority.pem --name x").fails(1, "cannot be made again");
    certs("client lab.nodes --authority authority.pem --name x").fails(1, "is not a credential");
    for (name, replaces) in [("first", false), ("first", false), ("second", true)] {
        let mut made = certs(&format!("client x.pem --authority authority.pem --name {name} --consume s"));
        made.succeeds();
        assert_eq!(made.errors().contains("--name first --consume s`"), replaces, "{}", made.errors());
    }
    certs("client x.pem --authority admin.pem --name x").fails(1, "is not an authority");
    certs("client x.pem --authority authority.pem --name x --consume a*b")
        .fails(2, "the start of some names");
    Process::start(&mut tailcast("serve --credential a1/credential.pem")).fails(2, "in its config");
    certs("show authority.pem").fails(1, "no node's or client's certificate");
    assert_eq!(fs::read(lab.path("authority.pem")).unwrap(), authority);
    for secret in ["authority.pem", "admin.pem", "a1/credential.pem", "a1/data/secret.json"] {
        assert_eq!(fs::metadata(lab.path(secret)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    let text =
        format!("\u{feff}{}", fs::read_to_string(lab.path("admin.pem")).unwrap().replace('\n', "\r\n"));
    for saved in [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        fs::write(lab.path("saved.pem"), saved).unwrap();
        lab.node("a").run_on("status --credential", &lab.path("saved.pem")).succeeds();
    }
}
