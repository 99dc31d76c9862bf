//! A cluster of several nodes: its cache survives them, and its reads take the cheapest path that works.

use crate::harness::*;
use rustix::process::Signal;
use std::time::{Duration, Instant};
use tailcast_client::{ConsumerOptions, Via};
use tailcast_proto::{
    Offset, ShardId, ShardKey,
    message::{ChunkList, Message},
};

pub fn any_one_node_can_die(lab: &Lab) {
    let (nodes, first) = (lab.nodes(), lab.node("a1"));
    first.ok("stream create s --roll-bytes 256KiB");
    let traffic = Traffic::start(&first, &first, ConsumerOptions::new());
    for node in &nodes {
        lab.kill(&node.name);
        traffic.flows();
        lab.await_size(nodes.len() - 1, Some(&node.name));
        traffic.flows();
        lab.start(&node.name);
        lab.await_size(nodes.len(), None);
        wait_for("the refill", || node.json("status")["is_repairing"] == false);
        assert!(node.counter("chunks_repaired") > 0);
    }
    traffic.flows();
    assert_eq!(traffic.total(|stats| stats.durable_reads), 0);
    // Every node has lost its memory since the first record, so only repair can have kept that cached.
    assert_eq!(replay(&client(&first), traffic.finish()).durable_reads, 0);
}

#[test]
fn killing_any_one_of_five_nodes_causes_no_error_and_no_fallback() {
    any_one_node_can_die(&Lab::up(
        "--clusters a --nodes 5 --set cache.lifetime=1h --set membership.dead_after=2s",
    ));
}

#[test]
fn killing_two_replicas_or_every_node_causes_delay_only() {
    let lab = Lab::up("--clusters a --nodes 3 --set membership.dead_after=2s");
    let first = lab.node("a1");
    first.ok("stream create s --roll-bytes 256KiB");
    let traffic = Traffic::start(&first, &first, ConsumerOptions::new());
    for with_owner in [false, true] {
        lab.await_size(3, None);
        let (owner, others) = lab.owner_and_others("a", "s");
        let victims = [&others[0], if with_owner { &owner } else { &others[1] }];
        victims.iter().for_each(|node| node.signal(Signal::KILL));
        traffic.flows();
        victims.iter().for_each(|node| lab.start(&node.name));
    }
    lab.nodes().iter().for_each(|node| node.signal(Signal::KILL));
    lab.nodes().iter().for_each(|node| lab.start(&node.name));
    assert!(replay(&client(&first), traffic.finish()).durable_reads > 0);
}

#[test]
fn with_every_cache_gone_consumers_poll_the_owner_and_read_the_files() {
    let lab = Lab::up("--clusters a --nodes 3 --set membership.dead_after=2s");
    for node in lab.nodes() {
        node.configure(if node.name == "a1" {
            r#"roles = ["ingest"]"#
        } else {
            r#"roles = ["data_cache", "metadata_cache"]"#
        });
        lab.restart(&node.name);
    }
    lab.await_size(3, None);
    let owner = lab.node("a1");
    owner.ok("stream create s");
    let traffic = Traffic::start(&owner, &owner, ConsumerOptions::new());
    assert_eq!((owner.counter("chunks_served"), traffic.total(|stats| stats.durable_reads)), (0, 0));
    ["a2", "a3"].iter().for_each(|name| lab.kill(name));
    wait_for("the caches to be missed", || owner.json("status")["nodes"] == 1);
    traffic.flows();
    assert!(traffic.total(|stats| stats.durable_reads) > 0);
    lab.start("a2");
    traffic.wait_until("the cache to serve again", || lab.node("a2").counter("chunks_served") > 0);
    traffic.finish();
}

