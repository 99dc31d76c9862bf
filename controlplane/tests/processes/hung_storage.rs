//! Storage that stops answering.

use crate::harness::*;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use std::{fs, path::PathBuf, process::Command};

/// Until it ends, whoever opens one of the files waits, as for those that a dead client of a file server holds. Linux
/// breaks such a lease after 45 seconds.
fn hold(files: &[PathBuf]) -> Process {
    let script = r#"
        my ($F_SETLEASE, $F_WRLCK) = (1024, 1);
        $SIG{IO} = 'IGNORE';
        my @held = map { open(my $file, '<', $_) or die "$!"; $file } @ARGV;
        for my $file (@held) { select(undef, undef, undef, 0.01) until fcntl($file, $F_SETLEASE, $F_WRLCK) }
        print STDERR "holding\n";
        <STDIN>"#;
    let mut holder = Process::start(Command::new("perl").args(["-e", script]).args(files));
    holder.wait_for_log("holding", 1);
    holder
}

#[test]
fn a_file_that_cannot_be_opened_holds_up_no_other_shard_and_no_change() {
    if program("perl").is_none() {
        return;
    }
    let lab = Lab::up("--clusters a --storage directory");
    let node = lab.node("a");
    for (stream, shards) in [("s", 2), ("doomed", 1)] {
        node.ok(&format!("stream create {stream} --shards {shards}"));
        node.produce(&format!("{stream} --shard 0"), b"before\n");
    }
    let files = Vec::from_iter(node.files().into_keys().map(|path| node.storage.join(path)));
    lab.kill("a");
    let holder = hold(&files);
    lab.start("a");

    let mut waiting = node.run("produce s --shard 0 --retry-for 2m");
    waiting.feed(b"after\n");
    node.produce("s --shard 1", b"beside\n");
    node.ok("stream create t");
    node.produce("t", b"new\n");
    node.ok("stream delete doomed");
    assert_eq!(node.ok("consume s --shard 1 --no-follow"), b"beside\n");
    let [doomed, kept] = [0, 1].map(|index| files[index].parent().unwrap());
    node.await_problem(&format!(
        "streams/{}/0; check",
        kept.parent().unwrap().file_name().unwrap().display()
    ));

    drop(holder);
    waiting.succeeds();
    assert_eq!(node.ok("consume s --shard 0 --no-follow"), b"before\nafter\n");
    wait_for("health", || node.json("status")["problems"] == json!([]) && !doomed.exists());
}

/// The process that serves a node's mount of MooseFS, for as long as it is stopped.
struct PausedMount(Pid);

impl PausedMount {
    fn new(lab: &Lab, node: &Node) -> Self {
        let pid = fs::read_to_string(lab.path(&format!("moosefs/mount-{}.pid", node.name))).unwrap();
        let pid = pid.split(' ').next().unwrap().parse().unwrap();
        pause(pid);
        Self(Pid::from_raw(pid).unwrap())
    }
}

impl Drop for PausedMount {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::CONT);
    }
}

#[test]
fn a_mount_that_hangs_stalls_only_the_appends_of_its_node_and_is_named() {
    if !is_privileged() {
        return;
    }
    let lab = Lab::up("--clusters a --nodes 2 --storage moosefs");
    let [healthy, hung] = ["a1", "a2"].map(|name| lab.node(name));
    // Each append closes one file and begins another.
    healthy.ok("stream create s --shards 24 --roll-bytes 1");
    let access = healthy.access("s");
    let [of_healthy, of_hung] = [&healthy, &hung].map(|node| {
        let shard = (0..24).find(|shard| access.owner(*shard).unwrap().0.name.as_str() == node.name).unwrap();
        format!("s --shard {shard}")
    });
    healthy.produce(&of_hung, b"before\n");
    assert_eq!(hung.json("status")["disk"], "threads");

    let paused = PausedMount::new(&lab, &hung);
    let mut waiting = healthy.run(&format!("produce {of_hung} --print-acks --retry-for 2m"));
    waiting.feed(b"during\n");
    hung.await_problem("mount/a has not answered for");
    hung.await_problem("the storage has not answered a write to");
    hung.produce(&of_healthy, b"beside\n");
    healthy.ok("stream create t");
    assert_eq!(hung.ok(&format!("consume {of_healthy} --via net --count 1")), b"beside\n");
    assert_eq!(hung.ok(&format!("consume {of_hung} --via net --count 1")), b"before\n");
    assert!(waiting.output().is_empty(), "a record was acknowledged that the storage does not have");

    drop(paused);
    waiting.succeeds();
    assert_eq!(healthy.ok(&format!("consume {of_hung} --no-follow")), b"before\nduring\n");
    wait_for("health", || hung.json("status")["problems"] == json!([]));
}
