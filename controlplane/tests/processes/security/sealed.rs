//! What a hostile network sees of records, and what it can do to them. Each test runs without credentials too, to show
//! that it would notice.

use super::{tap::Tap, *};
use rustix::process::Signal;
use tailcast_trust::seal;

const MARKER: &[u8] = b"confidential";

fn records(count: usize) -> Vec<u8> {
    [MARKER, b"\n"].concat().repeat(count)
}

fn run_by(tap: &Tap, node: &Node, arguments: &str) -> Process {
    Process::start(node.command(arguments).env("TAILCAST_SERVER", tap.server.to_string()))
}

/// The datagrams of a producer, a copy, a consumer, and a consumer that has failed over from another cluster.
fn capture(security: &str) -> Vec<Vec<u8>> {
    let lab = Lab::up(&format!("--clusters a,b --security {security}"));
    let (a, b) = (lab.node("a"), lab.node("b"));
    let tap = Tap::start(&lab, "a", |_, _, _| Vec::new());
    a.set_topology(&lab.topology().replace(&a.server, &tap.server.to_string()));
    wait_for("the topology", || b.json("status")["topology_version"] == 1);
    a.ok("stream create s --to b");
    let batch = records(5000);
    run_by(&tap, &a, "produce s").feed(&batch).succeeds();
    assert_same(&run_by(&tap, &a, "consume s --via net --no-follow").succeeds(), &batch, "in a");
    await_current(&b);
    let mut roaming = b.run("consume s --via net --failover-after 1s");
    roaming.wait_for_output(batch.len());
    b.signal(Signal::KILL);
    let requests = a.counter("chunk_requests");
    a.produce("s", &batch);
    roaming.wait_for_output(2 * batch.len());
    assert!(a.counter("chunk_requests") > requests);
    let captured = tap.captured();
    assert!(captured.iter().map(Vec::len).sum::<usize>() > 3 * batch.len());
    captured
}

#[test]
fn a_capture_holds_no_record() {
    let shows = |datagram: &Vec<u8>| datagram.windows(MARKER.len()).any(|bytes| bytes == MARKER);
    let open = std::thread::spawn(|| capture("none"));
    let sealed = capture("tls");
    assert!(open.join().unwrap().iter().any(shows) && !sealed.iter().any(shows));
    let replies = Vec::from_iter(sealed.iter().filter(|datagram| seal::reply_id(datagram).is_some()));
    let salts_and_nonces =
        std::collections::HashSet::<&[u8]>::from_iter(replies.iter().map(|reply| &reply[10..34]));
    assert!(replies.len() > 20 && salts_and_nonces.len() == replies.len());
}

/// A made-up answer that is not sealed, the true one with a bit changed, and earlier ones as they were and with the
/// request's id.
fn forge(request: &[u8], reply: &[u8], earlier: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let inner = seal::SealedRequest::parse(request).map_or(request, |sealed| sealed.inner);
    let Ok(Request { id, ask: Ask::Read { chunks, .. }, .. }) = Request::decode(inner) else {
        return Vec::new();
    };
    let range = chunks.range(chunks.mask.ilog2());
    let mut made_up = vec![0; 5000];
    let len = Reply::Piece { offset: range.start, data: &vec![7; range.end.since(range.start)], last: false }
        .encode(id, &mut made_up);
    let mut altered = reply.to_vec();
    altered[reply.len() / 2] ^= 1;
    let replayed = earlier
        .iter()
        .rev()
        .filter(|datagram| seal::reply_id(datagram).is_some_and(|other| other != id))
        .take(1);
    let replayed =
        replayed.flat_map(|old| [old.clone(), [&old[..2], &id.to_le_bytes(), &old[10..]].concat()]);
    [made_up[..len].to_vec(), altered].into_iter().chain(replayed).collect()
}

#[test]
fn altered_made_up_and_replayed_datagrams_are_never_taken() {
    let takes_forgeries = |security: &str| {
        let lab = Lab::up(&format!("--clusters a --security {security}"));
        let node = lab.node("a");
        let tap = Tap::start(&lab, "a", forge);
        node.ok("stream create s");
        let mut consumer = run_by(&tap, &node, "consume s --via net --no-failover --stats --count 10000");
        for batch in 1..=5 {
            node.produce("s", &records(2000));
            wait_for("the records", || {
                consumer.has_ended() || consumer.output().len() >= batch * records(2000).len()
            });
        }
        // A forged chunk fails its checksum, so the consumer turns to the files or gives up.
        consumer.status() != Some(0)
            || consumer.output() != records(10_000)
            || consumer.stat("durable_reads") > 0
    };
    assert_eq!(["none", "tls"].map(takes_forgeries), [true, false]);
}

#[test]
fn a_setting_refuses_clear_reads_and_consumers_need_none() {
    let scene = Scene::new("--clusters a --nodes 2 --set security.require_sealed_reads=true");
    let Scene { lab, node, access, .. } = &scene;
    let reader = Reader::new(access);
    for ask in [Reader::READ, Reader::HEADS] {
        assert!(!reader.is_served(ask, &access.tickets) && reader.is_served_sealed(ask, access));
    }
    assert!(access.nodes.iter().all(|node| !node.has_rdma));
    await_entry(&lab.node(access.owner(0).unwrap().0.name.as_str()), "refusals.log", &["not sealed"]);
    let input = lines(3, 1 << 20);
    node.produce("t", &input);
    let mut consumer = node.run("consume t --via net --no-follow --stats");
    assert_same(&consumer.succeeds(), &[b"secret\n", &input[..]].concat(), "sealed");
    assert!(consumer.stat("durable_bytes") < input.len() as u64 && lab.total("requests_sealed") > 4);

    let site = Site::new();
    site.configure(7400, "security.require_sealed_reads = true");
    site.check(7400).fails(1, "works only with credentials");
}
