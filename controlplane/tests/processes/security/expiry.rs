//! A credential that runs out is no outage by surprise.

use super::*;

#[test]
fn a_consumer_fails_over_from_a_node_whose_credential_has_expired() {
    let lab = Lab::up("--clusters a,b --security tls");
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b");
    a.produce("s", b"one\n");
    await_current(&b);
    let mut consumers =
        ["shm", "net"].map(|via| b.run(&format!("consume s --via {via} --failover-after 1s --count 2")));
    consumers.iter_mut().for_each(|consumer| consumer.wait_for_output(4));
    let renew = || {
        issue(&lab, "node b1/credential.pem --authority authority.pem --cluster b --node b1 --valid-for 3s")
    };
    let status = || block(b.admin(b.credential().as_deref()).status());
    renew();
    // On a busy machine the credential may end before the node has taken it up.
    wait_for("the expiry", || {
        status().map(|it| it.problems.concat().contains("expired at").then(renew)).is_err()
    });
    assert!(matches!(status(), Err(Error::Unavailable(why)) if why.contains("its credential has expired")));
    // The copy's connection is from before the renewal, and would go on.
    lab.restart("a");
    a.await_problem("its credential has expired");
    a.produce("s", b"two\n");
    consumers.iter_mut().for_each(|consumer| assert_eq!(consumer.succeeds(), b"one\ntwo\n"));
}

#[test]
fn a_client_warns_before_its_credential_expires() {
    let Some(library) = faketime() else { return };
    let lab = Lab::up("--clusters a --security tls");
    let warns = |valid_for: &str, later: &str| {
        let mut command = lab.node("a").command("status --credential");
        command.arg(issue_client(&lab, "shop", &format!("--valid-for {valid_for}")));
        let mut status = Process::start(command.env("LD_PRELOAD", &library).env("FAKETIME", later));
        status.succeeds();
        status.errors().contains("is good only until") && status.errors().contains("`tailcast certs client")
    };
    assert_eq!(
        [warns("100d", "+85d"), warns("100d", "+87d"), warns("1h", "+40m"), warns("1h", "+50m")],
        [false, true, false, true]
    );
}
