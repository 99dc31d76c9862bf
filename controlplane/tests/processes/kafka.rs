//! The Kafka listener, request by request. `scripts/kafka-test` drives it with real clients.

use crate::harness::{
    kafka::{FETCH, Kafka, PRODUCE, batch},
    *,
};

const NO_PRODUCER: (i64, i16, i32) = (-1, -1, -1);
const OFFSET_OUT_OF_RANGE: i16 = 1;
const CORRUPT_MESSAGE: i16 = 2;
const OUT_OF_ORDER_SEQUENCE_NUMBER: i16 = 45;
const INVALID_PRODUCER_EPOCH: i16 = 47;
const FENCED_LEADER_EPOCH: i16 = 74;

/// Records `range` of [`numbered`], as the batch of producer 7 that has the sequence `sequence`.
fn numbered_batch(epoch: i16, sequence: usize, range: std::ops::Range<usize>) -> Vec<u8> {
    let lines = numbered(range);
    let records: Vec<_> =
        lines.trim_ascii_end().split(|byte| *byte == b'\n').map(|line| (1000, line)).collect();
    batch((7, epoch, sequence as i32), &records)
}

#[test]
fn a_retried_batch_is_stored_once_through_a_restart_a_new_owner_another_cluster_and_a_promotion() {
    let lab = Lab::up("--clusters a,b --nodes 2,1 --kafka on");
    lab.node("a").ok("stream create s --to b");
    let batch = |number: usize| numbered_batch(0, 10 * number, 10 * number..10 * number + 10);
    let mut sent = 0;
    let mut retry_five_and_add_five = |node: &Node| {
        let mut kafka = Kafka::connect(node);
        for number in sent.max(5) - 5..sent + 5 {
            assert_eq!(kafka.produce(&batch(number)), Ok(10 * number as i64), "through {}", node.name);
        }
        sent += 5;
    };
    let (owner, others) = lab.owner_and_others("a", "s");
    retry_five_and_add_five(&others[0]);
    lab.kill(&owner.name);
    retry_five_and_add_five(&others[0]);
    lab.start(&owner.name);
    retry_five_and_add_five(&lab.node("b"));
    lab.node("b").await_lines("s", &numbered(0..150));
    lab.node("b").ok("stream promote s");
    retry_five_and_add_five(&lab.node("a"));
    lab.restart(&lab.node("b").name);
    retry_five_and_add_five(&lab.node("b"));
    lab.node("a").await_lines("s", &numbered(0..250));
}

#[test]
fn requests_that_are_sent_together_are_each_answered_in_their_turn() {
    let lab = Lab::up("--clusters a --kafka on");
    let node = lab.node("a");
    node.ok("stream create s");
    let mut kafka = Kafka::connect(&node);
    let mut damaged = numbered_batch(0, 2, 2..4);
    *damaged.last_mut().unwrap() ^= 1;
    let exchanges = [
        (numbered_batch(0, 0, 0..2), Ok(0)),
        (damaged, Err(CORRUPT_MESSAGE)),
        (numbered_batch(0, 4, 4..6), Err(OUT_OF_ORDER_SEQUENCE_NUMBER)),
        (numbered_batch(0, 2, 2..4), Ok(2)),
        (numbered_batch(0, 0, 0..2), Ok(0)),
        (numbered_batch(1, 1, 4..6), Err(OUT_OF_ORDER_SEQUENCE_NUMBER)),
        (numbered_batch(1, 0, 4..6), Ok(4)),
        (numbered_batch(0, 4, 6..8), Err(INVALID_PRODUCER_EPOCH)),
    ];
    exchanges.iter().for_each(|(batch, _)| kafka.send_produce(batch));
    kafka.send_fetch(0, 0, 0, i32::MAX);
    for (number, (_, expected)) in exchanges.iter().enumerate() {
        assert_eq!(kafka.receive_produce(), *expected, "batch {number}");
    }
    assert_eq!(kafka.receive_fetch().unwrap().0.len(), 6);
    node.await_lines("s", &numbered(0..6));
    assert_eq!(node.metric("kafka_produced_records_total"), 8.0);
}

