//! The command line as a user meets it.

use crate::harness::*;
use rustix::process::Signal;
use serde_json::{Value, json};
use std::{fs, os::unix::fs::PermissionsExt, process::Command, time::SystemTime};

#[test]
fn everything_works_with_no_config_and_no_root() {
    // Root is needed only for a namespace in which the default port is free.
    if !is_privileged() {
        return;
    }
    let home = tempfile::tempdir().unwrap();
    fs::set_permissions(home.path(), fs::Permissions::from_mode(0o777)).unwrap();
    // Copied by another process, so that no child of ours inherits a writable descriptor to it.
    Process::start(Command::new("cp").arg(tailcast("").get_program()).arg(home.path())).succeeds();
    let as_nobody =
        "ip link set lo up && exec setpriv --reuid 65534 --regid 65534 --clear-groups bash -ec \"$0\"";
    let session = "timeout 100 ./tailcast serve & trap 'kill $!' EXIT
        timeout 60 sh -c 'until ./tailcast status >/dev/null 2>&1; do sleep 0.05; done'
        ./tailcast stream create s
        printf 'a\\n\\nb' | ./tailcast produce s
        for via in shm net; do ./tailcast consume s --no-follow --via $via; done";
    let mut shell = Command::new("unshare");
    shell.args(["--net", "sh", "-c", as_nobody, session]).current_dir(home.path());
    let mut shell = Process::start(
        shell.env("HOME", home.path()).env_remove("XDG_DATA_HOME").env_remove("TAILCAST_SERVER"),
    );
    assert_eq!(shell.succeeds(), b"a\n\nb\na\n\nb\n");
    assert!(shell.errors().contains("kernel port, ordinary memory"), "{}", shell.errors());
    assert!(home.path().join(".local/share/tailcast/node.json").exists());
}

#[test]
fn files_are_written_by_threads_where_io_uring_is_off() {
    let (lab, input) = (Lab::up("--clusters a"), lines(1, 1 << 20));
    let node = lab.node("a");
    node.configure("disk.io = \"threads\"");
    lab.restart("a");
    node.ok("stream create s --roll-bytes 64KiB");
    node.produce("s", &input);
    lab.restart("a");
    lab.assert_everywhere("s", &input);
    assert_eq!(node.json("status")["disk"], "threads");
}

#[test]
fn a_lone_record_is_acknowledged_and_delivered_while_the_input_stays_open() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    let (mut producer, mut consumer) = (node.run("produce s --print-acks"), node.run("consume s"));
    for sent in 1..=3 {
        producer.feed(b"one\n").wait_for_output(4 * sent);
        consumer.wait_for_output(4 * sent);
    }
    consumer.signal(Signal::INT);
    assert_eq!(consumer.succeeds(), b"one\none\none\n");
    assert_eq!(producer.succeeds(), b"0 0\n0 1\n0 2\n");
}

#[test]
fn a_burst_shares_its_commits() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", &b"record\n".repeat(50_000));
    assert!(node.counter("commits") < 5_000);
}

#[test]
fn consume_begins_where_it_is_told() {
    let lab = Lab::up("--clusters a,b");
    let (source, copy) = (lab.node("a"), lab.node("b"));
    let numbers = |range: std::ops::Range<u32>| {
        range.map(|number| format!("{number}\n")).collect::<String>().into_bytes()
    };
    source.ok("stream create s --to b --roll-bytes 1KiB");
    source.produce("s", &numbers(0..100));
    let between = humantime::format_rfc3339_nanos(SystemTime::now());
    source.produce("s", &numbers(100..200));
    let mut future = copy.run("consume s --from 201 --count 1");
    assert_eq!(copy.ok("consume s --from 199 --count 1"), b"199\n");
    for (from, first) in [
        ("start", 0),
        ("0", 0),
        ("77", 77),
        ("200", 200),
        ("end", 200),
        (&between.to_string(), 100),
        ("1h", 0),
    ] {
        assert_eq!(
            copy.ok(&format!("consume s --no-follow --from {from}")),
            numbers(first..200),
            "from {from}"
        );
    }
    source.produce("s", &numbers(200..203));
    assert_eq!(future.succeeds(), b"201\n");
}

#[test]
fn json_lines_carry_text_as_it_is_and_other_bytes_as_base64() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", b"\xef\xbb\xbf\"q\"\r\n\xfc\0\n");
    let output = node.ok("consume s --no-follow --format json --shard 0");
    let mut lines: Vec<Value> =
        serde_json::Deserializer::from_slice(&output).into_iter().map(Result::unwrap).collect();
    for line in &mut lines {
        let time = humantime::parse_rfc3339(line["time"].take().as_str().unwrap()).unwrap();
        assert!(time.elapsed().unwrap() < TEST_TIMEOUT);
    }
    assert_eq!(
        lines[0],
        json!({"shard": 0, "sequence": 0, "time": null, "key": null, "value": "\u{feff}\"q\"\r"})
    );
    assert_eq!(
        lines[1],
        json!({"shard": 0, "sequence": 1, "time": null, "key": null, "value": "/AA=", "encoding": "base64"})
    );
}

#[test]
fn streams_are_listed_changed_and_deleted_across_restarts() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    let free = node.json("status")["cache_free_bytes"].clone();
    node.ok("stream create s");
    node.ok("stream update s --roll-bytes 1");
    node.produce("s", b"a\nb\nc\n");
    node.signal(Signal::TERM);
    lab.start("a");
    let shown = node.json("stream show s");
    assert_eq!(
        [&shown["roll_bytes"], &shown["shard_status"][0]["files"], &shown["shard_status"][0]["records"]],
        [1, 3, 3]
    );
    assert!(String::from_utf8(node.ok("stream list")).unwrap().lines().nth(1).unwrap().starts_with("s  "));

    let mut consumers = ["shm", "net"].map(|via| node.run(&format!("consume s --via {via}")));
    consumers.iter_mut().for_each(|consumer| consumer.wait_for_output(6));
    node.ok("stream delete s");
    consumers.iter_mut().for_each(|consumer| consumer.fails(1, "was deleted"));
    assert_eq!(node.json("status")["cache_free_bytes"], free);
    lab.restart("a");
    assert_eq!((node.json("stream list"), node.files().len()), (json!([]), 0));
}

#[test]
fn a_stream_can_have_the_most_shards() {
    let lab = Lab::up("--clusters a,b");
    lab.node("a").ok("stream create s --shards 1024 --to b");
    lab.node("a").produce("s", &b"x\n".repeat(2048));
    lab.assert_everywhere("s", &b"x\n".repeat(2048));
    assert_eq!(lab.node("b").files().len(), 1024);
}

#[test]
fn a_dead_upstream_shows_in_status_and_a_producer_gives_up_when_told() {
    let lab = Lab::up("--clusters a,b");
    lab.node("a").ok("stream create s --to b");
    let mut producer = lab.node("a").run("produce s --print-acks --retry-for 1s");
    producer.feed(b"stored\n").wait_for_output(4);
    lab.node("b").ok("consume s --count 1");
    lab.node("a").signal(Signal::TERM);
    wait_for("the copy's problem", || lab.node("b").json("stream show s")["problem"].is_string());
    producer.feed(b"lost\n").fails(1, "the lines before line 2 are stored");
    lab.start("a");
    wait_for("health", || lab.node("b").json("status")["problems"] == json!([]));
}
