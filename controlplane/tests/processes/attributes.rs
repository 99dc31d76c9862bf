//! Records with headers and their producers' timestamps.

use crate::harness::*;
use serde_json::{Value, json};
use std::{
    fs,
    ops::Range,
    time::{Duration, SystemTime, UNIX_EPOCH},
};
use tailcast_client::{ConsumerOptions, MAX_RECORD_BYTES, NewRecord, Record, Via};
use tailcast_proto::{
    Offset,
    frame::{self, Body, HEADER_BYTES, Header},
};

/// All that a producer gives a record.
#[derive(Debug, PartialEq)]
pub struct Given {
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    timestamp: Option<SystemTime>,
    headers: Vec<(String, Option<Vec<u8>>)>,
}

impl Given {
    /// Records of every shape. Their sizes vary so that frames and trailers end anywhere in chunks and files.
    pub fn numbered(number: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(number);
        let bytes = |rng: &mut fastrand::Rng| match rng.u8(..8) {
            0 => None,
            1 => Some(Vec::new()),
            2 => Some(vec![0xff, 0, b'\n', rng.u8(..)]),
            3 => Some(vec![b'x'; rng.usize(..5000)]),
            _ => Some(format!("\"é\" {number} ").repeat(rng.usize(1..9)).into_bytes()),
        };
        let header = |_| (["a", "a", "", "né"][rng.usize(..4)].into(), bytes(&mut rng));
        let headers = (0..number % 4).map(header).collect();
        Self {
            key: bytes(&mut rng).filter(|_| rng.bool()),
            value: bytes(&mut rng),
            timestamp: rng.bool().then(|| UNIX_EPOCH + Duration::from_nanos(rng.u64(..))),
            headers,
        }
    }

    fn to_new_record(&self) -> NewRecord<'_> {
        let record = self.value.as_deref().map_or_else(NewRecord::without_value, NewRecord::new);
        let record = self.key.as_deref().into_iter().fold(record, NewRecord::key);
        let record = self.timestamp.into_iter().fold(record, NewRecord::timestamp);
        self.headers.iter().fold(record, |record, (name, value)| match value {
            Some(value) => record.header(name, value),
            None => record.null_header(name),
        })
    }
}

impl From<Record<'_>> for Given {
    fn from(record: Record<'_>) -> Self {
        Self {
            key: record.key.map(Vec::from),
            value: record.has_value().then(|| record.value.into()),
            timestamp: record.timestamp(),
            headers: record.headers().map(|(name, value)| (name.into(), value.map(Vec::from))).collect(),
        }
    }
}

pub fn produce(node: &Node, stream: &str, numbers: Range<u64>) {
    let producer = client(node).producer(stream).unwrap();
    numbers.for_each(|number| drop(producer.send_record(&Given::numbered(number).to_new_record()).unwrap()));
    producer.close().unwrap();
}

/// The stream begins with the first `count` numbered records.
#[track_caller]
pub fn assert_holds(node: &Node, stream: &str, via: Via, count: u64) {
    let options = ConsumerOptions::new().via(via).failover_after(None);
    let mut consumer = client(node).consumer(stream, options).unwrap();
    for number in 0..count {
        let got = Given::from(consumer.next().unwrap().unwrap());
        assert!(got == Given::numbered(number), "record {number} of {stream} at {} by {via}", node.name);
    }
}

