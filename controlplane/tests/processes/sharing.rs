//! What the consumers of one process share.

use crate::harness::*;
use tailcast_client::{ConsumerOptions, ReadStats, Via};

const CONSUMERS: u64 = 10;

/// The consumers read stream `s` in turn, a few records at a time. Returns the sum of a figure of theirs.
fn read_together(
    node: &Node,
    options: &ConsumerOptions,
    expected: &[u8],
) -> impl Fn(fn(&ReadStats) -> u64) -> u64 + use<> {
    let client = client(node);
    let open = |_| (client.consumer("s", options.clone().follow(false)).unwrap(), Vec::new());
    let mut consumers = Vec::from_iter((0..CONSUMERS).map(open));
    while consumers.iter().any(|(_, got)| got.len() < expected.len()) {
        for (index, (consumer, got)) in
            consumers.iter_mut().enumerate().filter(|(_, it)| it.1.len() < expected.len())
        {
            let goal = expected.len().min(got.len() / 100_000 * 100_000 + 100_000);
            while got.len() < goal {
                let batch = consumer.next_batch([1, 7, usize::MAX][index % 3]).unwrap().unwrap();
                assert_eq!(batch.len(), batch.clone().count());
                batch.for_each(|record| got.extend([record.value, b"\n"].concat()));
            }
        }
    }
    consumers.iter().for_each(|(_, got)| assert_same(got, expected, "a consumer"));
    let stats = Vec::from_iter(consumers.iter().map(|(consumer, _)| consumer.stats()));
    move |figure| stats.iter().map(figure).sum()
}

#[test]
fn bytes_are_fetched_once_for_a_process_on_every_path_unless_that_is_turned_off() {
    let lab = Lab::up("--clusters a --set cache.lifetime=1h");
    let node = lab.node("a");
    lab.does("agent a");
    node.ok("stream create s --roll-bytes 300KiB");
    // Some records are longer than a step.
    let long = [&[b'x'; 300_000][..], b"\n"].concat();
    let input = [numbered(0..300), long.clone(), long, numbered(300..600)].concat();
    node.produce("s", &input);
    let stored = node.stored_bytes() as u64;
    for via in [Via::SharedMemory, Via::Agent, Via::Network] {
        let options = ConsumerOptions::new().via(via).agent_socket(lab.agent_socket());
        let served = node.counter("chunk_bytes_served");
        let shared = read_together(&node, &options, &input);
        assert!(shared(|it| it.reused_bytes) > stored * CONSUMERS / 2, "by {via}");
        assert!(node.counter("chunk_bytes_served") - served < stored * CONSUMERS / 2, "by {via}");
        assert_eq!(
            shared(|it| it.shared_memory_bytes + it.agent_bytes + it.network_bytes),
            stored * CONSUMERS
        );
        assert!(shared(|it| it.lent_bytes) > 0 || via != Via::SharedMemory);

        let served = node.counter("chunk_bytes_served");
        assert_eq!(read_together(&node, &options.share(false), &input)(|it| it.reused_bytes), 0);
        assert_eq!(node.counter("chunk_bytes_served") - served >= stored * CONSUMERS, via == Via::Network);
    }
    lab.restart("a");
    let from_files = read_together(&node, &ConsumerOptions::new(), &input);
    assert!(from_files(|it| it.durable_bytes) > stored * (CONSUMERS - 1));
    assert!(node.counter("range_disk_bytes") < stored * CONSUMERS / 2);
}

#[test]
fn compressed_batches_are_shared_too_and_each_consumer_ends_at_its_own_head() {
    let lab = Lab::up("--clusters a --set cache.lifetime=1h");
    let node = lab.node("a");
    node.ok("stream create s --compression lz4");
    node.produce("s", &numbered(0..1000));
    let early = client(&node).consumer("s", ConsumerOptions::new().follow(false)).unwrap();
    node.produce("s", &numbered(1000..2000));
    let shared = read_together(&node, &ConsumerOptions::new(), &numbered(0..2000));
    assert!(shared(|it| it.reused_bytes) > 0);
    read_all(early, &numbered(0..1000));
}
