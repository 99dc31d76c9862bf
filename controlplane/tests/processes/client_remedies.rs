//! The advice of an error can be followed with the command that gave it, and cures it.

use crate::harness::*;
use std::{fs, process::Command};

/// What a failed command said between two texts.
#[track_caller]
fn advice(mut process: Process, before: &str, after: &str) -> String {
    process.fails(1, before);
    process.errors().split_once(before).unwrap().1.split_once(after).unwrap().0.into()
}

#[test]
fn a_reader_that_retention_has_passed_is_offered_only_what_works_for_it() {
    let lab = Lab::up("--clusters a");
    let (node, checkpoint, logs, mirror) =
        (lab.node("a"), lab.path("checkpoint"), lab.path("logs"), lab.path("mirror"));
    let oldest =
        |stream| node.json(&format!("stream show {stream}"))["shard_status"][0]["oldest"].as_u64().unwrap();
    node.ok("stream create s --roll-bytes 16KiB");
    node.ok("stream create logs --roll-bytes 1");
    node.produce("s", &numbered(0..1000));
    node.run_on("consume s --count 1 --checkpoint", &checkpoint).succeeds();
    fs::create_dir(&logs).unwrap();
    for name in ["first", "second", "third"] {
        fs::write(logs.join(name), lines(1, 20_000)).unwrap();
        node.run_on("ship logs --no-follow", &logs).succeeds();
        if name == "first" {
            node.run_on("tail logs --no-follow --into", &mirror).succeeds();
        }
    }
    for stream in ["s", "logs"] {
        node.ok(&format!("stream update {stream} --retain-bytes 16KiB"));
    }
    wait_for("retention", || oldest("s") > 600 && oldest("logs") >= 4);
    node.ok("stream update s --retain-bytes none");

    // A trim that was under way may pass the first start that is advised.
    let mut from = "0".to_owned();
    let records = loop {
        let mut consumer = node.run(&format!("consume s --no-follow --from {from}"));
        if consumer.status() == Some(0) {
            break consumer.output();
        }
        let advised = advice(consumer, "start from ", " or");
        assert_ne!(std::mem::replace(&mut from, advised), from);
    };
    assert_same(&records, &numbered(from.parse().unwrap()..1000), "the rest");

    let resume =
        |flags: &str| node.run_on(&format!("consume s --no-follow {flags} --checkpoint"), &checkpoint);
    let flag = advice(resume(""), "to go on without them, skip gaps (", ")");
    assert!(resume(&flag).succeeds().ends_with(&numbered(900..1000)));

    let sync = |flags: &str| node.run_on(&format!("tail logs --no-follow {flags} --into"), &mirror);
    let flag = advice(sync(""), "without the files that need them, use ", "\n");
    sync(&flag).fails(1, "1 files are missing");
    assert_eq!(["first", "second", "third"].map(|name| mirror.join(name).exists()), [true, false, true]);
}

#[test]
fn the_commands_and_names_in_an_error_can_be_used_as_they_are() {
    let lab = Lab::up("--clusters a");
    let (node, logs) = (lab.node("a"), lab.path("logs"));
    node.ok(&advice(node.run("produce s"), "or run `tailcast ", "`"));

    for (mark, unit) in [("\u{feff}", u16::to_le_bytes as fn(u16) -> [u8; 2]), ("", u16::to_be_bytes)] {
        let text: Vec<u8> = format!("{mark}first\n").encode_utf16().flat_map(unit).collect();
        let mut producer = node.run("produce s");
        producer.feed(&text);
        let flags = advice(producer, "`iconv ", "`");
        node.produce(
            "s",
            &Process::start(Command::new("iconv").args(flags.split(' '))).feed(&text).succeeds(),
        );
    }
    let consume = advice(node.run("tail s log"), "use `tailcast ", "`");
    assert_eq!(node.ok(&format!("{consume} --no-follow")), b"first\nfirst\n");
    node.hide_memory();
    let via = advice(node.run("consume s --via shm"), "read by the network (", ")");
    assert_eq!(node.ok(&format!("consume s --count 1 {via}")), b"first\n");
    let name = advice(node.run_on("dump --stream t", &node.data), "those that it has: ", "\n");
    assert_eq!(node.run_on(&format!("dump --stream {name}"), &node.data).succeeds(), b"first\nfirst\n");

    node.ok("stream create logs");
    fs::create_dir(&logs).unwrap();
    fs::write(logs.join("log"), "line\n").unwrap();
    node.run_on("ship logs", &logs.join("log")).fails(1, "name the directory that it is in");
    node.run_on("ship logs --no-follow", &logs).succeeds();
    fs::rename(logs.join("log"), logs.join("log.1")).unwrap();
    node.run_on("ship logs --no-follow", &logs).succeeds();
    let listed = node.json(&advice(node.run("tail logs app --no-follow"), "see `tailcast ", "`"));
    let rotated = node.run(&format!("tail logs {} --no-follow", listed[0]["path"].as_str().unwrap()));
    let name = advice(rotated, "was written as \"", "\"");
    assert_eq!(node.ok(&format!("tail logs {name} --no-follow")), b"line\n");
    node.run("tail logs /var/log/log").wait_for_log("did you mean \"log\"?", 1);
}

#[test]
fn a_consumer_is_told_where_to_go_on_after_a_damaged_batch() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --compression lz4");
    node.produce("s", &numbered(0..2000));
    let (path, batches) = node.files().pop_last().unwrap();
    node.produce("s", &numbered(2000..2001));
    lab.kill("a");
    let mut bytes = fs::read(node.data.join(&path)).unwrap();
    bytes[batches.len() - 1] ^= 1;
    fs::write(node.data.join(&path), bytes).unwrap();
    lab.start("a");
    let next = advice(node.run("consume s --no-follow"), "start this shard from ", " ");
    assert_eq!(node.ok(&format!("consume s --no-follow --from {next}")), numbered(2000..2001));
}