fn parsed(lines: &[u8]) -> Vec<Value> {
    str::from_utf8(lines).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn attributes_pass_through_two_clusters_the_json_format_and_every_compression() {
    let lab = Lab::up("--clusters a,b");
    let (a, b) = (lab.node("a"), lab.node("b"));
    for compression in ["none", "lz4", "zstd"] {
        let (stream, copy) = (compression, &format!("{compression}-copy"));
        a.ok(&format!("stream create {stream} --to b --roll-bytes 20KiB --compression {compression}"));
        produce(&a, stream, 0..2000);
        b.await_state(stream, "idle");
        for (node, via) in
            [(&a, Via::SharedMemory), (&a, Via::Network), (&b, Via::SharedMemory), (&b, Via::Network)]
        {
            assert_holds(node, stream, via, 2000);
        }
        let lines = b.ok(&format!("consume {stream} --count 2000 --format json"));
        assert_same(
            &a.run_on(&format!("dump --stream {stream} --format json"), &a.data).succeeds(),
            &lines,
            "dump",
        );
        assert_eq!(a.run_on(&format!("verify {stream} --json --data"), &a.data).status(), Some(0));
        a.ok(&format!("verify {stream}"));

        a.ok(&format!("stream create {copy} --compression {compression}"));
        let mut producer = a.run(&format!("produce {copy} --format json"));
        producer.feed(&lines).succeeds();
        assert_eq!(producer.errors(), "");
        assert_holds(&a, copy, Via::Auto, 2000);
    }
    lab.restart("b");
    assert_holds(&lab.node("b"), "zstd", Via::Network, 2000);
}

#[test]
fn attributes_are_read_as_people_write_them_and_other_forms_are_refused() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    let send = |line: &str| {
        let mut producer = node.run("produce s --format json");
        producer.feed(line.as_bytes());
        producer
    };
    // What follows the time in the line that `consume` writes.
    let last = || {
        let line = String::from_utf8(node.ok("consume s --from -1 --no-follow --format json")).unwrap();
        line.split_once(r#"Z","#).unwrap().1.trim_end().to_owned()
    };
    let noon = r#","timestamp":"2026-01-31T12:00:00.250000000Z""#;
    let headers =
        r#","headers":[{"name":"b","value":"1.50"},{"name":"a","value":null},{"name":"b","value":""}]"#;
    let binary = r#","headers":[{"name":"id","value":"/wA=","encoding":"base64"}]"#;
    for (fields, stored, warning) in [
        (r#","timestamp":null,"headers":{}"#, "", ""),
        (r#","timestamp":1769860800250"#, noon, ""),
        (r#","timestamp":"1769860800250""#, noon, ""),
        (r#","timestamp":"2026-01-31T12:00:00.25Z""#, noon, ""),
        (r#","timestamp":"2026-01-31 13:30:00.250+01:30""#, noon, ""),
        (
            r#","timestamp":1769860800"#,
            r#","timestamp":"1970-01-21T11:37:40.800000000Z""#,
            "multiply it by 1000",
        ),
        (r#","headers":{"b":1.50,"a":null,"b":""}"#, headers, ""),
        (r#","headers":[["b","1.50"],{"key":"a","value":null},{"name":"b","value":""}]"#, headers, ""),
        (binary, binary, ""),
        (r#","unit":"C","timestamp":"noon""#, "", "sent without its timestamp"),
        (r#","Headers":{"a":"1"}"#, "", r#"write it as "headers""#),
    ] {
        let mut producer = send(&format!(r#"{{"value":"v"{fields}}}"#));
        producer.succeeds();
        let said = producer.errors();
        assert!(said.contains(warning) && said.is_empty() == warning.is_empty(), "{fields}: {said}");
        assert_eq!(last(), format!(r#""key":null,"value":"v"{stored}}}"#), "{fields}");
    }
    let long_name = format!(r#""headers":{{"{}":""}}"#, "n".repeat(65_536));
    for (field, message) in [
        (r#""timestamp":"2026-01-31T12:00:00""#, "with its time zone"),
        (r#""timestamp":"31/01/2026""#, "which is not a time"),
        (r#""timestamp":1769860800.25"#, "whole milliseconds"),
        (r#""timestamp":1769860800250000"#, "not in the years 1970 to 2553"),
        (r#""timestamp":"1969-12-31T23:59:59Z""#, "not in the years 1970 to 2553"),
        (r#""headers":"a=1""#, "neither an object nor a list"),
        (r#""headers":["a=1","b=2"]"#, "not a name and a value"),
        (r#""headers":[{"name":"a"}]"#, "not a name and a value"),
        (r#""headers":{"a":{"b":1}}"#, "give it a string, or null"),
        (r#""headers":[{"name":"a","value":"!","encoding":"base64"}]"#, "is not base64"),
        (&long_name, "shorten it"),
    ] {
        let mut producer = send(&format!(r#"{{"value":"v",{field}}}"#));
        producer.succeeds();
        assert!(producer.errors().contains(message), "{}", producer.errors());
        assert_eq!(last(), r#""key":null,"value":"v"}"#);
    }

    send(r#"{"key":null,"value":null}"#).succeeds();
    assert_eq!(last(), r#""key":null,"value":null}"#);
    let mut consumer = node.run("consume s --no-follow --format binary");
    node.run("produce s --format binary").feed(&consumer.succeeds()).succeeds();
    assert!(consumer.errors().contains("leaves out the records' timestamps and headers"));
    assert_eq!(last(), r#""key":null,"value":null}"#);
}

#[test]
fn consumers_that_share_blocks_each_get_all_attributes() {
    let lab = Lab::up("--clusters a --set cache.lifetime=1h");
    let node = lab.node("a");
    node.ok("stream create s --roll-bytes 300KiB");
    produce(&node, "s", 0..3000);
    for via in [Via::SharedMemory, Via::Network] {
        let client = client(&node);
        let open = |_| (client.consumer("s", ConsumerOptions::new().via(via).follow(false)).unwrap(), 0);
        let mut consumers = Vec::from_iter((0..6).map(open));
        for goal in (100..=3000).step_by(100) {
            for (index, (consumer, next)) in consumers.iter_mut().enumerate() {
                while *next < goal {
                    let batch = consumer.next_batch([1, 7, usize::MAX][index % 3]).unwrap().unwrap();
                    assert_eq!(batch.len(), batch.clone().count());
                    for record in batch {
                        assert!(Given::from(record) == Given::numbered(*next), "record {next} by {via}");
                        *next += 1;
                    }
                }
            }
        }
        assert!(consumers.iter().any(|(consumer, _)| consumer.stats().reused_bytes > 0), "by {via}");
    }
}

#[test]
fn a_record_of_32_mib_may_have_most_of_them_in_its_value_or_in_a_header() {
    let lab = Lab::up("--clusters a,b");
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b");
    // The flags, the two lengths and the name of the header.
    let room = MAX_RECORD_BYTES - 8;
    let record = |value: usize, header: usize| Given {
        key: None,
        value: Some(vec![b'v'; value]),
        timestamp: None,
        headers: vec![("h".into(), Some(vec![b'h'; header]))],
    };
    let largest = [record(room - 5, 5), record(5, room - 5)];
    let producer = client(&a).producer("s").unwrap();
    assert!(producer.send_record(&record(room - 5, 6).to_new_record()).is_err());
    largest.iter().for_each(|given| drop(producer.send_record(&given.to_new_record()).unwrap()));
    producer.close().unwrap();
    for (node, via) in [(&a, Via::SharedMemory), (&b, Via::Network)] {
        let mut consumer = client(node).consumer("s", ConsumerOptions::new().via(via)).unwrap();
        assert!(largest.iter().all(|given| Given::from(consumer.next().unwrap().unwrap()) == *given));
    }
    a.run_on("verify --data", &a.data).succeeds();
    let line = format!(r#"{{"value":"{}","headers":{{"h":"sixsix"}}}}"#, "v".repeat(room - 5));
    a.run("produce s --format json")
        .feed(line.as_bytes())
        .fails(1, "line 1 of standard input is over the record limit");
}

#[test]
fn a_checkpoint_inside_a_compressed_batch_resumes_with_the_right_attributes() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --compression zstd");
    let producer = client(&node).linger(TEST_TIMEOUT).producer("s").unwrap();
    (0..100).for_each(|number| drop(producer.send_record(&Given::numbered(number).to_new_record()).unwrap()));
    producer.close().unwrap();
    let checkpoint = lab.path("checkpoint");
    let resume = |count| {
        node.run_on(&format!("consume s --format json --count {count} --checkpoint"), &checkpoint).succeeds()
    };
    let first = resume(33);
    assert!(fs::read_to_string(&checkpoint).unwrap().contains("skip"), "it is inside a batch");
    assert_same(
        &[first, resume(1), resume(66)].concat(),
        &node.ok("consume s --no-follow --format json"),
        "resumed",
    );
    assert_holds(&node, "s", Via::Auto, 100);
}

#[test]
fn killed_nodes_lose_no_attributes_and_drop_a_record_whose_trailer_is_torn() {
    let lab = Lab::up("--clusters a,b");
    let a = lab.node("a");
    a.ok("stream create s --to b --roll-bytes 100KiB");
    let producer = client(&a).producer("s").unwrap();
    for (round, victim) in (0..).zip(["a", "b", "a"]) {
        let send = |number| producer.send_record(&Given::numbered(number).to_new_record()).unwrap();
        let receipts: Vec<_> = (round * 2000..(round + 1) * 2000).map(send).collect();
        receipts[0].durable().unwrap();
        lab.restart(victim);
    }
    producer.close().unwrap();
    lab.nodes().iter().for_each(|node| assert_holds(node, "s", Via::Network, 6000));
    lab.assert_same_files();

    a.ok("stream create torn");
    let line = br#"{"value":"v","headers":{"name":"value"}}"#;
    (0..2).for_each(|_| drop(a.run("produce torn --format json").feed(line).succeeds()));
    lab.kill("a");
    let (path, bytes) =
        a.files().into_iter().rfind(|(path, _)| path.to_string_lossy().contains("torn")).unwrap();
    fs::write(a.data.join(path), &bytes[..bytes.len() - 3]).unwrap();
    assert_eq!(parsed(&a.run_on("dump --stream torn --format json", &a.data).succeeds()).len(), 1);
    lab.start("a");
    assert_eq!(a.run("produce torn --format json --print-acks").feed(line).succeeds(), b"0 1\n");
    let kept = parsed(&a.ok("consume torn --no-follow --format json"));
    assert_eq!(
        Vec::from_iter(kept.iter().map(|line| &line["headers"])),
        [&json!([{"name": "name", "value": "value"}]); 2]
    );
}

#[test]
fn a_damaged_trailer_is_reported_and_repaired_and_a_forged_one_differs_from_the_sources() {
    let lab = Lab::up("--clusters a,b --set disk.scrub_rate=0");
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b --roll-bytes 4KiB");
    let line = |number| format!("{{\"value\":\"v\",\"headers\":{{\"n\":\"header {number:03}\"}}}}\n");
    for numbers in [0..100, 100..200] {
        a.run("produce s --format json").feed(numbers.map(line).collect::<String>().as_bytes()).succeeds();
    }
    lab.assert_same_files();
    let lines = a.ok("consume s --no-follow --format json");
    let find = |bytes: &[u8]| bytes.windows(10).position(|window| window == b"header 020");
    let (path, whole) = b.files().into_iter().find(|(_, bytes)| find(bytes).is_some()).unwrap();
    let at = find(&whole).unwrap();
    let replace = |bytes: &[u8]| {
        lab.kill("b");
        fs::write(b.data.join(&path), bytes).unwrap();
        lab.start("b");
    };

    let mut damaged = whole.clone();
    damaged[at] ^= 1;
    replace(&damaged);
    let mut consumer = b.run("consume s --no-follow --no-failover --format json");
    consumer.fails(1, "record 20 of shard 0");
    assert!(lines.starts_with(&consumer.output()) && count(&consumer.output()) == 20);
    let mut verifier = b.run_on("verify --data", &b.data);
    verifier.fails(1, "some files are damaged");
    assert!(String::from_utf8(verifier.output()).unwrap().contains("from record 20 on"));
    let mut dump = b.run_on("dump --format json", &b.data);
    dump.fails(1, "tailcast repair");
    assert_eq!(count(&dump.output()), 199);
    a.run_on("repair", &b.data).succeeds();
    lab.restart("b");
    assert_same(&b.ok("consume s --no-follow --no-failover --format json"), &lines, "the repaired copy");

    // The flags, the two lengths and the name lie between the trailer's header and the header's value.
    let trailer = at - 8 - HEADER_BYTES;
    let name = tailcast_proto::FileName::parse(path.file_name().unwrap().to_str().unwrap()).unwrap();
    let offset: Offset = name.start.offset + trailer;
    let header = Header::parse(offset, whole[trailer..].first_chunk().unwrap()).unwrap();
    let mut forged = whole[..trailer].to_vec();
    frame::put(&mut forged, offset, header.stamp, Body::value(header.body(&damaged[trailer..]).value));
    forged.extend_from_slice(&whole[forged.len()..]);
    replace(&forged);
    let mut verifier = a.run("verify s");
    verifier.fails(1, "a cluster differs");
    assert!(String::from_utf8(verifier.output()).unwrap().contains("record 20 of shard 0 differs"));
}
