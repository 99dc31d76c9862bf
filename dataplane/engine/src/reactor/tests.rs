use super::{Setup, Stepped};
use crate::{
    control::{Command, Rates},
    testing::{self, FakePort, KEY, POLICY},
};
use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};
use tailcast_net::poll::Polling;
use tailcast_proto::{
    Offset, Time,
    datagram::{Ask, Chunks, Reply, Request},
    limits::CHUNK_BYTES,
};
use tailcast_quic::settings::{Identity, SERVER_NAME};

fn stepped(port: FakePort, now: Instant) -> Stepped {
    let certified = rcgen::generate_simple_self_signed([SERVER_NAME.to_owned()]).unwrap();
    let setup = Setup {
        index: 0,
        sleeper: None,
        core: 0,
        polling: Polling::Busy,
        port: Box::new(port),
        identity: Identity {
            certificate: certified.cert.der().to_vec(),
            key: certified.signing_key.serialize_der(),
        },
        guard: None,
        disk: Default::default(),
        cluster: testing::cluster(1).into(),
        rates: Rates { disk_read: 1, refill: 1, catch_up: 1 },
    };
    Stepped::new(setup, [0; 32], now).unwrap()
}

/// It counts whole turns of the loop, ticks among them, from the request's arrival to the last reply.
#[test]
fn serving_chunks_allocates_nothing() {
    const CHUNKS: u64 = 32;
    const REQUESTS: usize = 100;
    let mut now = Instant::now();
    let port = FakePort::default();
    let mut engine = stepped(port.clone(), now);
    let (cache, mut lane) = testing::cache();
    (0..CHUNKS).for_each(|chunk| lane.put_chunk(KEY.shard, chunk, &[1; CHUNK_BYTES], now));
    let attach =
        Command::Attach { name: "orders".parse().unwrap(), cache, lane: Some(lane.into()), policy: POLICY };
    assert!(engine.send(attach).is_ok());
    let mut read = |cookie| {
        // The last chunk is missing, and the others take more than one turn's share of datagrams.
        let chunks = Chunks::covering(Offset(0)..Offset::of_chunk(CHUNKS + 1));
        let request =
            Request { id: 1, cookie, proof: 0, key: KEY, ask: Ask::Read { chunks, max_datagram: 1472 } };
        let mut out = [0; 1200];
        let len = request.encode(&mut out);
        port.deliver(&out[..len]);
        now += Duration::from_millis(10);
        while engine.turn(now, Time(0)) == now {}
    };
    read(0);
    let Ok((_, Reply::Cookie(cookie))) = Reply::decode(&port.take_sent()[0]) else {
        panic!("no cookie came")
    };

    let counted = allocation_counter::measure(|| (0..REQUESTS).for_each(|_| read(cookie)));

    let sent = port.take_sent();
    let served = sent.iter().map(|datagram| match Reply::decode(datagram).unwrap().1 {
        Reply::Piece { data, .. } => data.len(),
        _ => 0,
    });
    assert_eq!(served.sum::<usize>(), REQUESTS * CHUNKS as usize * CHUNK_BYTES);
    assert_eq!(counted.count_total, 0);
    assert!(allocation_counter::measure(|| drop(std::hint::black_box(vec![0u8; 1]))).count_total > 0);
}

#[test]
fn only_the_reactor_knows_other_components() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut imports = 0;
    for component in ["cache", "control", "fetch", "probe", "rma", "session", "shard"] {
        for path in fs::read_dir(source.join(component)).unwrap().map(|entry| entry.unwrap().path()) {
            let text = fs::read_to_string(&path).unwrap();
            let product =
                text.split("#[cfg(test)]").next().filter(|_| !path.ends_with("tests.rs")).unwrap_or_default();
            assert!(!product.contains("super::super"), "{} reaches out of its component", path.display());
            for (at, prefix) in product.match_indices("crate::") {
                assert!(
                    product[at + prefix.len()..].starts_with("common"),
                    "{} uses a sibling",
                    path.display()
                );
                imports += 1;
            }
        }
    }
    assert!(imports > 0);
}
