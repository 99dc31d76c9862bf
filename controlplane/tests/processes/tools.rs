//! `verify` and `dump`, and the manners of the command line.

use crate::harness::*;
use serde_json::Value;
use std::{fs, process::Command};
use tailcast_proto::{
    Offset,
    frame::{self, Body, Header},
};

fn offline(arguments: &str, node: &Node) -> Process {
    Process::start(tailcast(arguments).arg(&node.data))
}

#[test]
fn verify_and_dump_read_files_with_no_node_and_find_what_is_wrong() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --roll-bytes 64KiB");
    node.ok("stream create t --shards 2");
    node.produce("s", &numbered(0..2000));
    node.run("produce t --key-separator =").feed(b"k=v\n").succeeds();
    node.ok("snapshot create t");
    let json = node.ok("consume s --no-follow --format json");
    lab.kill("a");
    let report: Value = serde_json::from_slice(&offline("verify --json --data", &node).succeeds()).unwrap();
    assert_eq!([&report[0]["records"], &report[0]["files"], &report[0]["damaged"]], [2000, 4, 0]);
    assert_same(&offline("dump --stream s --format json", &node).succeeds(), &json, "the dump");
    assert_eq!(
        [
            offline("dump --stream t", &node).succeeds().len(),
            count(&offline("dump --format json", &node).succeeds())
        ],
        [2, 2001]
    );
    offline("dump", &node).fails(1, "choose one with --stream");
    Process::start(tailcast("verify --data").arg(node.data.join("catalog"))).fails(1, "has no shard's files");

    let files: Vec<_> = node.files().into_iter().map(|(path, bytes)| (node.data.join(path), bytes)).collect();
    let one = Process::start(tailcast("dump").arg(&files[0].0)).succeeds();
    assert!(count(&one) > 400 && numbered(0..2000).starts_with(&one));
    fs::write(&files[3].0, &files[3].1[..files[3].1.len() - 3]).unwrap();
    assert!(
        String::from_utf8(offline("verify --data", &node).succeeds()).unwrap().contains("unfinished write")
    );

    let mut flipped = files[0].1.clone();
    flipped[files[0].1.windows(7).position(|window| window == b"0000100").unwrap()] ^= 1;
    fs::write(&files[0].0, flipped).unwrap();
    let mut dump = offline("dump --stream s", &node);
    dump.fails(1, "from record 100 on");
    assert_same(&dump.output(), &[numbered(0..100), numbered(101..1999)].concat(), "what is left");
    fs::remove_file(&files[2].0).unwrap();
    let mut verify = offline("verify s --data", &node);
    verify.fails(1, "some files are damaged");
    let report = String::from_utf8(verify.output()).unwrap();
    assert!(
        report.contains("from record 100 on") && report.contains("bytes are missing between"),
        "{report}"
    );
}

/// Gives one of the `numbered` records another value, under checksums that hold.
pub fn forge_record_50(lab: &Lab, cluster: &str) {
    let node = lab.node(cluster);
    lab.kill(cluster);
    let (path, mut bytes) = node.files().pop_first().unwrap();
    let at = bytes.windows(8).position(|window| window == b"0000050 ").unwrap() - 32;
    let header = Header::parse(Offset(at as u64), bytes[at..].first_chunk().unwrap()).unwrap();
    let (mut forged, value) = (Vec::new(), vec![b'?'; header.frame_bytes() - 32]);
    frame::put(&mut forged, Offset(at as u64), header.stamp, Body::value(&value));
    bytes[at..at + forged.len()].copy_from_slice(&forged);
    fs::write(node.data.join(path), bytes).unwrap();
    lab.start(cluster);
}

#[test]
fn verify_compares_a_stream_across_its_clusters() {
    let lab = Lab::up("--clusters a,b,c");
    let (a, c) = (lab.node("a"), lab.node("c"));
    a.ok("stream create s --to c --shards 2");
    for (shard, range) in [0..1000, 1000..3000].into_iter().enumerate() {
        a.run(&format!("produce s --shard {shard}")).feed(&numbered(range)).succeeds();
    }
    lab.assert_same_files();
    assert_eq!(
        c.json("verify s")[2],
        serde_json::json!({"cluster": "c", "records": 3000, "behind": 0, "problem": null})
    );

    forge_record_50(&lab, "c");
    lab.kill("b");
    let mut verify = a.run("verify s");
    verify.fails(1, "a cluster differs or cannot be read");
    let report = String::from_utf8(verify.output()).unwrap();
    assert!(report.contains("record 50 of shard 0 differs") && report.contains("cannot reach"), "{report}");
}

#[test]
fn a_closed_pipe_is_quiet_and_a_bar_is_drawn_only_on_a_terminal() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    fs::create_dir(lab.path("logs")).unwrap();
    fs::write(lab.path("logs/input"), numbered(0..30_000)).unwrap();
    let shell = |line: &str, is_terminal: bool| {
        let mut shell = Command::new(if is_terminal { "script" } else { "bash" });
        if is_terminal {
            shell.args(["-qec", line, "/dev/null"])
        } else {
            shell.args(["-o", "pipefail", "-c", line])
        };
        shell
            .current_dir(lab.directory.path())
            .env("T", tailcast("").get_program())
            .env("TAILCAST_SERVER", &node.server)
            .env("TERM", "xterm");
        let mut shell = Process::start(&mut shell);
        String::from_utf8_lossy(&shell.succeeds()).into_owned() + &shell.errors()
    };
    ["s", "f"].iter().for_each(|name| drop(node.ok(&format!("stream create {name}"))));
    for (line, bar) in [
        ("\"$T\" produce s logs/input", "MiB"),
        ("\"$T\" consume s --count 30000 >/dev/null", "of 30,000 records"),
        ("\"$T\" verify --data a1/data >/dev/null", "left"),
    ] {
        assert_eq!(shell(line, false), "");
        assert!(shell(line, true).contains(bar), "{line}");
    }
    shell("\"$T\" ship f logs --no-follow", false);
    for command in ["consume s", "dump a1/data --stream s", "tail f input"] {
        assert_eq!(shell(&format!("\"$T\" {command} | head -c 7"), false), "0000000", "{command}");
    }
    assert_eq!(shell("\"$T\" completions bash | bash -n", false), "");
    assert!(shell("\"$T\" completions zsh", false).contains("--skip-gaps"));
    assert!(shell("\"$T\" man --into man && cat man/tailcast-stream-create.1", false).contains("orders"));
    assert!(shell("\"$T\" consume --help", false).contains("Examples:\n  tailcast consume"));
}
