//! Acknowledgements that wait for other clusters.

use crate::harness::*;

#[test]
fn a_forced_promotion_loses_no_record_that_had_two_copies() {
    let lab = Lab::up("--clusters a,b --nodes 1,2");
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b --min-copies 2");
    a.produce("s", &numbered(0..2000));
    lab.kill_cluster("b");
    lab.destroy("a");
    lab.start_cluster("b");
    b.ok("stream promote s --force");
    assert_same(&b.ok("consume s --no-follow"), &numbered(0..2000), "the survivor");
    b.run("produce s --retry-for 4s").feed(&numbered(2000..2001)).fails(1, "too few clusters");
    lab.owner_and_others("b", "s").0.await_problem("lower `--min-copies`");
    b.ok("stream update s --min-copies 1");
    b.produce("s", &numbered(2001..2002));
}

#[test]
fn copies_count_through_a_relay_and_producers_go_on_when_enough_are_back() {
    let lab = Lab::up("--clusters a,b,c");
    let a = lab.node("a");
    a.run("stream create s --to c --min-copies 3").fails(1, "name more clusters in `--to`");
    a.ok("stream create s --to b,c --min-copies 3");
    a.run("stream update s --to b").fails(1, "lower `--min-copies`");
    a.produce("s", &numbered(0..100));
    assert_eq!(a.hops("s"), "a>b b>c");
    assert!(lab.node("c").files() == a.files(), "the furthest cluster has synced what is acknowledged");
    lab.kill_cluster("c");
    let mut producer = a.run("produce s --retry-for 2m");
    producer.feed(&numbered(100..200));
    a.await_problem("only 2 can be made");
    lab.start_cluster("c");
    producer.succeeds();
    lab.assert_everywhere("s", &numbered(0..200));
}
