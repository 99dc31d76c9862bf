//! Seeking, and checkpoints.

use crate::harness::*;
use rustix::process::Signal;
use serde_json::Value;
use std::{collections::BTreeMap, fs, time::SystemTime};

#[test]
fn a_seek_reads_little_and_its_index_is_rebuilt_when_missing_or_damaged() {
    let lab = Lab::up("--clusters a,b");
    lab.node("a").ok("stream create s --to b --roll-bytes 4MiB");
    lab.node("a").produce("s", &numbered(0..50_000));
    let between = humantime::format_rfc3339_nanos(SystemTime::now()).to_string();
    lab.node("a").produce("s", &numbered(50_000..80_000));
    lab.assert_same_files();
    for node in lab.nodes() {
        let seek_everywhere = || {
            for (from, first) in [("0", 0), ("31000", 31_000), (&between, 50_000), ("79999", 79_999)] {
                let mut consumer = node.run(&format!("consume s --from {from} --count 1 --stats"));
                assert_eq!(consumer.succeeds(), numbered(first..first + 1));
                assert!(
                    consumer.stat("shared_memory_bytes") + consumer.stat("durable_bytes") <= 512 << 10,
                    "{}",
                    consumer.stats()
                );
            }
        };
        let indexes: Vec<_> =
            node.files().into_keys().map(|file| node.data.join(file).with_extension("idx")).collect();
        wait_for("sealed files to be indexed", || indexes[..2].iter().all(|index| index.exists()));
        seek_everywhere();
        let read = || indexes.iter().map(|index| fs::read(index).unwrap()).collect::<Vec<_>>();
        let sound = read();
        let mut flipped = sound[1].clone();
        flipped[500] ^= 1;
        for damaged in
            [[None, Some(&flipped[..]), Some(&sound[2][..50])], [Some(&sound[1][..]), Some(&[][..]), None]]
        {
            for (index, bytes) in indexes.iter().zip(damaged) {
                bytes.map_or_else(|| fs::remove_file(index), |bytes| fs::write(index, bytes)).unwrap();
            }
            seek_everywhere();
            assert!(read() == sound);
        }
    }
}

#[test]
fn a_consumer_that_is_killed_at_random_and_resumed_in_any_cluster_misses_nothing() {
    const RECORDS: usize = 60_000;
    let (lab, mut rng) = (Lab::up("--clusters a,b,c"), fastrand::Rng::new());
    println!("seed {}", rng.get_seed());
    lab.node("a").ok("stream create s --to c --shards 3 --compression lz4 --roll-bytes 16KiB");
    let (checkpoint, mut next, mut repeats, mut resumed) =
        (lab.path("checkpoint"), BTreeMap::<u64, u64>::new(), 0, 0);
    let mut take = |output: Vec<u8>| {
        // A kill may cut the last line.
        let lines = output.split_inclusive(|byte| *byte == b'\n').filter(|line| line.ends_with(b"\n"));
        for (at, line) in lines.map(|line| serde_json::from_slice::<Value>(line).unwrap()).enumerate() {
            let (next, sequence) = (
                next.entry(line["shard"].as_u64().unwrap()).or_default(),
                line["sequence"].as_u64().unwrap(),
            );
            assert!(sequence <= *next, "{line} comes before record {next}");
            (repeats, resumed) =
                (repeats + u64::from(sequence < *next), resumed + u64::from(at == 0 && sequence > 0));
            *next = (*next).max(sequence + 1);
        }
    };
    for round in 0..20 {
        lab.node("a").produce("s", &numbered(round * RECORDS / 20..(round + 1) * RECORDS / 20));
        let mut consumer = lab.nodes()[rng.usize(..3)]
            .run_on("consume s --format json --max-rate 32KiB --checkpoint", &checkpoint);
        consumer.wait_for_output(rng.usize(..500_000));
        consumer.signal(Signal::KILL);
        consumer.status();
        take(consumer.output());
    }
    take(lab.node("a").run_on("consume s --format json --no-follow --checkpoint", &checkpoint).succeeds());
    assert_eq!(next.values().sum::<u64>(), RECORDS as u64);
    assert!(resumed > 0, "no run went on from a checkpoint; {repeats} records were repeated");
}

#[test]
fn a_checkpoint_or_a_start_may_lie_inside_a_compressed_batch() {
    let lab = Lab::up("--clusters a");
    let (node, checkpoint) = (lab.node("a"), lab.path("checkpoint"));
    node.ok("stream create s --compression zstd");
    node.produce("s", &numbered(0..5000));
    for (arguments, range) in
        [("--from 1234 --count 7", 1234..1241), ("--count 1", 1241..1242), ("--no-follow", 1242..5000)]
    {
        assert_same(
            &node.run_on(&format!("consume s {arguments} --checkpoint"), &checkpoint).succeeds(),
            &numbered(range),
            arguments,
        );
    }
    for damaged in ["", "{\"format\":1", "[]"] {
        fs::write(&checkpoint, damaged).unwrap();
        node.run_on("consume s --checkpoint", &checkpoint)
            .fails(1, "is damaged or is no checkpoint; restore it, or remove it");
    }
}