#[test]
fn a_fetch_waits_for_its_bytes_begins_at_its_offset_and_exceeds_its_limit_only_by_its_first_record() {
    let lab = Lab::up("--clusters a --kafka on");
    let node = lab.node("a");
    node.ok("stream create s --roll-bytes 1MiB");
    let mut kafka = Kafka::connect(&node);
    kafka.send_fetch(0, i32::MAX, 1000, i32::MAX);
    node.produce("s", &numbered(0..1));
    node.produce("s", &numbered(1..20));
    assert!(kafka.receive_fetch().unwrap().1 >= 1000);

    let lines = [numbered(0..20), lines(1, 6 << 20)].concat();
    node.produce("s", &lines[numbered(0..20).len()..]);
    let expected: Vec<_> =
        (0..).zip(lines[..lines.len() - 1].split(|byte| *byte == b'\n').map(Vec::from)).collect();
    for (first, limit) in [(0, 1 << 20), (7, 50_000), (expected.len() - 30, 1)] {
        let mut got = Vec::new();
        while first + got.len() < expected.len() {
            kafka.send_fetch((first + got.len()) as i64, 1000, 1, limit);
            let (records, bytes) = kafka.receive_fetch().unwrap();
            assert!(bytes <= limit as usize || records.len() == 1, "{bytes} bytes for a limit of {limit}");
            got.extend(records);
        }
        assert!(got == expected[first..], "from {first}");
    }
    kafka.send_fetch(expected.len() as i64, 10, 1, 1000);
    assert_eq!(kafka.receive_fetch(), Ok((Vec::new(), 0)));
    kafka.send_fetch(expected.len() as i64 + 1, i32::MAX, 1, 1000);
    assert_eq!(kafka.receive_fetch(), Err(OFFSET_OUT_OF_RANGE));
}

#[test]
fn an_offset_by_time_is_that_of_the_first_record_that_is_late_enough_in_every_cluster() {
    let lab = Lab::up("--clusters a,b --kafka on");
    lab.node("a").ok("stream create s --to b --roll-bytes 512KiB");
    let mut rng = fastrand::Rng::with_seed(1);
    let timestamps: Vec<i64> = (0..400).map(|number| 1000 * number + rng.i64(0..50_000)).collect();
    let mut kafka = Kafka::connect(&lab.node("a"));
    for some in timestamps.chunks(20) {
        let records: Vec<_> = some.iter().map(|timestamp| (*timestamp, &[b'x'; 5000][..])).collect();
        kafka.produce(&batch(NO_PRODUCER, &records)).unwrap();
    }
    lab.assert_same_files();
    for node in lab.nodes() {
        let mut kafka = Kafka::connect(&node);
        wait_for("the last record", || kafka.offset_at(-1) == Ok(400));
        for wanted in (0..500_000).step_by(9_973).chain([timestamps[399], i64::MAX]) {
            let first = timestamps.iter().position(|timestamp| *timestamp >= wanted);
            assert_eq!(kafka.offset_at(wanted), Ok(first.map_or(-1, |first| first as i64)), "{wanted}");
        }
    }
}

