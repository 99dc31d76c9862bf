//! Consumers leave a cluster that is down or stale, and come back.

use crate::harness::*;
use tailcast_client::ConsumerOptions;

#[test]
fn consumers_move_to_the_nearest_current_cluster_and_return() {
    let lab = Lab::up("--clusters a,b,c");
    lab.node("a").ok("stream create s --to c");
    let traffic = Traffic::on("s", &lab.node("a"), &lab.node("c"), ConsumerOptions::new());
    traffic.flows_from("c");

    lab.kill("c");
    traffic.flows_from("b");
    lab.start("c");
    traffic.flows_from("c");

    lab.does("cut a b");
    lab.does("cut a c");
    traffic.flows_from("a");
    lab.does("heal");
    traffic.flows_from("c");
    traffic.finish();
}

#[test]
fn the_command_line_says_where_it_went_unless_told_to_stay() {
    let lab = Lab::up("--clusters a,b --nodes 2");
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b");
    a.produce("s", b"one\n");
    let [mut moving, mut staying] =
        ["--failover-after 3s", "--no-failover"].map(|flag| b.run(&format!("consume s --count 2 {flag}")));
    [&mut moving, &mut staying].into_iter().for_each(|consumer| consumer.wait_for_output(4));
    lab.does("cut a b");
    a.produce("s", b"two\n");
    assert_eq!(moving.succeeds(), b"one\ntwo\n");
    assert!(moving.errors().contains("moved from cluster b to cluster a"));
    assert_eq!(staying.output(), b"one\n");
    lab.does("heal");
    assert_eq!(staying.succeeds(), b"one\ntwo\n");
}