#[test]
fn a_replica_with_short_chunks_leads_to_a_consistent_read() {
    let (lab, input) = (Lab::up("--clusters a --nodes 3 --set cache.repair_rate=0"), lines(1, 300_000));
    lab.node("a").ok("stream create s");
    lab.node("a").produce("s", &input);
    let (owner, others) = lab.owner_and_others("a", "s");
    let last = owner.files().into_values().next().unwrap().len().div_ceil(4096);
    wait_for("all replicas", || others.iter().all(|node| node.json("status")["cached_chunks"] == last));

    // The replica comes back empty, and is then given just the first half of each chunk.
    lab.restart(&others[0].name);
    lab.await_size(3, None);
    let (access, mut chunks) = (owner.access("s"), ChunkList::default());
    let bytes = owner.files().into_values().next().unwrap();
    (0..)
        .zip(bytes.chunks(4096))
        .for_each(|(number, chunk)| chunks.push(ShardId(0), number, &chunk[..chunk.len().div_ceil(2)]));
    let lagging = access.nodes.iter().find(|node| node.name.as_str() == others[0].name).unwrap();
    let hello = Message::Replicate(ShardKey { stream: access.stream.id, shard: ShardId(0) });
    let halves = Message::Chunks { upto: Offset(1), chunks }.encode();
    assert_eq!(Wire::to(lagging, 0, &hello).ask(halves.clone()), Some(Message::Stored(Offset(1))));
    // A replica that has whole chunks keeps them.
    let full = access.nodes.iter().find(|node| node.name.as_str() == others[1].name).unwrap();
    assert_eq!(Wire::to(full, 0, &hello).ask(halves), Some(Message::Stored(Offset(1))));

    let mut consumer = owner.run("consume s --no-follow --via net --stats");
    assert_same(&consumer.succeeds(), &input, "the consumer");
    assert!(consumer.stat("consistent_reads") > 0 && others[0].counter("chunks_missed") > 0);
    assert_eq!((consumer.stat("durable_reads"), others[1].counter("chunks_missed")), (0, 0));
}

#[test]
fn a_slow_replica_leads_to_a_hedge_and_a_lagging_cache_to_a_wait() {
    let roles = "--roles a1=ingest,writer,reader,scheduler,metadata_cache --roles a2=data_cache --roles a3=data_cache";
    let lab = Lab::up(&format!("--clusters a --nodes 3 {roles} --set membership.dead_after=1h"));
    lab.node("a").ok("stream create s");
    let (owner, others) = lab.owner_and_others("a", "s");
    let traffic = Traffic::start(&owner, &owner, ConsumerOptions::new().max_cache_lag(TEST_TIMEOUT));
    let hedged = traffic.total(|stats| stats.hedged_reads);
    others[0].pause();
    traffic.wait_until("hedges", || traffic.total(|stats| stats.hedged_reads) > hedged + 1);
    traffic.flows();

    // With no replica left the cached length stands still while the files grow.
    let mut impatient = client(&owner).consumer("s", ConsumerOptions::new().via(Via::Network)).unwrap();
    let waits = traffic.total(|stats| stats.cache_lag_waits);
    // A read that is under way when the last replica stops would rightly go to the files.
    traffic.while_drained(|| others[1].pause());
    let beyond = traffic.acknowledged() + 200;
    while impatient.next().unwrap().unwrap().sequence < beyond {}
    assert!(
        impatient.stats().cache_lag_waits > 0 && traffic.slowest() < beyond,
        "only the impatient consumer goes on"
    );
    others.iter().for_each(|node| node.signal(Signal::CONT));
    traffic.flows();
    assert!(traffic.total(|stats| stats.cache_lag_waits) > waits);
    assert_eq!(traffic.total(|stats| stats.durable_reads), 0);
    traffic.finish();
}

