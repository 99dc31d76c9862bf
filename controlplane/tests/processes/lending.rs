//! Records that are lent from shared memory, and consumers that hold their pins for too long or write junk.

use crate::harness::*;
use rustix::{
    net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg},
    process::{Pid, Signal, kill_process},
};
use std::{
    fs::File,
    io::{IoSliceMut, Read, Write},
    mem::MaybeUninit,
    os::unix::{fs::FileExt, net::UnixStream},
    process::{Child, Stdio},
};
use tailcast_cache::grant;
use tailcast_client::{ConsumerOptions, Start, Via};

/// Of the stream's cache of 4 MiB.
const LAP_RECORDS: usize = 32_000;

/// A node whose stream `s` has gone round its cache once.
fn lapped() -> (Lab, Node) {
    let lab = Lab::up("--clusters a --set cache.lifetime=1h");
    let node = lab.node("a");
    node.ok("stream create s --cache-bytes 4MiB");
    node.produce("s", &numbered(0..LAP_RECORDS));
    (lab, node)
}

/// Produces lap `number` piece by piece, while another consumer gets every record from the cache.
fn go_round(node: &Node, number: usize) {
    let options = ConsumerOptions::new().via(Via::SharedMemory).share(false).start(Start::End);
    let mut consumer = client(node).consumer("s", options).unwrap();
    for first in (number * LAP_RECORDS..(number + 1) * LAP_RECORDS).step_by(LAP_RECORDS / 4) {
        let piece = numbered(first..first + LAP_RECORDS / 4);
        node.produce("s", &piece);
        for line in piece.split_inclusive(|byte| *byte == b'\n') {
            assert_eq!(consumer.next().unwrap().unwrap().value, line.trim_ascii_end());
        }
    }
    assert_eq!(consumer.stats().durable_reads, 0);
}

fn used_bytes(node: &Node) -> u64 {
    let status = node.json("status");
    // The pool is whole hugepages.
    (status["cache_bytes"].as_u64().unwrap() >> 21 << 21) - status["cache_free_bytes"].as_u64().unwrap()
}

#[test]
fn a_lent_batch_stays_as_it_is_while_the_cache_goes_round_and_after_the_node_has_died() {
    let (lab, node) = lapped();
    let first = LAP_RECORDS - 5000;
    let options = ConsumerOptions::new().via(Via::SharedMemory).start(Start::Sequence(first as u64));
    let mut consumer = client(&node).consumer("s", options).unwrap();
    let mut next = first;
    // A step that straddles two segments is copied.
    while consumer.stats().lent_bytes == 0 || next == first {
        next = consumer.next().unwrap().unwrap().sequence as usize + 1;
    }
    let values = Vec::from_iter(consumer.next_batch(usize::MAX).unwrap().unwrap().map(|record| record.value));
    (1..4).for_each(|lap| go_round(&node, lap));
    assert!(node.metric("cache_pinned_slots") > 0.0);
    lab.kill("a");
    assert_same(
        &[values.join(&b'\n'), b"\n".into()].concat(),
        &numbered(next..next + values.len()),
        "the batch",
    );
}

/// A consumer from the last lap's end on, that is stuck writing a lent record to a pipe which nobody reads.
fn stuck(node: &Node, laps: usize) -> (Child, Vec<u8>) {
    let first = laps * LAP_RECORDS - 10_000;
    let mut command = node.command(&format!("consume s --via shm --no-follow --from {first}"));
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut expected = numbered(first..laps * LAP_RECORDS);
    let mut begun = [0];
    child.stdout.as_mut().unwrap().read_exact(&mut begun).unwrap();
    assert_eq!(begun[0], expected.remove(0));
    (child, expected)
}

#[test]
fn consumers_that_are_paused_or_killed_with_pins_delay_no_one_and_keep_little() {
    let (_lab, node) = lapped();
    let mut consumers = Vec::new();
    // One may just be stuck in a step that it has copied.
    let mut laps = 1;
    while consumers.len() < 4 || node.metric("cache_pinned_slots") == 0.0 {
        assert!(laps < 10, "no consumer holds a pin");
        let consumer = stuck(&node, laps);
        if consumers.len() % 2 == 0 {
            kill_process(Pid::from_child(&consumer.0), Signal::STOP).unwrap();
        }
        consumers.push(consumer);
        go_round(&node, laps);
        laps += 1;
    }
    assert!(
        node.metric("cache_pinned_slots") <= 64.0 * consumers.len() as f64 && used_bytes(&node) <= 4 << 20
    );

    let (mut resumed, expected) = consumers.remove(0);
    kill_process(Pid::from_child(&resumed), Signal::CONT).unwrap();
    let mut rest = Vec::new();
    resumed.stdout.take().unwrap().read_to_end(&mut rest).unwrap();
    assert_same(&rest, &expected, "the consumer that was paused");
    assert!(resumed.wait().unwrap().success());
    for (mut killed, _) in consumers {
        killed.kill().and_then(|()| killed.wait()).unwrap();
    }
    wait_for("the mappings to end", || node.json("status")["mappings"] == 0);
    go_round(&node, laps);
    assert_eq!(node.metric("cache_pinned_slots"), 0.0);
}

