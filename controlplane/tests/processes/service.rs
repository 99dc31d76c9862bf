//! A node and an agent as systemd sees them. scripts/appliance-test runs them under the real one.

use crate::harness::*;
use rustix::process::Signal;
use std::{fs, os::unix::net::UnixDatagram, process::Command};

struct Manager(UnixDatagram);

impl Manager {
    fn start(lab: &Lab, mut command: Command) -> (Self, Process) {
        let socket = UnixDatagram::bind(lab.path("notify")).unwrap();
        socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        // The watchdog is for one process, whose id only a shell that becomes it can know.
        let mut shell = Command::new("sh");
        shell
            .args(["-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh"])
            .arg(command.get_program())
            .args(command.env_clear().get_args());
        (
            Self(socket),
            Process::start(shell.env("NOTIFY_SOCKET", lab.path("notify")).env("WATCHDOG_USEC", "400000")),
        )
    }

    #[track_caller]
    fn hears(&self, text: &str) {
        wait_for(text, || {
            let mut message = [0; 2000];
            let len = self.0.recv(&mut message).unwrap();
            String::from_utf8_lossy(&message[..len]).contains(text)
        });
    }

    /// Whether anything has come since the last time.
    fn drain(&self) -> bool {
        let take = || rustix::net::recv(&self.0, &mut [0; 1], rustix::net::RecvFlags::DONTWAIT).ok();
        std::iter::from_fn(take).count() > 0
    }
}

fn managed_node(lab: &Lab) -> (Manager, Process) {
    lab.kill("a");
    let mut command = tailcast("serve --config");
    command.arg(lab.node("a").config);
    let (manager, node) = Manager::start(lab, command);
    manager.hears("READY=1\nSTATUS=node a1");
    (manager, node)
}

#[test]
fn a_node_says_when_it_is_ready_reloading_and_stopping() {
    let lab = Lab::up("--clusters a");
    let (manager, mut node) = managed_node(&lab);
    lab.node("a").ok("status");
    node.signal(Signal::HUP);
    ["RELOADING=1", "READY=1", "WATCHDOG=1"].into_iter().for_each(|text| manager.hears(text));
    node.signal(Signal::TERM);
    manager.hears("STOPPING=1");
    node.succeeds();
}

#[test]
fn an_agent_says_when_it_is_ready() {
    let lab = Lab::up("--clusters a");
    let mut command = tailcast("agent --socket");
    command.arg(lab.agent_socket());
    let (manager, _agent) = Manager::start(&lab, command);
    manager.hears("READY=1");
    assert!(lab.agent_socket().exists());
    manager.hears("WATCHDOG=1");
}

#[test]
fn the_watchdog_starves_while_one_loop_hangs() {
    if !is_privileged() {
        return;
    }
    let lab = Lab::up("--clusters a --loops 2");
    let (manager, mut node) = managed_node(&lab);
    manager.hears("WATCHDOG=1");
    let mut hang = Process::start(
        Command::new(in_tree("scripts/lib/hang-thread")).args([&node.id().to_string(), "loop-1"]),
    );
    // A full socket would block the node.
    let drained = |holds: bool| (manager.drain(), holds).1;
    wait_for("the loop to hang", || drained(hang.errors().contains("hung")));
    let starved = node.errors().matches("not fed").count();
    wait_for("the node to notice", || drained(node.errors().matches("not fed").count() > starved));
    manager.drain();
    assert_eq!(http("GET", &lab.node("a").server, "/healthz").0, 503);
    node.wait_for_log("not fed", starved + 5);
    assert!(!manager.drain());
    hang.signal(Signal::KILL);
    hang.status();
    manager.hears("WATCHDOG=1");
}

#[test]
fn a_reload_takes_up_rates_and_names_what_needs_a_restart() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", &lines(1, 2 << 20));
    lab.restart("a");
    let (node, original) = (lab.node("a"), fs::read(&node.config).unwrap());
    node.configure("disk.read_rate = \"1MiB\"");
    node.configure("cache.replicas = 2");
    node.signal(Signal::HUP);
    node.await_problem("changed in `cache.replicas`; restart");
    node.ok("consume s --no-follow");
    assert!(node.counter("disk_reads_throttled") > 0);

    node.configure("port.mtu = 1");
    node.run_on("serve --check --config", &node.config).fails(1, "port.mtu");
    node.signal(Signal::HUP);
    node.await_problem("not reloaded");
    fs::write(&node.config, original).unwrap();
    node.signal(Signal::HUP);
    wait_for("the problem to end", || node.json("status")["problems"] == serde_json::json!([]));
}

#[test]
fn the_journal_gets_priorities_and_no_times() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("node.toml"), "listen = \"127.0.0.1:0\"\ndata = \"data\"").unwrap();
    let script = "JOURNAL_STREAM=$(stat -Lc %d:%i /dev/stderr) exec \"$0\" serve --config node.toml";
    let start =
        || Process::start(Command::new("sh").args(["-c", script, BINARY]).current_dir(directory.path()));
    let mut node = start();
    node.wait_for_log("is ready", 1);
    assert!(node.errors().starts_with("<6>node "), "{}", node.errors());
    start().fails(1, "<3>tailcast: the data directory");
}
