//! Random faults on real processes, after which every acknowledged record is compared with what each consumer saw.
//!
//! TAILCAST_CHAOS_SECONDS and TAILCAST_CHAOS_SEED choose how long the faults last, and which they are.

use crate::harness::*;
use rustix::process::Signal;
use std::{
    fs::OpenOptions,
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::{
        Arc, Mutex, RwLock,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};
use tailcast_client::{ConsumerOptions, Via};

const SHARDS: usize = 2;
const CLUSTERS: [&str; 3] = ["a", "b", "c"];
const LONGEST_SECONDS: u64 = 4 * 3600;

/// By shard and sequence: the number that a record was made from.
type Ledger = [Vec<u64>; SHARDS];

fn value(number: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(number);
    let longest = [20, 500, 500, 9000][rng.usize(..4)];
    let mut bytes = vec![0; rng.usize(..longest)];
    rng.fill(&mut bytes);
    [&number.to_le_bytes()[..], &bytes].concat()
}

/// About 200 records a second. Returns the shard, the sequence and the number of each.
fn produce(
    node: &Node,
    first: u64,
    is_open: Arc<()>,
    should_stop: &AtomicBool,
    acknowledged: &AtomicU64,
    turn: &RwLock<()>,
) -> Vec<(usize, u64, u64)> {
    let (producer, mut acks) = (client(node).producer("s").unwrap(), Vec::new());
    drop(is_open);
    for burst in (first..).step_by(4).take_while(|_| !should_stop.load(SeqCst)) {
        let in_burst = turn.read().unwrap();
        let receipts: Vec<_> =
            (burst..burst + 4).map(|number| (number, producer.send(&value(number)).unwrap())).collect();
        for (number, ack) in
            receipts.into_iter().map(|(number, receipt)| (number, receipt.durable().unwrap()))
        {
            acks.push((ack.shard as usize, ack.sequence, number));
            acknowledged.fetch_add(1, SeqCst);
        }
        drop(in_burst);
        thread::sleep(Duration::from_millis(20));
    }
    acks
}

/// It ends when the stream is deleted.
fn consume(node: &Node, options: ConsumerOptions) -> (Arc<Mutex<Ledger>>, thread::JoinHandle<String>) {
    let (mut consumer, seen) =
        (client(node).consumer("s", options).unwrap(), Arc::<Mutex<Ledger>>::default());
    let ledger = seen.clone();
    let reading = thread::spawn(move || {
        loop {
            let record = match consumer.next() {
                Ok(record) => record.unwrap(),
                Err(error) => return error.to_string(),
            };
            let (number, shard) = (
                u64::from_le_bytes(*record.value.first_chunk().unwrap()),
                &mut ledger.lock().unwrap()[record.shard as usize],
            );
            assert!(
                record.sequence == shard.len() as u64 && record.value == value(number),
                "record {} is wrong",
                record.sequence
            );
            shard.push(number);
        }
    });
    (seen, reading)
}

/// Flips a bit in one of the cluster's files that is not a shard's last.
fn flip_a_bit(node: &Node, rng: &mut fastrand::Rng) -> &'static str {
    let files = node.files();
    let is_sealed =
        |path: &&PathBuf| files.keys().any(|later| later > *path && later.parent() == path.parent());
    let Some(path) =
        rng.choice(Vec::from_iter(files.keys().filter(is_sealed).filter(|path| !files[*path].is_empty())))
    else {
        return "rounds with no file to damage";
    };
    let at = rng.usize(..files[path].len());
    let file = OpenOptions::new().write(true).open(node.storage.join(path));
    match file.and_then(|file| file.write_all_at(&[files[path][at] ^ 1 << rng.u8(..8)], at as u64)) {
        Ok(()) => "flipped bits",
        Err(_) => "rounds with no file to damage",
    }
}

/// A source that is killed first has no record that is not acknowledged, so none that a consumer could have seen in vain.
fn promote(lab: &Lab, cluster: &str, rng: &mut fastrand::Rng, turn: &RwLock<()>) -> &'static str {
    let node = lab.node(cluster);
    let source = node.json("stream show s")["source"].as_str().unwrap().to_owned();
    let promote = |flags| {
        wait_for("a promotion", || node.run(&format!("stream promote s {flags}")).status() == Some(0))
    };
    let done = match rng.usize(..3) {
        0 if source != cluster => {
            let between_bursts = turn.write().unwrap();
            lab.kill_cluster(&source);
            drop(between_bursts);
            promote("--force");
            lab.start_cluster(&source);
            "promotions without the source"
        }
        1 => {
            promote("--force");
            "forced promotions"
        }
        _ => {
            promote("");
            "handovers"
        }
    };
    CLUSTERS.iter().for_each(|other| lab.node(other).await_source("s", cluster));
    done
}

