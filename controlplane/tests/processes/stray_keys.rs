//! Keys in other shards than `shard_of` gives them, as Kafka's clients write them.

use crate::harness::*;
use serde_json::Value;
use std::collections::BTreeMap;
use tailcast_client::{ConsumerOptions, NewRecord, blocking::Table, shard_of};

/// Each key's shard and value.
type Model = BTreeMap<Vec<u8>, (u32, Vec<u8>)>;

/// Writes keys to one shard, later than all that was written before.
fn write(node: &Node, model: &mut Model, shard: u32, changes: impl Iterator<Item = (usize, Option<String>)>) {
    let producer = client(node).producer("s").unwrap();
    for (key, value) in changes {
        let key = format!("key {key}").into_bytes();
        let record = value.as_ref().map_or_else(NewRecord::without_value, |it| NewRecord::new(it.as_bytes()));
        producer.send_record(&record.key(&key).shard(shard)).unwrap();
        match value {
            Some(value) => model.insert(key, (shard, value.into())),
            None => model.remove(&key),
        };
    }
    producer.close().unwrap();
}

fn open(node: &Node) -> Table {
    client(node).table("s", ConsumerOptions::new().failover_after(None)).unwrap()
}

fn agrees(table: &Table, model: &Model) -> bool {
    table.check().unwrap();
    let entries = table.entries();
    let is_right = |(key, (shard, value)): (&Vec<u8>, &(u32, Vec<u8>))| {
        table.get(key).as_deref() == Some(value) && table.shard_with(key) == Some(*shard)
    };
    [table.len(), entries.len()] == [model.len(); 2]
        && entries
            .iter()
            .all(|(key, value)| model.get(&**key).is_some_and(|(_, expected)| **expected == **value))
        && model.iter().all(is_right)
}

#[test]
fn tables_and_snapshots_give_the_newest_record_of_a_key_in_any_shard() {
    let (lab, mut model) = (Lab::up("--clusters a,b"), Model::new());
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b --shards 3 --roll-bytes 1KiB");
    let early = open(&b);
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..9 {
        let shard = [0, 2, 1, 1, 0, 2, 0, 1, 2][round];
        let change = |_| (rng.usize(..400), (rng.u8(..3) > 0).then(|| format!("of round {round}")));
        write(&a, &mut model, shard, (0..200).map(change));
        wait_for("the early table", || agrees(&early, &model));
        match round % 3 {
            0 => drop(a.ok("snapshot create s --keep 1")),
            1 => drop(open(&a).publish(shard, 1).unwrap()),
            _ => {}
        }
        assert!(agrees(&open(&a), &model), "round {round}");
    }
    wait_for("old records to be trimmed", || a.oldest() > 0);
    wait_for("a late table in the copy", || agrees(&open(&b), &model));
    let line = |line: &str| {
        let line: Value = serde_json::from_str(line).unwrap();
        let bytes = |field: &str| line[field].as_str().unwrap().as_bytes().to_vec();
        (bytes("key"), (line["shard"].as_u64().unwrap() as u32, bytes("value")))
    };
    assert!(String::from_utf8(a.ok("table s")).unwrap().lines().map(line).eq(model));
}

#[test]
fn snapshots_keep_the_deletions_that_hide_a_value_and_let_the_others_go() {
    let (lab, mut model) = (Lab::up("--clusters a"), Model::new());
    let node = lab.node("a");
    node.ok("stream create s --shards 2 --roll-bytes 1KiB");
    let set = |key| (key, Some("value".to_owned()));
    write(&node, &mut model, 1, (0..10).map(set));
    write(&node, &mut model, 0, (0..5000).map(|key| (key, None)));
    (0..2).for_each(|shard| write(&node, &mut model, shard, [set(9000 + shard as usize)].into_iter()));
    for _ in 0..2 {
        node.ok("snapshot create s --keep 1");
        assert!(agrees(&open(&node), &model) && model.len() == 2);
    }
    let is_snapshot = |(path, _): &(std::path::PathBuf, _)| path.to_string_lossy().contains("@snapshots");
    assert!(
        node.files().into_iter().filter(is_snapshot).map(|(_, bytes)| bytes.len()).sum::<usize>() < 10_000
    );
}

#[test]
fn entries_that_a_user_publishes_keep_their_records_times_and_the_shards_deletions() {
    let (lab, mut model) = (Lab::up("--clusters a"), Model::new());
    let node = lab.node("a");
    node.ok("stream create s --shards 2");
    let keys: Vec<usize> =
        (0..).filter(|key| shard_of(format!("key {key}").as_bytes(), 2) == 1).take(3).collect();
    let line = |key: usize| format!("{{\"key\":\"key {key}\",\"value\":\"in 0\"}}\n");
    node.run("snapshot publish s --at 0")
        .feed(line(keys[0]).as_bytes())
        .fails(1, "belongs to shard 1, not 0");

    let in_shard = |shard: u32, key: usize| (keys[key], Some(format!("in {shard}")));
    write(&node, &mut model, 0, [in_shard(0, 0)].into_iter());
    write(&node, &mut model, 1, (0..3).map(|key| in_shard(1, key)));
    write(&node, &mut model, 0, [in_shard(0, 1), (keys[2], None)].into_iter());
    node.run("snapshot publish s --at 3").feed((line(keys[0]) + &line(keys[1])).as_bytes()).succeeds();
    assert!(agrees(&open(&node), &model));
}

#[test]
fn produce_sends_a_key_to_the_shard_that_its_line_names_only_if_asked() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --shards 2");
    let home = shard_of(b"k", 2);
    let send = |shard: u32, flags: &str| {
        let mut producer = node.run(&format!("produce s --format json --print-acks {flags}"));
        producer.feed(format!(r#"{{"shard":{shard},"key":"k","value":"v"}}"#).as_bytes());
        producer
    };
    let mut moved = send(1 - home, "");
    assert_eq!(moved.succeeds(), format!("{home} 0\n").as_bytes());
    assert!(moved.errors().contains("use --keep-shards"));
    assert_eq!(send(1 - home, "--keep-shards").succeeds(), format!("{} 0\n", 1 - home).as_bytes());
    send(2, "--keep-shards").fails(1, "names shard 2, but the stream has only 2");
}
