//! Keys, binary records and compression.

use crate::harness::*;
use serde_json::Value;
use tailcast_client::{MAX_KEY_BYTES, MAX_RECORD_BYTES};

/// Each shard's keys and values, in order.
fn content(node: &Node, stream: &str) -> Vec<Vec<u8>> {
    (0..4)
        .map(|shard| node.ok(&format!("consume {stream} --no-follow --format binary --shard {shard}")))
        .collect()
}

#[test]
fn a_key_goes_to_the_shard_of_its_crc32c() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --shards 1000");
    // The check value of CRC-32C is 0xE3069283, or 3,808,858,755.
    let mut producer = node.run("produce s --key-separator := --print-acks");
    producer
        .feed(b"123456789:=a:=b\r\n:=\n123456789:=\nno key\n")
        .fails(1, "line 4 of standard input has no \":=\" after its key");
    assert_eq!(producer.output(), b"755 0\n0 0\n755 1\n");
    let first: Value =
        serde_json::from_slice(&node.ok("consume s --shard 755 --count 1 --format json")).unwrap();
    assert_eq!([&first["key"], &first["value"]], ["123456789", "a:=b\r"]);
}

#[test]
fn consume_piped_to_produce_reproduces_a_stream() {
    let (lab, mut rng) = (Lab::up("--clusters a"), fastrand::Rng::with_seed(1));
    let node = lab.node("a");
    node.ok("stream create s --shards 4");
    let producer = client(&node).producer("s").unwrap();
    let samples: [&[u8]; 7] =
        [b"", b"\n", b"a\r\nb", b"\xef\xbb\xbfbom", b"caf\xe9", b"\0\0", b"\xff\xfea\0\n\0"];
    for _ in 0..2000 {
        let random: Vec<u8> = (0..rng.usize(..300)).map(|_| rng.u8(..)).collect();
        let [key, value] = [(); 2].map(|()| samples.get(rng.usize(..10)).copied().unwrap_or(&random));
        match rng.usize(..3) {
            0 => producer.send(value),
            1 => producer.send_keyed(key, value),
            _ => producer.delete(key),
        }
        .unwrap();
    }
    producer.send_keyed(&[7; MAX_KEY_BYTES], b"longest").unwrap();
    assert!(producer.delete(&[7; MAX_KEY_BYTES + 1]).is_err());
    producer.close().unwrap();
    for (format, compression) in [("json", "lz4"), ("binary", "zstd")] {
        node.ok(&format!("stream create {format} --shards 4 --compression {compression}"));
        node.run(&format!("produce {format} --format {format}"))
            .feed(&node.ok(&format!("consume s --no-follow --format {format}")))
            .succeeds();
        assert!(content(&node, format) == content(&node, "s"), "{format}");
    }
}

#[test]
fn input_is_taken_as_people_save_it_and_a_mistake_names_its_line() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    let raw = b"\xef\xbb\xbfbom\r\ncaf\xe9\r\n\0\n\na\0b\n";
    node.produce("s", raw);
    node.run("produce s --format json")
        .feed(
            b"\xef\xbb\xbf{\"value\": \"x\"}\r\n\r\n{\"value\": \"AAo=\", \"encoding\": \"base64\"}\r\n\r\n",
        )
        .succeeds();
    let utf16 =
        |bytes: fn(u16) -> [u8; 2]| "first\r\nsecond\r\n".encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    for (format, input, message) in [
        ("raw", &utf16(u16::to_le_bytes)[..], "is UTF-16 text"),
        ("raw", &utf16(u16::to_be_bytes), "iconv -f UTF-16"),
        ("json", b"\n{\"key\": \"k\"}", "line 2 of standard input is not like"),
        ("json", b"{\"value\": null}", "has neither a key nor a value"),
        ("json", b"{\"value\": \"!\", \"encoding\": \"base64\"}", "is not base64"),
        ("binary", b"some text that is long enough", "check that it is in the binary format"),
        ("binary", b"\0\0\0\0\xff\xff\xff\xff\x05\0\0\0cut", "record 1 of standard input is cut short"),
    ] {
        node.run(&format!("produce s --format {format}")).feed(input).fails(1, message);
    }
    assert_eq!(node.ok("consume s --no-follow"), [&raw[..], b"x\n\0\n\n"].concat());
}

#[test]
fn short_records_are_compressed_once_and_survive_hops_and_restarts() {
    let lab = Lab::up("--clusters a,b");
    let (node, largest) = (lab.node("a"), [&vec![b'x'; MAX_RECORD_BYTES][..], b"\n"].concat());
    node.ok("stream create s --to b --roll-bytes 64KiB");
    let parts = [numbered(0..40_000), largest, numbered(40_000..80_000), numbered(80_000..80_100)];
    for (part, compression) in parts.iter().zip(["lz4", "lz4", "zstd", "none"]) {
        node.ok(&format!("stream update s --compression {compression}"));
        let before = node.stored_bytes();
        let mut producer = node.run("produce s --print-acks --retry-for 2m");
        producer.feed(part).wait_for_output(1);
        lab.restart("a");
        producer.succeeds();
        assert_eq!(node.stored_bytes() - before < part.len() / 4, compression != "none", "{compression}");
    }
    lab.assert_everywhere("s", &parts.concat());
    assert_same(&Process::start(tailcast("dump").arg(&node.data)).succeeds(), &parts.concat(), "the dump");
}