#[test]
fn a_hot_shard_spreads_its_reads_and_a_flood_leaves_its_hit_rate_alone() {
    let lab = Lab::up("--clusters a --nodes 5 --set cache.metadata_replicas=5 --set cache.lifetime=1h");
    let (first, input) = (lab.node("a"), lines(2, 12 << 20));
    first.ok("stream create hot");
    first.ok("stream create flood --cache-bytes 2MiB");
    first.produce("hot", &input);
    first.produce("flood", &lines(3, 32 << 20));
    let mut watcher = first.run("consume hot --from end --via net");
    for _ in 0..6 {
        let mut consumer = first.run("consume hot --no-follow --via net --stats");
        assert_same(&consumer.succeeds(), &input, "the hot shard");
        assert_eq!(consumer.stat("durable_reads"), 0);
    }
    let served: Vec<u64> = lab.nodes().iter().map(|node| node.counter("chunks_served")).collect();
    let even = served.iter().sum::<u64>() / 5;
    assert!(served.iter().all(|count| count.abs_diff(even) <= even / 5), "{served:?}");
    assert!(lab.nodes().iter().all(|node| node.counter("chunks_evicted") > 0));
    wait_for("the head to be read at all five", || {
        lab.nodes().iter().all(|node| node.counter("head_requests") > 7)
    });
    watcher.signal(Signal::INT);
    watcher.succeeds();
}

#[test]
fn reads_of_the_files_are_shared_and_every_rate_is_capped() {
    let (lab, input) = (Lab::up("--clusters a --set disk.read_rate=2MiB"), lines(4, 4 << 20));
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", &input);
    let began = Instant::now();
    assert_same(&node.ok("consume s --no-follow --max-rate 4MiB"), &input, "a capped consumer");
    assert!(began.elapsed() > Duration::from_millis(800));

    lab.restart("a");
    let (client, began) = (client(&node), Instant::now());
    let consumers: Vec<_> = (0..8)
        .map(|_| client.consumer("s", ConsumerOptions::new().follow(false).share(false)).unwrap())
        .collect();
    std::thread::scope(|scope| {
        for mut consumer in consumers {
            let input = &input;
            scope.spawn(move || {
                assert!(
                    std::iter::from_fn(|| Some([consumer.next().unwrap()?.value, b"\n"].concat()))
                        .flatten()
                        .eq(input.iter().copied())
                )
            });
        }
    });
    assert!(began.elapsed() > Duration::from_millis(1500));
    let [reads, shared, throttled] =
        ["disk_reads", "disk_reads_shared", "disk_reads_throttled"].map(|name| node.counter(name));
    assert!(shared > 2 * reads && throttled > 0, "{reads} reads, {shared} shared, {throttled} throttled");
}

#[test]
fn refill_keeps_to_its_rate() {
    let lab = Lab::up("--clusters a --nodes 2 --set cache.repair_rate=64KiB");
    lab.node("a").ok("stream create s");
    lab.node("a").produce("s", &lines(5, 8 << 20));
    let began = Instant::now();
    let (_, others) = lab.owner_and_others("a", "s");
    lab.restart(&others[0].name);
    wait_for("a second batch", || others[0].counter("chunks_repaired") > 64);
    let repaired = others[0].counter("chunks_repaired");
    assert!(
        repaired <= 16 * (began.elapsed().as_secs() + 1) + 65,
        "{repaired} chunks in {:?}",
        began.elapsed()
    );
}

#[test]
fn records_flow_from_the_one_replica_left_before_gossip_finds_the_others_dead() {
    let lab = Lab::up(
        "--clusters a --nodes 4 --roles a1=ingest,writer,reader,scheduler --roles a2=data_cache,metadata_cache --roles a3=data_cache,metadata_cache --roles a4=data_cache,metadata_cache --set membership.dead_after=1h",
    );
    let node = lab.node("a1");
    node.ok("stream create s");
    let options = ConsumerOptions::new().via(Via::Network).max_cache_lag(TEST_TIMEOUT * 10);
    let (producer, mut consumer) =
        (client(&node).producer("s").unwrap(), client(&node).consumer("s", options).unwrap());
    ["a2", "a3"].into_iter().for_each(|name| lab.does(&format!("kill {name}")));
    producer.send(b"one").unwrap().durable().unwrap();
    let reading = std::thread::spawn(move || {
        (consumer.next().unwrap().unwrap().value.to_vec(), consumer.stats().durable_reads)
    });
    wait_for("the record", || reading.is_finished());
    assert_eq!(reading.join().unwrap(), (b"one".to_vec(), 0));
}
