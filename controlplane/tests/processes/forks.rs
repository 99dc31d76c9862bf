//! Producers, consumers, tables and shippers while a stream changes its source, loses records, or is damaged.

use crate::harness::*;
use std::{
    fs,
    io::Write,
    ops::Range,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};
use tailcast_client::{ConsumerOptions, ErrorKind, blocking::Table};

const LOST: &str = "records 100 to 199 of shard 0 of stream s";

/// As long as the lines of `numbered`, so that the offsets of two histories agree.
fn others(range: Range<usize>) -> Vec<u8> {
    numbered(range).to_ascii_uppercase()
}

fn copy_directory(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    Process::start(Command::new("cp").arg("-a").args([from, to])).succeeds();
}

fn await_acks(producer: &mut Process, acks: usize) {
    producer.wait_until("acknowledgements", |producer| count(&producer.output()) >= acks);
}

#[test]
fn producers_and_consumers_go_on_through_handovers() {
    let lab = Lab::up("--clusters a,b --nodes 2,1");
    let a = lab.node("a");
    a.ok("stream create s --to b");
    let traffic = Traffic::start(&a, &a, ConsumerOptions::new());
    let pauses = ["b", "a"].map(|cluster| {
        let mut promotion = lab.node(cluster).run("stream promote s");
        let (mut seen, mut seen_at, mut longest, mut target) = (0, Instant::now(), Duration::ZERO, None);
        traffic.wait_until("the new source to acknowledge", || {
            if std::mem::replace(&mut seen, traffic.acknowledged()) != seen {
                longest = longest.max(std::mem::replace(&mut seen_at, Instant::now()).elapsed());
            }
            promotion.has_ended() && seen > *target.get_or_insert(seen + 20)
        });
        promotion.succeeds();
        traffic.flows();
        longest
    });
    println!("the producer paused for {pauses:?}");
    // One may have met a busy machine.
    assert!(pauses.iter().any(|pause| *pause < Duration::from_secs(2)));
    let records = traffic.finish();
    replay(&client(&lab.node("b")), records);
}

#[test]
fn a_forced_promotion_is_named_to_all_who_had_the_lost_records_and_to_no_one_else() {
    let lab = Lab::up("--clusters a,b,c");
    let [a, b, c] = ["a", "b", "c"].map(|cluster| lab.node(cluster));
    let checkpoint = lab.path("checkpoint");
    a.ok("stream create s --to b,c");
    let mut producer = a.run("produce s --print-acks --retry-for 2m");
    let mut moving = a.run("consume s --failover-after 3s");
    let mut rewinding = a.run("consume s --failover-after 3s --via net --rewind --count 350");
    let mut unharmed = [&b, &c].map(|node| node.run("consume s --no-failover --via net --count 250"));
    await_acks(producer.feed(&numbered(0..100)), 100);
    lab.assert_same_files();
    lab.does("cut a b");
    lab.does("cut a c");
    await_acks(producer.feed(&numbered(100..200)), 200);
    a.run_on("consume s --no-follow --checkpoint", &checkpoint).succeeds();
    [&mut moving, &mut rewinding]
        .into_iter()
        .for_each(|consumer| consumer.wait_for_output(numbered(0..200).len()));
    // Cluster c keeps its cache through the promotion, and only grows past this consumer's place.
    fs::copy(&checkpoint, lab.path("ahead")).unwrap();
    let mut ahead = c.run_on("consume s --no-failover -v --checkpoint", &lab.path("ahead"));
    ahead.wait_for_log("reading stream s", 1);

    lab.kill_cluster("a");
    b.ok("stream promote s --force");
    let acks = String::from_utf8(producer.feed(&others(100..250)).succeeds()).unwrap();
    assert!(acks.lines().eq((0..200).chain(100..250).map(|sequence| format!("0 {sequence}"))), "{acks}");
    assert_eq!(producer.errors().matches(&format!("{LOST} were acknowledged and are lost")).count(), 1);

    let stream = [numbered(0..100), others(100..250)].concat();
    unharmed
        .iter_mut()
        .for_each(|consumer| assert_same(&consumer.succeeds(), &stream, "a consumer of a copy"));
    ahead.fails(1, LOST);
    moving.fails(1, LOST);
    assert_eq!([ahead.output(), moving.output()], [Vec::new(), numbered(0..200)]);
    assert_same(&rewinding.succeeds(), &[numbered(0..200), others(100..250)].concat(), "one that rewinds");
    assert!(rewinding.errors().contains(LOST));

    let mut resumed = b.run_on("consume s --no-follow --checkpoint", &checkpoint);
    resumed.fails(1, LOST);
    let remedy = resumed.errors().split('`').nth(1).unwrap().to_owned();
    assert_same(&b.ok(&format!("consume s --no-follow {remedy}")), &others(100..250), &remedy);
    let rewound = b.run_on("consume s --no-follow --rewind --checkpoint", &checkpoint).succeeds();
    assert_same(&rewound, &others(100..250), "a checkpoint that rewinds");
    assert_eq!(b.run_on("consume s --no-follow --checkpoint", &checkpoint).succeeds(), b"");
}

