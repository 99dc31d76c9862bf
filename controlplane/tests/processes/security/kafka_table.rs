//! The table of Kafka's requests. See `table`.

use super::{table::Outcasts, *};
use crate::harness::kafka::Kafka;
use std::collections::BTreeSet;

#[derive(Clone, Copy, PartialEq)]
enum Takes {
    /// It comes before a client has logged in.
    Nothing,
    AnyCredential,
    Right,
}

/// The key, the version, and the fields. `N:VALUE` is a number of N bytes, and any other word is a string. Those who may
/// change nothing with these, but for the last.
const REQUESTS: &[(i16, i16, Takes, &str)] = &[
    (0, 3, Takes::Right, "2:-1 2:1 4:1000 4:1 s 4:1 4:0 4:0"),
    (1, 4, Takes::Right, "4:-1 4:0 4:0 4:1000 1:0 4:1 s 4:1 4:0 8:0 4:1000"),
    (2, 1, Takes::Right, "4:-1 4:1 s 4:1 4:0 8:-1"),
    (3, 1, Takes::Right, "4:1 s"),
    (8, 2, Takes::Right, "g 4:-1 2:0 8:-1 4:1 s 4:1 4:0 8:1 2:-1"),
    (9, 1, Takes::Right, "g 4:1 s 4:1 4:0"),
    (10, 0, Takes::AnyCredential, "g"),
    (11, 0, Takes::Right, "g 4:6000 nobody consumer 4:1 range 4:13 2:0 4:1 s 4:-1"),
    // It takes the id of a member, which only that member knows.
    (12, 0, Takes::AnyCredential, "g 4:1 nobody"),
    (13, 0, Takes::Right, "g nobody"),
    (14, 0, Takes::Right, "g 4:1 nobody 4:0"),
    (15, 0, Takes::Right, "4:1 g"),
    (16, 0, Takes::AnyCredential, ""),
    (17, 1, Takes::Nothing, "PLAIN"),
    (18, 0, Takes::Nothing, ""),
    (19, 0, Takes::Right, "4:1 s 4:1 2:1 4:0 4:0 4:1000"),
    (20, 0, Takes::Right, "4:1 unknown 4:1000"),
    (22, 0, Takes::AnyCredential, "2:-1 4:1000"),
    (23, 2, Takes::Right, "4:1 s 4:1 4:0 4:-1 4:0"),
    (32, 0, Takes::Right, "4:1 1:2 s 4:-1"),
    (33, 0, Takes::Right, "4:1 1:2 s 4:0 1:1"),
    (36, 0, Takes::Nothing, "4:0"),
    (37, 0, Takes::Right, "4:1 s 4:2 4:-1 4:1000 1:1"),
    (44, 0, Takes::Right, "4:1 1:2 s 4:0 1:1"),
    (47, 0, Takes::Right, "g 4:1 s 4:1 4:7"),
    (60, 0, Takes::AnyCredential, "1:0 1:0 1:0"),
    (68, 0, Takes::AnyCredential, "1:0 1:1 1:1 4:0 1:0 1:0 4:0 1:0 1:0 1:0 1:0"),
    (42, 0, Takes::Right, "4:1 g"),
];

pub(super) fn body(fields: &str) -> Vec<u8> {
    let field = |word: &str| match word.split_once(':') {
        Some((len, value)) => {
            value.parse::<i64>().unwrap().to_be_bytes()[8 - len.parse::<usize>().unwrap()..].to_vec()
        }
        None => [&(word.len() as u16).to_be_bytes(), word.as_bytes()].concat(),
    };
    fields.split_whitespace().flat_map(field).collect()
}

/// TLS that trusts the lab's authority, and shows no certificate.
fn anonymous(lab: &Lab) -> rustls::ClientConfig {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(lab.path("authority.pem")).unwrap()).unwrap();
    let builder = rustls::ClientConfig::builder_with_provider(tailcast_trust::provider());
    builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth()
}

pub(super) fn check(Scene { lab, node, .. }: &Scene, outcasts: &Outcasts) {
    node.ok("consume s --group g --count 1");
    let ask = |tls: &rustls::ClientConfig, (key, version, _, fields): (i16, i16, Takes, &str)| {
        let mut client = Kafka::connect_with(node, Some(tls.clone()));
        client.send((key, version), &body(fields));
        client.receive()
    };
    let none = anonymous(lab);
    let admin = open(&lab.path("admin.pem"));
    let [right, wrong, expired, revoked] = [&admin, &outcasts.wrong, &outcasts.expired, &outcasts.revoked]
        .map(|credential| credential.client(None));
    let mut versions = ask(&none, (18, 0, Takes::Nothing, "")).unwrap();
    assert_eq!(versions.int(2), 0);
    let served = BTreeSet::from_iter((0..versions.int(4)).map(|_| (versions.int(6) >> 32) as i16));
    assert_eq!(BTreeSet::from_iter(REQUESTS.iter().map(|request| request.0)), served);
    // The codes for a topic and for a group that the client may not use.
    let is_denied =
        |tls, request| ask(tls, request).unwrap().0.windows(2).any(|code| matches!(code, [0, 29 | 30]));
    for &request @ (key, _, takes, _) in REQUESTS {
        let answered = [&none, &expired, &revoked].map(|tls| ask(tls, request).is_some());
        assert_eq!(answered, [takes == Takes::Nothing, false, false], "request {key}");
        match takes {
            Takes::Right => {
                assert!(is_denied(&wrong, request), "request {key}");
                let denied = node.counter("denied");
                assert!(ask(&right, request).is_some() && node.counter("denied") == denied, "request {key}");
            }
            _ => assert!(ask(&wrong, request).is_some(), "request {key}"),
        }
    }
    for (credential, code) in [(&admin, 0), (&outcasts.expired, 58), (&outcasts.revoked, 58)] {
        let mut client = Kafka::connect_with(node, Some(none.clone()));
        client.send((17, 1), &body("PLAIN"));
        client.receive().unwrap();
        let token = format!("\0{}\0{}", credential.holder.name, credential.password().unwrap());
        client.send((36, 0), &[&(token.len() as u32).to_be_bytes(), token.as_bytes()].concat());
        assert_eq!(client.receive().unwrap().int(2), code);
    }
}