/// One fault, which has ended by the time that this returns its name. The first two are a promotion and a flipped bit.
fn strike(lab: &Lab, round: usize, rng: &mut fastrand::Rng, turn: &RwLock<()>) -> &'static str {
    let cluster = CLUSTERS[rng.usize(usize::from(round == 0)..CLUSTERS.len())];
    let mut nodes = lab.nodes_of(cluster);
    rng.shuffle(&mut nodes);
    let lasts = Duration::from_millis(rng.u64(..4000));
    match if round < 2 { 5 + round } else { rng.usize(..7) } {
        5 => promote(lab, cluster, rng, turn),
        6 => flip_a_bit(&nodes[0], rng),
        kind @ 0..3 => {
            nodes.truncate([1, 1, nodes.len()][kind]);
            nodes.iter().for_each(|node| node.signal(Signal::KILL));
            thread::sleep(lasts);
            nodes.iter().for_each(|node| lab.start(&node.name));
            if kind < 2 { "killed nodes" } else { "killed clusters" }
        }
        3 => {
            nodes[0].pause();
            thread::sleep(lasts);
            nodes[0].signal(Signal::CONT);
            "pauses"
        }
        _ => {
            lab.does(&format!("cut {cluster} {}", if cluster == "b" { "a" } else { "b" }));
            thread::sleep(2 * lasts);
            lab.does("heal");
            "partitions"
        }
    }
}

#[test]
fn every_consumer_sees_exactly_the_acknowledged_records() {
    let setting = |name, default| std::env::var(name).map_or(default, |text: String| text.parse().unwrap());
    let seconds = setting("TAILCAST_CHAOS_SECONDS", 15).min(LONGEST_SECONDS);
    let seed = setting("TAILCAST_CHAOS_SEED", fastrand::u64(..));
    println!("seed {seed}");
    let lab = Lab::up(
        "--clusters a,b,c --nodes 3 --security tls --set security.require_signatures=true --set security.require_sealed_reads=true --set membership.dead_after=2s --set cache.lifetime=5s \
         --set disk.scrub_every=5s",
    );
    let source = lab.node("a");
    source.ok(&format!("stream create s --to b,c --shards {SHARDS} --roll-bytes 256KiB --min-copies 2"));
    let options = [ConsumerOptions::new().via(Via::Network), ConsumerOptions::new().failover_after(None)];
    let consumers: Vec<_> = CLUSTERS
        .iter()
        .flat_map(|cluster| options.clone().map(|options| consume(&lab.node(cluster), options)))
        .collect();

    let (should_stop, acknowledged) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
    let turn = Arc::new(RwLock::new(()));
    let producers = [0, 1 << 40].map(|first| {
        let turn = turn.clone();
        let (source, should_stop, acknowledged, is_open) =
            (source.clone(), should_stop.clone(), acknowledged.clone(), Arc::new(()));
        let opening = Arc::downgrade(&is_open);
        let producing =
            thread::spawn(move || produce(&source, first, is_open, &should_stop, &acknowledged, &turn));
        wait_for("a producer to open", || opening.strong_count() == 0);
        producing
    });
    let (began, mut rng, mut faults) =
        (Instant::now(), fastrand::Rng::with_seed(seed), std::collections::BTreeMap::new());
    for round in (0..).take_while(|round| *round < 3 || began.elapsed().as_secs() < seconds) {
        *faults.entry(strike(&lab, round, &mut rng, &turn)).or_insert(0) += 1;
        let target = acknowledged.load(SeqCst) + rng.u64(8..400);
        wait_for("the producers", || {
            acknowledged.load(SeqCst) >= target || producers.iter().any(|thread| thread.is_finished())
        });
    }
    should_stop.store(true, SeqCst);

    let (mut acks, mut expected) =
        (producers.map(|thread| thread.join().unwrap()).concat(), Ledger::default());
    acks.sort_unstable();
    for &(shard, sequence, number) in &acks {
        assert_eq!(
            sequence,
            expected[shard].len() as u64,
            "shard {shard} has a record twice, or one that no one was told of"
        );
        expected[shard].push(number);
    }
    for producer in [0, 1] {
        assert!(
            expected.iter().all(|shard| shard.iter().filter(|number| *number >> 40 == producer).is_sorted())
        );
    }
    for (seen, reading) in &consumers {
        wait_for("a consumer", || {
            reading.is_finished() || seen.lock().unwrap().iter().map(Vec::len).sum::<usize>() >= acks.len()
        });
    }
    for cluster in CLUSTERS {
        wait_for("the repairs", || lab.node(cluster).run("verify s").status() == Some(0));
    }
    lab.node(source.json("stream show s")["source"].as_str().unwrap()).ok("stream delete s");
    for (seen, reading) in consumers {
        wait_for("a consumer to end", || reading.is_finished());
        let ending = reading.join().unwrap();
        assert!(*seen.lock().unwrap() == expected, "a consumer saw other records, and ended with: {ending}");
    }
    println!("{} records reached 6 consumers through {faults:?}", acks.len());
}
