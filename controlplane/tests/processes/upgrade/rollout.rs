//! A rollout from the old release to the new one, under load.

use super::*;
use tailcast_client::ConsumerOptions;

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn a_rollout_under_load_loses_repeats_and_reorders_nothing() {
    let lab = lab_of(&old_binary(), "--clusters a,b --nodes 3 --security tls");
    let (a, b) = (lab.node("a2"), lab.node("b2"));
    a.ok("stream create s --to b");
    a.ok("stream create old-clients --to b --roll-bytes 64KiB");
    ["s", "old-clients"].iter().for_each(|stream| b.await_state(stream, "idle"));

    // Clients of both releases run throughout: the new library on one stream, and the old commands on the other.
    let traffic = Traffic::start(&a, &b, ConsumerOptions::new());
    let mut producer = a.run("produce old-clients --print-acks --retry-for 2m");
    let mut consumers =
        ["shm", "net"].map(|via| b.run(&format!("consume old-clients --no-failover --via {via}")));
    let mut records = 0;
    for node in [&b, &a] {
        let mut rollout = start_rollout(&lab, node);
        traffic.wait_until("the rollout", || {
            producer.feed(&numbered(records..records + 1));
            records += 1;
            rollout.has_ended()
        });
        rollout.succeeds();
        traffic.flows();
    }
    lab.nodes().iter().for_each(|node| node.assert_runs(&new_binary()));

    let acks: String = (0..records).map(|sequence| format!("0 {sequence}\n")).collect();
    assert_same(&producer.succeeds(), acks.as_bytes(), "the old producer's acknowledgements");
    let expected = numbered(0..records);
    for consumer in &mut consumers {
        consumer.wait_for_output(expected.len());
        assert_same(&consumer.output(), &expected, "an old consumer");
    }
    assert_same(&a.ok("consume old-clients --no-follow"), &expected, "the source");
    let count = traffic.finish();
    for node in [&a, &b] {
        replay(&client(node), count);
    }
    assert_eq!(a.json("stream show s")["shard_status"][0]["records"], count);
}

/// The new command line restarts each node of `node`'s cluster with the new binary.
fn start_rollout(lab: &Lab, node: &Node) -> Process {
    let mut command = node.addressed_by(&new_binary()).command("rollout --");
    command.env("TAILCAST_BIN", new_binary()).args([&in_tree("scripts/lab"), "restart"]);
    Process::start(command.arg(lab.directory.path()).arg("{node}"))
}
