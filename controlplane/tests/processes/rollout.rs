//! Rolling restarts.

use crate::harness::*;
use tailcast_client::ConsumerOptions;

fn rollout(lab: &Lab, flags: &str) -> Process {
    let mut command = lab.node("a").command(&format!("rollout {flags} --"));
    Process::start(
        command
            .env("TAILCAST_BIN", BINARY)
            .args([&in_tree("scripts/lab"), "restart"])
            .arg(lab.directory.path())
            .arg("{node}"),
    )
}

#[test]
fn five_nodes_restart_under_load_and_no_client_sees_an_error() {
    let lab = Lab::up("--clusters a --nodes 5");
    lab.node("a").ok("stream create s");
    assert_eq!(lab.node("a").ok("rollout --dry-run"), b"a5\na4\na3\na2\na1\n");
    let (before, traffic) =
        (lab.nodes(), Traffic::start(&lab.node("a2"), &lab.node("a3"), ConsumerOptions::new()));
    rollout(&lab, "").succeeds();
    let count = traffic.finish();
    for (before, after) in before.iter().zip(lab.nodes()) {
        assert!(before.pid != after.pid && after.counter("chunks_repaired") > 0, "{}", after.name);
        assert!(std::fs::read_to_string(after.config.with_file_name("log")).unwrap().contains("drained"));
    }
    replay(&client(&lab.node("a")), count);
}

#[test]
fn it_stops_at_a_failure_and_does_not_begin_on_a_cluster_with_problems() {
    let lab = Lab::up("--clusters a --nodes 3");
    let pids = || lab.nodes().iter().map(|node| node.pid).collect::<Vec<_>>();
    let (node, before) = (lab.node("a"), pids());
    node.run("rollout -- false").fails(1, "go on with `--only a3,a2,a1`: the command for node a3 failed");
    node.run("rollout --wait 1s --only a2 -- true").fails(1, "node a2 has not restarted");
    node.run("rollout --only a9 -- true").fails(1, "no serving node a9");
    lab.node("a2").configure("cache.replicas = 2");
    lab.node("a2").signal(rustix::process::Signal::HUP);
    lab.node("a2").await_problem("restart the node");
    rollout(&lab, "--wait 1s").fails(1, "nothing was restarted");
    assert_eq!(pids(), before);
    rollout(&lab, "--force --only a3").succeeds();
    assert!(pids()[..2] == before[..2] && pids()[2] != before[2]);
}