#[test]
fn no_path_and_no_checkpoint_mixes_the_histories_of_a_restored_source() {
    let lab = Lab::up("--clusters a --set cache.lifetime=1h");
    let a = lab.node("a");
    lab.does("agent a");
    a.ok("stream create s");
    a.ok("stream create unfollowed");
    a.ok("stream create packed --compression zstd");
    let streams = ["unfollowed", "packed"];
    let mut producer = a.run("produce s --print-acks --retry-for 2m");
    let mut consumers =
        ["shm", "net", "agent"].map(|via| lab.run_by_agent("a", &format!("consume s --via {via}")));
    await_acks(producer.feed(&numbered(0..100)), 100);
    streams.iter().for_each(|stream| a.produce(stream, &numbered(0..100)));
    let resume =
        |arguments: &str, name: &str| a.run_on(&format!("consume {arguments} --checkpoint"), &lab.path(name));
    resume("s --no-follow", "early").succeeds();
    lab.back_up("a");

    await_acks(producer.feed(&numbered(100..200)), 200);
    streams.iter().for_each(|stream| a.produce(stream, &numbered(100..200)));
    consumers.iter_mut().for_each(|consumer| consumer.wait_for_output(numbered(0..200).len()));
    resume("s --from 150 --no-follow", "late").succeeds();
    resume("s --from end --no-follow", "unread").succeeds();
    resume("packed --count 150", "inside").succeeds();
    let by_agent = || lab.run_by_agent("a", "consume unfollowed --via agent --no-follow").succeeds();
    assert_same(&by_agent(), &numbered(0..200), "the agent");

    lab.restore("a");
    lab.start("a");
    resume("s", "late").fails(1, LOST);
    streams.iter().for_each(|stream| a.produce(stream, &others(100..400)));
    producer.feed(&others(100..400)).succeeds();
    assert_eq!(producer.errors().matches(LOST).count(), 1, "{}", producer.errors());

    for consumer in &mut consumers {
        consumer.fails(1, "--shard 0 --from 100");
        assert_same(&consumer.output(), &numbered(0..200), "a running consumer");
    }
    assert_same(&by_agent(), &[numbered(0..100), others(100..400)].concat(), "the agent");
    resume("s", "late").fails(1, LOST);
    resume("packed", "inside").fails(1, "records 100 to 149 of shard 0");

    // An earlier release reads the same line, and writes it without the histories.
    let saved = fs::read_to_string(lab.path("early")).unwrap();
    assert!(saved.starts_with(r#"{"format":1,"#));
    fs::write(lab.path("released"), format!("{}}}", saved.split_once(r#","histories""#).unwrap().0)).unwrap();
    for checkpoint in ["early", "released", "unread"] {
        assert_same(&resume("s --no-follow", checkpoint).succeeds(), &others(100..400), checkpoint);
    }
    fs::write(lab.path("edited"), saved.replace(r#""end":"#, r#""end":1"#)).unwrap();
    resume("s", "edited").fails(1, "is damaged");
}

#[test]
fn a_snapshot_of_lost_records_is_not_used_and_a_table_that_had_them_is_loaded_anew() {
    let lab = Lab::up("--clusters a,b");
    let (a, b) = (lab.node("a"), lab.node("b"));
    let set =
        |node: &Node, lines: &str| node.run("produce s --key-separator =").feed(lines.as_bytes()).succeeds();
    let keys = |table: &Table| {
        table.check().unwrap();
        let mut keys: Vec<String> =
            table.entries().iter().map(|(key, _)| key.escape_ascii().to_string()).collect();
        keys.sort();
        keys.join(" ")
    };
    let positions = || -> Vec<u64> {
        client(&b).snapshots("s").unwrap().iter().map(|snapshot| snapshot.position).collect()
    };
    a.ok("stream create s --to b");
    set(&a, "kept=1\n");
    a.ok("snapshot create s");
    lab.assert_same_files();
    let options = ConsumerOptions::new().failover_after(Some(Duration::from_secs(3)));
    let running = client(&a).table("s", options.clone()).unwrap();

    // Cluster b gets the second snapshot, and not the record before it.
    lab.kill_cluster("b");
    set(&a, "lost=1\n");
    a.ok("snapshot create s");
    wait_for("the table", || keys(&running) == "kept lost");
    lab.kill_cluster("a");
    let streams = fs::read_dir(a.data.join("streams")).unwrap().map(|entry| entry.unwrap().file_name());
    for companion in streams.filter(|name| name.to_string_lossy().contains("@snapshots")) {
        copy_directory(&a.data.join("streams").join(&companion), &b.data.join("streams").join(&companion));
    }
    lab.start("b");
    b.ok("stream promote s --force");
    set(&b, "new=1\nnewer=1\n");
    assert_eq!(keys(&client(&b).table("s", options.clone()).unwrap()), "kept new newer");
    assert_eq!(positions(), [1]);
    wait_for("the table to be loaded anew", || keys(&running) == "kept new newer");
    b.ok("snapshot create s");
    assert_eq!(positions(), [1, 3]);

    // After a handover the former source publishes again, and the table has followed all along.
    lab.start("a");
    a.await_source("s", "b");
    a.await_state("s", "idle");
    a.ok("stream promote s");
    set(&a, "last=1\n");
    a.ok("snapshot create s");
    wait_for("the new snapshot", || positions() == [3, 4]);
    wait_for("the table", || keys(&running) == "kept last new newer");
}

#[test]
fn a_table_does_not_publish_records_that_were_lost() {
    let lab = Lab::up("--clusters a");
    let a = lab.node("a");
    a.ok("stream create s");
    lab.back_up("a");
    a.run("produce s --key-separator =").feed(b"lost=1\n").succeeds();
    let table = client(&a).table("s", ConsumerOptions::new().follow(false)).unwrap();
    lab.restore("a");
    lab.start("a");
    a.run("produce s --key-separator =").feed(b"new=1\n").succeeds();
    assert_eq!(table.publish(0, 1).unwrap_err().kind(), ErrorKind::Forked);
}

#[test]
fn a_shipper_follows_its_stream_and_sends_again_what_was_lost() {
    let lab = Lab::up("--clusters a,b");
    let (a, b, logs, mirror) = (lab.node("a"), lab.node("b"), lab.path("logs"), lab.path("mirror"));
    fs::create_dir(&logs).unwrap();
    let mut log = fs::File::create(logs.join("app.log")).unwrap();
    let is_mirrored = |lines| fs::read(mirror.join("app.log")).is_ok_and(|bytes| bytes == numbered(0..lines));
    a.ok("stream create s --to b");
    let _shipper = a.run_on("ship s", &logs);
    let _mirror = b.run_on("tail s --failover-after 3s --into", &mirror);
    let mut tail = a.run("tail s app.log --no-failover");
    log.write_all(&numbered(0..50)).unwrap();
    wait_for("the mirror", || is_mirrored(50));

    b.ok("stream promote s");
    log.write_all(&numbered(50..100)).unwrap();
    tail.wait_for_output(numbered(0..100).len());
    lab.does("cut a b");
    log.write_all(&numbered(100..200)).unwrap();
    wait_for("the mirror", || is_mirrored(200));

    // The file does not grow, so the shipper has to notice by itself.
    lab.kill_cluster("b");
    a.ok("stream promote s --force");
    tail.wait_for_output(numbered(0..200).len());
    log.write_all(&numbered(200..250)).unwrap();
    tail.wait_for_output(numbered(0..250).len());
    assert_same(&tail.output(), &numbered(0..250), "the tail");
    wait_for("the mirror that had read lost records", || is_mirrored(250));
}

#[test]
fn a_producer_says_why_it_waits_for_copies() {
    let lab = Lab::up("--clusters a,b");
    let a = lab.node("a");
    a.ok("stream create s --to b --min-copies 2");
    let mut patient = a.run("produce s --print-acks --retry-for 2m");
    await_acks(patient.feed(b"one\n"), 1);
    lab.does("cut a b");
    patient.feed(b"two\n").wait_for_log("retrying: too few clusters", 1);
    a.run("produce s --retry-for 0s").feed(b"refused\n").fails(1, "too few clusters");
    lab.does("heal");
    assert_eq!(patient.succeeds(), b"0 0\n0 1\n");
    a.run("stream update s --to= --dry-run").fails(1, "each record would need 2 copies");
}

#[test]
fn a_consumer_gets_past_damage_for_as_long_as_some_cluster_has_the_bytes() {
    let (lab, input) = (Lab::up("--clusters a,b --set cache.lifetime=300ms"), numbered(0..3000));
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b --roll-bytes 64KiB");
    a.produce("s", &input);
    lab.assert_same_files();
    let whole: Vec<_> = a.files().into_iter().collect();
    let flip = |node: &Node, file: usize| {
        let (path, mut bytes) = whole[file].clone();
        bytes[20_000] ^= 4;
        fs::write(node.data.join(path), bytes).unwrap();
    };
    // A node keeps what it has lately read from its files.
    let forget_reads = || {
        lab.restart("b");
        b.await_state("s", "idle");
        wait_for("the chunks to expire", || {
            [&a, &b].iter().all(|node| node.json("status")["cached_chunks"] == 0)
        });
    };

    for from in [0, 1200] {
        forget_reads();
        match from {
            0 => flip(&b, 0),
            _ => fs::write(b.data.join(&whole[2].0), &whole[2].1[..30_000]).unwrap(),
        }
        let mut consumer = b.run(&format!("consume s --no-follow --from {from} --failover-after 1h"));
        assert_same(&consumer.succeeds(), &numbered(from..3000), "a consumer that may move");
        assert!(consumer.errors().contains("reading them from another cluster"), "{}", consumer.errors());
    }
    lab.assert_same_files();

    // Without cluster a no repair can come.
    forget_reads();
    lab.kill_cluster("a");
    flip(&b, 3);
    b.run("consume s --no-follow --no-failover --retry-for 300ms").fails(1, "tailcast repair");

    let mut staying = b.run("consume s --no-follow --no-failover");
    staying.wait_for_log("waiting for the node to repair them", 1);
    lab.start("a");
    assert_same(&staying.succeeds(), &input, "a consumer that waits");

    for cluster in ["a", "b"] {
        lab.kill_cluster(cluster);
        flip(&lab.node(cluster), 4);
    }
    ["a", "b"].into_iter().for_each(|cluster| lab.start(cluster));
    b.await_state("s", "idle");
    let mut consumer = a.run("consume s --no-follow --retry-for 500ms");
    consumer.fails(1, "is damaged on the node's disk");
    assert!(input.starts_with(&consumer.output()));
}
