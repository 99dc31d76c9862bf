//! The library's errors, checkpoints, streams, seeks, timeouts and administration, against real nodes.

use crate::harness::*;
use futures_util::{StreamExt, TryStreamExt};
use std::{error::Error as _, fmt::Debug, time::Duration};
use tailcast_client::*;
use tokio::task::JoinSet;

fn to_the_head() -> ConsumerOptions {
    ConsumerOptions::new().follow(false)
}

fn places(consumer: &mut blocking::Consumer) -> Vec<(u32, u64)> {
    let places = consumer.records().map(|record| record.map(|record| (record.shard, record.sequence)));
    let mut places: Vec<_> = places.collect::<Result<_, _>>().unwrap();
    places.sort_unstable();
    places
}

#[test]
fn every_public_type_can_be_printed_and_sent_between_threads() {
    fn sendable<T: Debug + Send>() {}
    fn shareable<T: Debug + Send + Sync + Clone>() {}
    macro_rules! each {
        ($check:ident: $($type:ty),*) => { $($check::<$type>();)* };
    }
    each!(sendable: Consumer, GroupConsumer, FileReader, Records<'_>);
    each!(sendable: blocking::Consumer, blocking::GroupConsumer, blocking::FileReader);
    each!(shareable: Client, Producer, Receipt, Table, Checkpoint, Position<'_>, Error, ErrorKind, LostRecords);
    each!(shareable: blocking::Client, blocking::Producer, blocking::Receipt, blocking::Table);
    each!(shareable: Record<'_>, Batch<'_>, Headers<'_>, NewRecord<'_>, OwnedRecord, Ack, Snapshot, ReadStats);
    each!(shareable: ConsumerOptions, GroupOptions, Start, Via, StreamSettings, StreamInfo, Compression);
    assert_eq!(format!("{:?}", Client::new("node").unwrap()), "Client { servers: \"node:7400\", .. }");
}

#[tokio::test]
async fn tasks_share_a_producer_and_a_stream_yields_owned_records_up_to_a_checkpoint() {
    let lab = Lab::up("--clusters a");
    let client = Client::new(&lab.node("a").server).unwrap();
    client.create_stream("s", 1, StreamSettings::new()).await.unwrap();
    let producer = client.producer("s").await.unwrap();
    let send = |producer: Producer| async move {
        let receipt = producer.send_record(&NewRecord::new(b"v").key(b"k").header("h", b"1")).await.unwrap();
        producer.close().await.unwrap();
        receipt.await.unwrap().sequence
    };
    let mut sequences = JoinSet::from_iter((0..9).map(|_| send(producer.clone()))).join_all().await;
    sequences.push(send(producer).await);
    sequences.sort_unstable();
    assert_eq!(sequences, Vec::from_iter(0..10));

    let mut consumer = client.consumer("s", to_the_head()).await.unwrap();
    let first: Vec<OwnedRecord> = consumer.records().take(4).try_collect().await.unwrap();
    let stored = serde_json::to_string(&consumer.checkpoint()).unwrap();
    drop(consumer);
    assert_eq!(
        (first[3].sequence, &first[3].value[..], first[3].key.as_deref()),
        (3, &b"v"[..], Some(&b"k"[..]))
    );
    assert_eq!(first[3].headers, [("h".into(), Some(b"1".into()))]);

    let checkpoint: Checkpoint = serde_json::from_str(&stored).unwrap();
    assert_eq!(
        Vec::from_iter(checkpoint.positions().map(|it| (it.stream, it.shard, it.sequence))),
        [("s", 0, 4)]
    );
    let edited = checkpoint.to_string().replace("\"sequence\":4", "\"sequence\":5");
    assert_eq!(edited.parse::<Checkpoint>().unwrap_err().kind(), ErrorKind::Damaged);
    let rest = client.consumer("s", to_the_head().resume(checkpoint)).await.unwrap().into_stream();
    let rest: Vec<u64> =
        tokio::spawn(rest.map_ok(|record| record.sequence).try_collect()).await.unwrap().unwrap();
    assert_eq!(rest, Vec::from_iter(4..10));
}

#[test]
fn a_seek_moves_the_chosen_shards_and_one_that_fails_moves_none() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    let client = client(&node);
    for stream in ["s", "t"] {
        client.create_stream(stream, 2, StreamSettings::new().compression(Compression::Lz4)).unwrap();
    }
    let producer = client.producer("s").unwrap();
    (0..6).for_each(|number| drop(producer.send_to(number % 2, &[0; 100]).unwrap()));
    producer.close().unwrap();
    for streams in [&["s"][..], &["s", "t"]] {
        let mut consumer = client.consumer_of(streams, to_the_head()).unwrap();
        let beginning = consumer.checkpoint();
        assert_eq!(places(&mut consumer).len(), 6);
        consumer.seek(Start::Last(1)).unwrap();
        consumer.seek_shard("s", 1, Start::Sequence(1)).unwrap();
        assert_eq!(consumer.seek_shard("s", 2, Start::Oldest).unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(places(&mut consumer), [(0, 2), (1, 1), (1, 2)]);
        consumer.seek_checkpoint(&beginning).unwrap();
        assert_eq!(places(&mut consumer).len(), 6);
    }
}

#[test]
fn calls_that_never_wait_still_get_every_record_through_a_restart() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    let client = client(&node);
    let producer = client.producer("s").unwrap();
    let open = |via| client.consumer("s", ConsumerOptions::new().via(via)).unwrap();
    let mut consumers = [Via::SharedMemory, Via::Network].map(open);
    lab.kill("a");
    let receipt = producer.send(b"late").unwrap();
    let short = Duration::from_millis(10);
    assert_eq!(receipt.durable_timeout(short).unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(producer.flush_timeout(short).unwrap_err().kind(), ErrorKind::TimedOut);
    for consumer in &mut consumers {
        assert_eq!(consumer.next_batch_timeout(1, short).unwrap_err().kind(), ErrorKind::TimedOut);
        assert_eq!(consumer.checkpoint().positions().next().unwrap().sequence, 0);
    }
    lab.start("a");
    assert_eq!(receipt.durable_timeout(Duration::MAX).unwrap().sequence, 0);
    for consumer in &mut consumers {
        wait_for("the record", || match consumer.next_timeout(Duration::ZERO) {
            Ok(record) => record.unwrap().value == b"late",
            Err(error) if error.kind() == ErrorKind::TimedOut => false,
            Err(error) => panic!("{error}"),
        });
    }
}

#[test]
fn a_gap_carries_its_records_and_no_error_names_a_flag() {
    let lab = Lab::up("--clusters a,b");
    let node = lab.node("a");
    let source = client(&node);
    source.create_stream("s", 1, StreamSettings::new().roll_bytes(16 << 10)).unwrap();
    node.produce("s", &numbered(0..1000));
    let mut consumer = source.consumer("s", to_the_head().start(Start::End)).unwrap();
    source.update_stream("s", StreamSettings::new().retain_bytes(Some(16 << 10))).unwrap();
    wait_for("retention", || node.oldest() > 600);
    source.update_stream("s", StreamSettings::new().retain_bytes(None)).unwrap();

    let gap = consumer.seek(Start::Sequence(5)).unwrap_err();
    let mut lost = gap.lost().unwrap().clone();
    assert_eq!((gap.kind(), &*lost.stream, lost.shard), (ErrorKind::Gap, "s", 0));
    assert_eq!(lost.sequences, 5..lost.resume_at);
    // A trim that was under way may pass that place.
    while let Err(again) = consumer.seek_shard("s", 0, Start::Sequence(lost.resume_at)) {
        lost = again.lost().unwrap().clone();
    }
    assert_eq!(places(&mut consumer).last(), Some(&(0, 999)));

    node.hide_memory();
    let unshared = ConsumerOptions::new().via(Via::SharedMemory).share(false);
    let errors: [Error; 3] = [
        gap,
        source.consumer("s", unshared).unwrap_err(),
        client(&lab.node("b")).consumer("s", to_the_head()).unwrap_err(),
    ];
    assert!(errors[2].to_string().contains("not copied"), "{}", errors[2]);
    errors.iter().for_each(|error| assert!(!format!("{error:?}").contains(" --"), "{error:?}"));

    let unreadable = Checkpoint::load(&node.data).unwrap_err();
    assert_eq!(
        unreadable.source().unwrap().downcast_ref::<std::io::Error>().unwrap().raw_os_error(),
        Some(21)
    );
}

#[test]
fn a_stream_is_created_inspected_changed_and_deleted() {
    let lab = Lab::up("--clusters a,b");
    let source = client(&lab.node("a"));
    let week = Some(Duration::from_secs(7 * 24 * 3600));
    source.create_stream("s", 2, StreamSettings::new().retain_age(week)).unwrap();
    assert_eq!(source.create_stream("s", 3, StreamSettings::new()).unwrap_err().kind(), ErrorKind::Refused);
    source.update_stream("s", StreamSettings::new().to(["b"]).min_copies(2)).unwrap();
    source.producer("s").unwrap().send_to(1, b"one").unwrap().durable().unwrap();

    let info = source.stream_info("s").unwrap();
    assert_eq!(
        (&*info.source, &info.to[..], info.min_copies, info.retain_age),
        ("a", &["b".into()][..], 2, week)
    );
    assert_eq!(info.sequences, [(0, 0..0), (1, 0..1)]);
    assert_eq!(client(&lab.node("b")).streams().unwrap(), ["s"]);

    source.delete_stream("s").unwrap();
    assert_eq!(source.stream_info("s").unwrap_err().kind(), ErrorKind::UnknownStream);
    assert!(source.streams().unwrap().is_empty());
}

#[test]
fn a_fork_carries_the_records_to_take_back() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", &numbered(0..10));
    lab.back_up("a");
    node.produce("s", &numbered(10..15));
    let mut consumer = client(&node).consumer("s", to_the_head()).unwrap();
    assert_eq!(places(&mut consumer).len(), 15);
    lab.restore("a");
    lab.start("a");
    node.produce("s", &numbered(100..120));

    let fork = consumer.seek_checkpoint(&consumer.checkpoint()).unwrap_err();
    let lost = fork.lost().unwrap();
    assert_eq!((fork.kind(), &lost.sequences, lost.resume_at), (ErrorKind::Forked, &(10..15), 10));
    assert!(!fork.to_string().contains("--"), "{fork}");
    consumer.seek_shard(&lost.stream, lost.shard, Start::Sequence(lost.resume_at)).unwrap();
    assert_eq!(places(&mut consumer).len(), 20);
}

#[test]
fn the_ledger_example_counts_each_record_once() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    for (amounts, total) in [("1\n2\n", "3\n"), ("10\n", "13\n"), ("", "13\n")] {
        node.produce("s", amounts.as_bytes());
        let mut ledger = Process::start(example("ledger").args([&node.server, "s"]).arg(lab.path("ledger")));
        assert_eq!(ledger.succeeds(), total.as_bytes());
    }
}