/// All that a consumer is given.
struct Granted {
    _connection: UnixStream,
    lending: UnixStream,
    pins: File,
    /// The heads, and the segments with their ids.
    regions: Vec<(u64, File)>,
}

fn granted(node: &Node) -> Granted {
    let access = node.access("s");
    let path = grant::ShortPath::to(access.nodes[0].socket.as_ref().unwrap()).unwrap();
    let mut connection = UnixStream::connect(&path.path).unwrap();
    connection.write_all(&grant::request(access.nodes[0].instance, access.stream.id, 0)).unwrap();
    let (heads, lending) = grant::receive(&connection).unwrap().unwrap();
    let mut lending = UnixStream::from(lending.unwrap());
    lending.set_nonblocking(false).unwrap();
    lending.write_all(&[1, 1, 0, 0, 0, 0, 0, 0]).unwrap();
    let mut listed = std::iter::from_fn(|| {
        let mut bytes = [0; 8];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(&lending, &mut [IoSliceMut::new(&mut bytes)], &mut control, RecvFlags::CMSG_CLOEXEC).unwrap();
        let RecvAncillaryMessage::ScmRights(mut fds) = control.drain().next()? else { return None };
        Some((u64::from_le_bytes(bytes) >> 32, File::from(fds.next()?)))
    });
    let pins = listed.next().unwrap().1;
    let regions = [(0, heads.into())].into_iter().chain(listed).collect();
    Granted { _connection: connection, lending, pins, regions }
}

#[test]
fn junk_in_all_that_a_consumer_can_write_harms_no_one() {
    let (_lab, node) = lapped();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut hostile = [(); 4].map(|()| granted(&node));
    for file in hostile[0].regions.iter().map(|(_, file)| file) {
        assert!(file.write_at(b"x", 0).is_err() && file.set_len(0).is_err());
    }
    assert!(hostile[0].regions.len() > 3 && hostile[0].pins.set_len(0).is_err());

    let mut junk = [0; 4096];
    for consumer in &hostile {
        rng.fill(&mut junk);
        consumer.pins.write_all_at(&junk, 0).unwrap();
    }
    go_round(&node, 1);

    // Between them they pin every slot that there is.
    let slots = |file: &File| file.metadata().unwrap().len() / 4096;
    let runs = hostile[0].regions[1..]
        .iter()
        .flat_map(|(id, file)| (0..slots(file)).step_by(64).map(move |at| (*id, at)));
    let pins =
        Vec::from_iter(runs.map(|(id, first)| (1u64 << 63 | id << 36 | first << 6 | 63).to_le_bytes()));
    for (consumer, pins) in hostile.iter().zip(pins.chunks(8)) {
        consumer.pins.write_all_at(pins.as_flattened(), 0).unwrap();
    }
    (2..4).for_each(|lap| go_round(&node, lap));
    assert!(node.metric("cache_pinned_slots") > 900.0 && used_bytes(&node) <= 16 << 20);

    // Some ask without ever reading an answer, and the others send anything.
    for (index, consumer) in hostile.iter_mut().enumerate() {
        consumer.lending.set_nonblocking(true).unwrap();
        for _ in 0..100 {
            rng.fill(&mut junk);
            let message =
                if index % 2 == 0 { &[1, 1, 0, 0, 0, 0, 0, 0] } else { &junk[..rng.usize(1..4096)] };
            let _ = consumer.lending.write(message);
        }
    }
    go_round(&node, 4);
    drop(hostile);
    wait_for("the mappings to end", || node.json("status")["mappings"] == 0);
    (5..8).for_each(|lap| go_round(&node, lap));
    assert_eq!(node.metric("cache_pinned_slots"), 0.0);
    assert_same(&node.ok("consume s --no-follow"), &numbered(0..8 * LAP_RECORDS), "the stream");
}
