//! `tailcast tree` and `tailcast topology`.

use crate::harness::*;

const TOPOLOGY: &str = r#"
max_depth = 2
links = [
  { between = ["a", "b"], delay = "10ms" },
  { between = ["b", "c"], delay = "2500us" },
  { between = ["c", "d"] },
  { between = ["b", "d"], cost = 3 },
  { between = ["a", "c"], cost = 5 },
]
clusters = { a = ["a1"], b = ["b1"], c = ["c1"], d = ["d1"], island = ["i1"] }
"#;

fn plan(arguments: &str) -> Process {
    let mut process = Process::start(&mut tailcast(&format!("tree plan /dev/stdin {arguments}")));
    process.feed(TOPOLOGY.as_bytes());
    process
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

#[test]
fn a_plan_needs_no_node_and_names_what_cannot_be_done() {
    let expected = "\
CLUSTER  PART         COST  DELAY FROM SOURCE
a        source
└─ b     relay        1     10 ms
   ├─ c  destination  1     12.5 ms
   └─ d  destination  3     10 ms

cost 5, depth 2
";
    assert_eq!(text(plan("--to c,d").succeeds()), expected);
    let json: serde_json::Value =
        serde_json::from_slice(&plan("--to b,d --down b --json").succeeds()).unwrap();
    assert_eq!((&json["parents"]["d"], &json["down"][0]), (&"c".into(), &"b".into()));
    assert!(text(plan("--to b --cut a:b --format dot").succeeds()).contains("\"c\" -> \"b\""));
    plan("").fails(1, "no links lead from a to cluster island");
    plan("--source z").fails(1, "cluster z is not in");
    Process::start(&mut tailcast("tree")).fails(2, "<NAME>");
}

#[test]
fn any_cluster_draws_the_running_tree_with_each_hops_state() {
    let lab = Lab::up("--clusters a,b,c,d");
    let a = lab.node("a");
    a.ok("stream create s --to c");
    lab.node("c").await_state("s", "idle");
    for node in lab.nodes() {
        let drawn = text(node.ok("tree s"));
        let rows: Vec<Vec<&str>> = drawn.lines().map(|line| line.split_whitespace().collect()).collect();
        assert_eq!(
            (&rows[2][..4], &rows[3][..4]),
            (&["└─", "b", "relay", "idle"][..], &["└─", "c", "destination", "idle"][..])
        );
    }
    assert!(text(a.ok("tree s --format dot")).contains("\"b\" -> \"c\" [label=\"state: idle"));
    lab.kill("c");
    wait_for("the outage to show", || text(a.ok("tree s")).contains("destination (down)  no answer"));
    a.run("tree absent").fails(1, "unknown stream");
}

#[test]
fn a_running_stream_names_what_a_new_topology_denies_it() {
    let lab = Lab::up("--clusters a,b,c");
    let (a, c) = (lab.node("a"), lab.node("c"));
    a.run("stream create s --to z").fails(1, "cluster z is not in the topology");
    a.run("topology set /dev/stdin").feed(b"clusters.b = ['b1']").fails(1, "lacks cluster a");
    a.ok("stream create s --to c");
    a.produce("s", b"one\n");
    c.ok("consume s --count 1");
    let without = |text: &str| {
        lab.topology().lines().filter(|line| !line.contains(text)).collect::<Vec<_>>().join("\n")
    };

    a.set_topology(&without("\"a\", \"c\"").replace("max_depth = 4", "max_depth = 1"));
    a.await_problem("cluster c is 2 hops from the source, over `max_depth` of 1");
    a.set_topology(&without("\"c\"]"));
    c.await_problem("no links lead from a to cluster c");
    assert_eq!(c.ok("consume s --no-follow"), b"one\n");

    a.set_topology(&lab.topology());
    a.produce("s", b"two\n");
    assert_eq!(c.ok("consume s --count 2 --no-failover"), b"one\ntwo\n");
}
