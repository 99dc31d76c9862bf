//! What the old release stored opens, whole, in the new one.

use super::*;
use serde_json::Value;
use std::{collections::BTreeMap, fs, os::unix::fs::MetadataExt};
use tailcast_proto::{
    ProducerId, Sequence, ShardId, ShardKey,
    frame::Body,
    message::{Append, Message, Run},
};
use tailcast_quic::Remote;

const STREAMS: [(&str, &str); 8] = [
    ("plain", "--roll-bytes 400KiB"),
    ("lz4", "--compression lz4"),
    ("zstd", "--compression zstd --copy-every 10ms"),
    ("keyed", "--shards 4 --cache-bytes 8MiB"),
    ("s", "--retain-bytes 200KiB --roll-bytes 32KiB --copy-gaps skip"),
    ("prices", "--retain-age 1d"),
    ("logs", "--roll-age 2h"),
    ("retried", "--roll-bytes 100"),
];
const RECORDS: usize = 10_000;

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn stored_data_opens_whole() {
    stored_data_opens("none");
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn stored_data_and_credentials_open_whole() {
    stored_data_opens("tls");
}

/// Cluster `a` is the source, on shared storage with leases. Cluster `b` is a sole node with a copy.
fn stored_data_opens(security: &str) {
    let mut lab = lab_of(&old_binary(), &format!("--clusters a,b --nodes 2,1 --security {security}"));
    write_everything(&lab);
    let before = ["a", "b"].map(|cluster| Holdings::of(&lab.node(cluster)));
    let identities = || lab.nodes().iter().map(|node| fs::read(node.data.join("node.json")).ok()).collect();
    let old_identities: Vec<_> = identities();
    lab.nodes().iter().for_each(|node| lab.kill(&node.name));

    lab.switch_to(&new_binary());
    // The copy is read while its source is down, so that it cannot fetch anew what it fails to open.
    for (name, before) in ["b1", "a1"].into_iter().zip(before.iter().rev()) {
        lab.start(name);
        let node = lab.node(name);
        node.assert_runs(&new_binary());
        before.assert_kept_by(&node);
        assert_content(&lab, &node);
    }
    lab.start("a2");
    for (node, old) in lab.nodes().iter().zip(old_identities) {
        assert_eq!(fs::read(node.data.join("node.json")).ok(), old, "the identity of {}", node.name);
    }
    assert_work_goes_on(&lab);
}

fn write_everything(lab: &Lab) {
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.set_topology(&lab.topology().replace("cost = 1", "cost = 7"));
    for (name, settings) in STREAMS {
        a.ok(&format!("stream create {name} --to b {settings}"));
    }
    a.ok("stream create deleted --to b");
    a.ok("stream delete deleted");
    ["plain", "lz4", "zstd", "s"].iter().for_each(|stream| a.produce(stream, &numbered(0..RECORDS)));
    produce_keyed(&a, "keyed", 0..RECORDS);

    // The snapshot says what the records before it do not, so a table shows whether it was loaded.
    a.run("produce prices --key-separator =").feed(b"tea=1\n").succeeds();
    let snapshot = b"{\"key\": \"milk\", \"value\": \"2\"}\n{\"key\": \"rice\", \"value\": \"3\"}\n";
    a.run("snapshot publish prices --at 1").feed(snapshot).succeeds();
    let updates = b"{\"key\": \"rice\", \"value\": null}\n{\"key\": \"salt\", \"value\": \"4\"}\n";
    a.run("produce prices --format json").feed(updates).succeeds();

    fs::create_dir(lab.path("logs")).unwrap();
    fs::write(lab.path("logs/app.log"), "old\n").unwrap();
    ship(lab);
    a.run_on("tail logs --no-follow --into", &lab.path("mirror")).succeeds();
    fs::rename(lab.path("logs/app.log"), lab.path("logs/app.log.1")).unwrap();
    fs::write(lab.path("logs/app.log"), "new\n").unwrap();
    ship(lab);

    a.run_on("consume plain --count 10 --checkpoint", &lab.path("checkpoint")).succeeds();
    append_once(&a);
    a.produce("retried", b"later\n");
    wait_for("retention", || [&a, &b].iter().all(|node| is_trimmed(node)));
    lab.assert_same_files();
    wait_for("the copy to be synced and known", || {
        let shards = |stream: &Value| stream["shard_status"].as_array().unwrap().clone();
        let streams = b.json("stream list");
        streams
            .as_array()
            .unwrap()
            .iter()
            .flat_map(shards)
            .all(|shard| shard["bytes"] == shard["durable_bytes"])
            && b.json("status")["topology_version"] == 1
    });
}

fn is_trimmed(node: &Node) -> bool {
    let shard = node.json("stream show s")["shard_status"][0].take();
    shard["records"] == RECORDS && shard["kept_bytes"].as_u64().unwrap() < 233 << 10
}

fn ship(lab: &Lab) {
    lab.node("a").run_on("ship logs --no-follow", &lab.path("logs")).succeeds();
}

/// Sends one and the same append each time, as a producer does that has had no answer. It must be record 0.
fn append_once(node: &Node) {
    let mut records = Vec::new();
    Body::value(b"once").put(&mut records);
    let append = Message::Append(Append { first: 0, acked: 0, records: records.into() }).encode();
    wait_for("an acknowledgement", || {
        let access = node.access("retried");
        let (owner, address) = access.owner(0).unwrap();
        let remote = Remote { address, certificate: owner.certificate[..].into(), cluster: None };
        let key = ShardKey { stream: access.stream.id, shard: ShardId(0) };
        let first = Message::Produce { key, producer: ProducerId(7) };
        match Wire::with(node.credential().as_deref().map(crate::security::open), remote, &first)
            .ask(append.clone())
        {
            Some(Message::Ack(runs)) => assert_eq!(runs, [Run { sequence: Sequence(0), count: 1 }]),
            _ => return false,
        }
        true
    });
}

/// What a cluster holds, as its node and its storage show it.
struct Holdings {
    /// By stream, each record with its shard, sequence, time and key.
    records: BTreeMap<&'static str, Vec<String>>,
    /// What each command printed.
    answers: Vec<(String, Value)>,
    files: BTreeMap<PathBuf, Vec<u8>>,
    /// An index that cannot be read is built again, and so gets another inode.
    indexes: Vec<(PathBuf, u64)>,
}

impl Holdings {
    fn of(node: &Node) -> Self {
        let records = STREAMS.map(|(stream, _)| (stream, records_of(node, stream))).into();
        let mut answers = Vec::new();
        for command in ["topology show", "snapshot list prices", "tail logs --list --no-failover"] {
            answers.push((command.into(), node.json(command)));
        }
        for (stream, _) in STREAMS {
            let command = format!("stream show {stream}");
            let mut definition = node.json(&command);
            // These tell of the running cluster, and the tree's changes raise the version.
            for field in ["shard_status", "health", "problem", "tree", "version", "cache_quota_bytes"] {
                definition.as_object_mut().unwrap().remove(field);
            }
            answers.push((command, definition));
        }
        node.ok("consume plain --no-failover --from 2000 --count 1");
        let files = node.files();
        let paths = files.keys().map(|log| node.storage.join(log).with_extension("idx"));
        let indexes: Vec<_> =
            paths.filter_map(|path| Some((path.clone(), fs::metadata(path).ok()?.ino()))).collect();
        assert!(!indexes.is_empty(), "{} has no index", node.name);
        Self { records, answers, files, indexes }
    }

    fn assert_kept_by(&self, node: &Node) {
        for (stream, records) in &self.records {
            assert!(records_of(node, stream) == *records, "stream {stream} has changed at {}", node.name);
        }
        for (command, answer) in &self.answers {
            crate::released::assert_contains(&node.json(command), answer, command);
        }
        let seek = node.ok("consume plain --no-failover --no-follow --from 2000");
        assert_same(&seek, &numbered(2000..RECORDS), "a seek");
        let files = node.files();
        for (path, bytes) in &self.files {
            assert!(files.get(path) == Some(bytes), "{} has changed at {}", path.display(), node.name);
        }
        for (path, inode) in &self.indexes {
            assert_eq!(fs::metadata(path).unwrap().ino(), *inode, "{} was built again", path.display());
        }
    }
}

fn records_of(node: &Node, stream: &str) -> Vec<String> {
    let output = node.ok(&format!("consume {stream} --no-follow --no-failover --format json"));
    let mut records: Vec<String> = (String::from_utf8(output).unwrap().lines())
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
        .map(|record| {
            ["shard", "sequence", "time", "key", "value"].map(|field| record[field].to_string()).join(" ")
        })
        .collect();
    assert!(!records.is_empty(), "stream {stream} is empty at {}", node.name);
    // Shards take turns in no fixed order.
    records.sort();
    records
}

/// Compares with what was put in, where [`Holdings`] compares with what the old release gave out.
fn assert_content(lab: &Lab, node: &Node) {
    let read = |stream: &str| node.ok(&format!("consume {stream} --no-follow --no-failover"));
    for stream in ["plain", "lz4", "zstd"] {
        assert_same(&read(stream), &numbered(0..RECORDS), stream);
    }
    assert_keyed(&read("keyed"), RECORDS, "keyed records");
    assert!(node.oldest() > 0);
    assert_same(&read("s"), &numbered(node.oldest()..RECORDS), "a trimmed stream");
    assert_eq!(node.ok("table prices --format raw"), b"2\n4\n");
    assert_eq!(node.ok("tail logs app.log --no-follow --no-failover"), b"old\nnew\n");
    node.run("stream show deleted").fails(1, "deleted");

    let checkpoint = lab.path(&format!("checkpoint-{}", node.name));
    fs::copy(lab.path("checkpoint"), &checkpoint).unwrap();
    let rest = node.run_on("consume plain --no-follow --no-failover --checkpoint", &checkpoint).succeeds();
    assert_same(&rest, &numbered(10..RECORDS), "a checkpoint");
    node.run_on("verify --data", &node.storage).succeeds();
}

fn assert_work_goes_on(lab: &Lab) {
    let (a, b) = (lab.node("a"), lab.node("b"));
    append_once(&a);
    assert_eq!(a.ok("consume retried --no-follow"), b"once\nlater\n");

    produce_keyed(&a, "keyed", RECORDS..2 * RECORDS);
    let copied = b.ok(&format!("consume keyed --no-failover --count {}", 2 * RECORDS));
    assert_keyed(&copied, 2 * RECORDS, "the copy");

    fs::write(lab.path("logs/app.log"), "new\nnewer\n").unwrap();
    ship(lab);
    assert_eq!(a.ok("tail logs app.log --no-follow"), b"old\nnew\nnewer\n");
    a.run_on("tail logs --no-follow --into", &lab.path("mirror")).succeeds();
    let mirrored = ["app.log.1", "app.log"].map(|name| fs::read(lab.path("mirror").join(name)).unwrap());
    assert_eq!(mirrored, [&b"old\n"[..], b"new\nnewer\n"]);

    if a.credential().is_some() {
        let mut issue =
            tailcast("certs client reader.pem --authority authority.pem --name reader --consume lz4");
        Process::start(issue.current_dir(lab.directory.path())).succeeds();
        a.run_on("consume lz4 --count 1 --credential", &lab.path("reader.pem")).succeeds();
        a.run_on("consume zstd --count 1 --credential", &lab.path("reader.pem")).fails(1, "no right");
    }
}
