//! What a consumer allocates as it reads. The engine's own tests count the node's side.

use crate::harness::*;
use tailcast_client::{ConsumerOptions, Via, blocking::Consumer};
use tailcast_proto::limits::CHUNK_BYTES;

/// Enough for the consumer's buffers to reach their full size.
const WARM_UP_BYTES: usize = 8 << 20;
const MEASURED_BYTES: usize = 8 << 20;

/// A consumer that has read the first part of a cached stream, and the number of records that are left.
fn warm_consumer(lab: &Lab, stream: &str, record_bytes: usize, via: Via) -> (Consumer, usize) {
    let (node, line) = (lab.node("a"), [&vec![b'x'; record_bytes][..], b"\n"].concat());
    let [warm_up, measured] = [WARM_UP_BYTES, MEASURED_BYTES].map(|bytes| bytes / record_bytes);
    node.ok(&format!("stream create {stream} --cache-bytes 64MiB"));
    node.produce(stream, &line.repeat(warm_up + measured));
    let mut consumer = client(&node).consumer(stream, ConsumerOptions::new().via(via).follow(false)).unwrap();
    allocations_to_read(&mut consumer, warm_up);
    (consumer, measured)
}

/// Reads single records and batches in turn, and counts the allocations of this thread.
fn allocations_to_read(consumer: &mut Consumer, mut records: usize) -> u64 {
    let reading = || {
        while records > 0 {
            assert!(consumer.next().unwrap().unwrap().value.ends_with(b"x"));
            records -= 1;
            if records > 0 {
                let batch = consumer.next_batch(records.min(100)).unwrap().unwrap();
                records -= batch.filter(|record| record.value.ends_with(b"x")).count();
            }
        }
    };
    allocation_counter::measure(reading).count_total
}

#[test]
fn reading_chunks_by_shared_memory_allocates_nothing() {
    let lab = Lab::up("--clusters a --set cache.lifetime=1h");
    // Many records to a chunk, a few, and several chunks to a record.
    for record_bytes in [60, 900, 14_000] {
        let (mut consumer, records) =
            warm_consumer(&lab, &format!("s{record_bytes}"), record_bytes, Via::SharedMemory);
        let before = consumer.stats().shared_memory_bytes;
        assert_eq!(allocations_to_read(&mut consumer, records), 0, "with records of {record_bytes} bytes");
        let stats = consumer.stats();
        assert!(
            stats.shared_memory_bytes - before > 1000 * CHUNK_BYTES as u64 && stats.durable_bytes == 0,
            "{stats:?}"
        );
    }
}

/// Choosing replicas and asking them allocates, so the count follows the chunks.
#[test]
fn reading_by_the_network_allocates_nothing_for_a_record() {
    let lab = Lab::up("--clusters a --set cache.lifetime=1h");
    let (mut consumer, records) = warm_consumer(&lab, "s", 60, Via::Network);
    let before = consumer.stats().network_bytes;
    let allocations = allocations_to_read(&mut consumer, records);
    let chunks = (consumer.stats().network_bytes - before) / CHUNK_BYTES as u64;
    assert!(
        allocations < 4 * chunks && 40 * chunks < records as u64,
        "{allocations} for {chunks} chunks of {records} records"
    );
}
