//! Snapshots and tables.

use crate::harness::*;
use rustix::process::Signal;
use std::{
    collections::BTreeMap,
    io::{Read, Write},
    net::{Shutdown, TcpStream},
};
use tailcast_client::{ConsumerOptions, ErrorKind, blocking::Table};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// Sets and deletes keys, in the stream and in the model.
fn churn(node: &Node, model: &mut Model, seed: u64) {
    let (producer, mut rng) = (client(node).producer("s").unwrap(), fastrand::Rng::with_seed(seed));
    for _ in 0..6000 {
        let (key, value) =
            (format!("key {}", rng.usize(..3000)).into_bytes(), vec![rng.u8(..); rng.usize(..200)]);
        match rng.usize(..4) {
            0 => drop((producer.delete(&key).unwrap(), model.remove(&key))),
            _ => drop((producer.send_keyed(&key, &value).unwrap(), model.insert(key, value))),
        }
    }
    producer.close().unwrap();
}

fn content(table: &Table) -> Model {
    table.check().unwrap();
    table.entries().into_iter().map(|(key, value)| (key.to_vec(), value.to_vec())).collect()
}

fn open(node: &Node) -> Table {
    client(node).table("s", ConsumerOptions::new().failover_after(None)).unwrap()
}

#[test]
fn a_late_table_equals_one_that_ran_from_the_start() {
    let (lab, mut model) = (Lab::up("--clusters a,b,c"), Model::new());
    let (a, c) = (lab.node("a"), lab.node("c"));
    a.ok("stream create s --to b --shards 3 --roll-bytes 16KiB");
    let early = open(&lab.node("b"));
    for round in 0..4 {
        churn(&a, &mut model, round);
        wait_for("the early table", || content(&early) == model);
        a.ok("snapshot create s");
    }
    churn(&a, &mut model, 4);
    let kept = a.json("snapshot list s");
    assert_eq!(kept.as_array().unwrap().len(), 6);
    for node in &lab.nodes()[..2] {
        let position = kept[0]["position"].as_u64().unwrap() as usize;
        wait_for("old updates to be trimmed", || (position - 200..=position).contains(&node.oldest()));
        node.run("consume s --from 0").fails(1, "are no longer kept");
    }
    // This cluster has never had the early updates at all.
    a.ok("stream update s --to c");
    c.await_state("s", "idle");
    lab.restart("a");
    for node in lab.nodes() {
        let late = open(&node);
        assert!(content(&late) == model, "{}", node.name);
        wait_for("both tables", || late.positions() == early.positions());
        assert!(content(&early) == model && late.len() == model.len());
    }
    let (late, ack) = (
        open(&c),
        client(&a).producer("s").unwrap().send_keyed(b"new", b"value").unwrap().durable().unwrap(),
    );
    late.reach(ack.shard, ack.sequence).unwrap();
    assert_eq!(late.get(b"new").as_deref(), Some(&b"value"[..]));
    assert_eq!(
        [count(&c.ok("table s")), a.json("stream list").as_array().unwrap().len()],
        [model.len() + 1, 1]
    );

    a.ok("stream delete s");
    wait_for("the table to stop", || {
        late.check().is_err_and(|error| error.kind() == ErrorKind::UnknownStream)
    });
    wait_for("the snapshots to go too", || lab.nodes().iter().all(|node| node.files().is_empty()));
}

#[test]
fn a_snapshot_that_is_half_copied_or_given_up_is_never_visible() {
    let lab = Lab::up("--clusters a,b --mtu 1500");
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b");
    a.run("snapshot publish s --at 0").feed(b"{\"key\": \"old\", \"value\": \"1\"}\n").succeeds();
    let old = Model::from([(b"old".into(), b"1".into())]);
    wait_for("the first snapshot", || content(&open(&b)) == old);

    let new: Model = (0..4000u32).map(|key| (key.to_le_bytes().into(), vec![key as u8; 1000])).collect();
    let too_large = new.clone().into_iter().chain([(vec![0; 70_000], Vec::new())]);
    assert!(client(&a).publish_snapshot("s", 0, 0, too_large, 2).is_err());
    a.run("snapshot publish s --at 1").fails(1, "can stand before record 0 to 0, not 1");
    b.run("snapshot create s").fails(1, "cluster a");
    wait_for("what was given up to be copied", || a.stored_bytes() > 3_500_000 && a.files() == b.files());
    assert!(content(&open(&a)) == old && content(&open(&b)) == old);

    let before = b.stored_bytes();
    lab.does("link a b --rate 2");
    client(&a).publish_snapshot("s", 0, 0, &new, 1).unwrap();
    assert!(content(&open(&a)) == new);
    wait_for("a part of it", || b.stored_bytes() > before + 200_000);
    lab.does("cut a b");
    for _ in 0..2 {
        assert!(content(&open(&b)) == old && b.json("snapshot list s")[0]["entries"] == 1);
        lab.restart("b");
    }
    lab.does("link a b --rate 0");
    lab.does("heal");
    wait_for("all of it", || {
        let seen = content(&open(&b));
        assert!(seen == old || seen == new);
        seen == new
    });
}

#[test]
fn the_price_server_stays_current_even_after_its_updates_were_trimmed_under_it() {
    let lab = Lab::up("--clusters a --nodes 3");
    let node = lab.node("a");
    node.ok("stream create s --roll-bytes 1KiB");
    let produce = |lines: &[u8]| node.run("produce s --key-separator =").feed(lines).succeeds();
    produce(b"tea=3.20\nmilk=1.10\n");
    let mut server = Process::start(example("prices").args([&node.server, "s", "127.0.0.1:0"]));
    server.wait_until("its address", |server| server.output().ends_with(b"\n"));
    let address = String::from_utf8(server.output())
        .unwrap()
        .strip_prefix("serving 2 prices at ")
        .unwrap()
        .trim()
        .to_owned();
    let ask = || {
        let (mut socket, mut answer) = (TcpStream::connect(&address).unwrap(), String::new());
        socket.write_all(b"tea\r\nmilk\n").and_then(|()| socket.shutdown(Shutdown::Write)).unwrap();
        socket.read_to_string(&mut answer).unwrap();
        answer
    };
    assert_eq!(ask(), "3.20\n1.10\n");
    server.signal(Signal::STOP);
    node.run("produce s --format json").feed(b"{\"key\": \"milk\", \"value\": null}").succeeds();
    produce(&b"tea=3.50\n".repeat(500));
    node.ok("snapshot create s --keep 1");
    wait_for("the updates to be trimmed", || node.oldest() > 400);
    server.signal(Signal::CONT);
    wait_for("the snapshot", || ask() == "3.50\nunknown\n");
    produce(b"tea=4\n");
    wait_for("an update after it", || ask() == "4\nunknown\n");
}