#[test]
fn a_copy_makes_a_consumer_that_is_ahead_wait_and_a_forced_promotion_shows_it_what_was_lost() {
    let lab = Lab::up("--clusters a,b --kafka on");
    let [a, b] = ["a", "b"].map(|cluster| lab.node(cluster));
    a.ok("stream create s --to b");
    a.produce("s", &numbered(0..10));
    b.await_lines("s", &numbered(0..10));
    let mut kafka = Kafka::connect(&b);
    kafka.send_fetch(1000, i32::MAX, 1, 1000);
    assert_eq!(kafka.receive_fetch(), Err(OFFSET_OUT_OF_RANGE));

    lab.does("cut a b");
    a.produce("s", &numbered(10..20));
    assert!(kafka.end_of_epoch(0, 0).unwrap() >= 15);
    kafka.send_fetch(15, 3000, 1, 1000);
    assert_eq!(kafka.receive_fetch(), Ok((Vec::new(), 0)));
    lab.kill_cluster("a");
    b.ok("stream promote s --force");
    b.produce("s", &numbered(100..110));
    assert_eq!(kafka.end_of_epoch(0, 0), Err(FENCED_LEADER_EPOCH));
    assert_eq!([0, 1].map(|wanted| kafka.end_of_epoch(1, wanted)), [Ok(10), Ok(20)]);
}

#[test]
fn a_request_that_is_oversized_or_malformed_ends_its_connection_and_no_other() {
    let lab = Lab::up("--clusters a --kafka on");
    let node = lab.node("a");
    node.ok("stream create s");
    let mut good = Kafka::connect(&node);
    good.send((18, 99), b"from a later release");
    let mut versions = good.receive().unwrap();
    assert!(versions.int(2) == 35 && versions.int(4) > 20);

    let mistakes: [fn(&mut Kafka); 5] = [
        |kafka| kafka.write(&[0x7f, 0xff, 0xff, 0xff]),
        |kafka| kafka.write(b"GET / HTTP/1.1\r\n\r\n"),
        |kafka| kafka.send(PRODUCE, &[255, 255, 0, 1, 0, 0, 0, 0, 0x7f, 0xff, 0xff, 0xff]),
        |kafka| kafka.send(FETCH, &[0; 3]),
        |kafka| kafka.send((1000, 0), &[]),
    ];
    for (number, mistake) in mistakes.into_iter().enumerate() {
        let mut kafka = Kafka::connect(&node);
        mistake(&mut kafka);
        assert!(kafka.receive().is_none(), "mistake {number}");
        assert_eq!(good.produce(&batch(NO_PRODUCER, &[(1, b"fine")])), Ok(number as i64));
    }
    let largest = vec![b'x'; (32 << 20) - 100];
    assert_eq!(good.produce(&batch(NO_PRODUCER, &[(1, &largest)])), Ok(5));
    assert_eq!(good.produce(&batch(NO_PRODUCER, &[(1, &largest), (1, &[0; 100])])), Err(10));
}

#[test]
fn a_listener_that_anyone_could_reach_or_that_names_no_address_is_refused_with_a_remedy() {
    let site = Site::new();
    site.run("serve --data data --kafka 0.0.0.0:9092").fails(1, "allow_unauthenticated");
    site.configure(7400, "allow_unauthenticated = true\nkafka.listen = '0.0.0.0:0'");
    site.launch(7400).fails(1, "kafka.advertise");
    site.run("serve --kafka PLAINTEXT://localhost:9092").fails(2, "127.0.0.1:9092");
    let _node = site.start(7400, "kafka.listen = 'HOST:9092'\nkafka.advertise = 'broker.example'");
    assert_eq!(site.json(7400, "status")["kafka"], "broker.example:9092");
}

#[test]
fn a_credential_that_lacks_the_advertised_host_is_warned_of_and_its_remedy_keeps_the_rest() {
    let site = Site::new();
    site.run("certs authority ca.pem").succeeds();
    site.run("certs node n.pem --authority ca.pem --cluster c --node n --host 192.0.2.1 --produce s")
        .succeeds();
    let keys = "credential = 'n.pem'\nkafka.listen = 'HOST:9092'\nkafka.advertise = 'broker.example'";
    site.write("n.toml", &format!("node = 'n'\ncluster = 'c'\nlisten = 'HOST:7400'\ndata = 'data'\n{keys}"));
    site.run("serve --config n.toml").wait_for_log("--produce s --host 192.0.2.1 --host broker.example`", 1);
}
