use super::{
    RmaServer,
    server::{LONGEST_TURN, MAX_QUEUE_DELAY},
};
use crate::{
    common::{Counters, SharedCache},
    testing::{self, FakePort, KEY, ROUTE},
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_cache::LaneWriter;
use tailcast_proto::{
    Head, Offset, Time,
    datagram::{Ask, Chunks, Page, Reply, Request},
    limits::CHUNK_BYTES,
};
use tailcast_trust::{Purpose, Secret, Tickets};

/// A server whose cache holds chunks 0 and 2, each filled with its number.
struct Fixture {
    server: RmaServer,
    cache: Arc<SharedCache>,
    lane: LaneWriter,
    port: FakePort,
    counters: Counters,
    now: Instant,
    cookie: u64,
    proof: u64,
}

impl Fixture {
    fn new() -> Self {
        let now = Instant::now();
        let (cache, mut lane) = testing::cache();
        [0, 2]
            .into_iter()
            .for_each(|chunk| lane.put_chunk(KEY.shard, chunk, &[chunk as u8; CHUNK_BYTES], now));
        let mut server = RmaServer::new(std::task::Waker::noop().clone());
        server.attach(cache.clone(), Tickets::default());
        let port = FakePort::default();
        let mut fixture =
            Self { server, cache, lane, port, counters: Counters::default(), now, cookie: 0, proof: 0 };
        fixture.ask(read(1));
        let [challenge] = &fixture.serve(64)[..] else {
            panic!("a request with no cookie gets one datagram")
        };
        let Reply::Cookie(cookie) = reply(challenge) else { panic!("it gets no chunk") };
        Self { cookie, ..fixture }
    }

    fn ask(&mut self, ask: Ask) {
        let mut out = [0; 1200];
        let len = Request { id: 7, cookie: self.cookie, proof: self.proof, key: KEY, ask }.encode(&mut out);
        self.server.handle_datagram(ROUTE, &out[..len], &mut self.counters);
    }

    fn serve(&mut self, datagrams: usize) -> Vec<Vec<u8>> {
        self.server.serve(self.now, &mut self.port, &mut self.counters, datagrams);
        self.port.take_sent()
    }
}

fn read(chunks: u64) -> Ask {
    Ask::Read { chunks: Chunks::covering(Offset(0)..Offset::of_chunk(chunks)), max_datagram: 1472 }
}

fn reply(datagram: &[u8]) -> Reply<'_> {
    Reply::decode(datagram).unwrap().1
}

#[test]
fn a_read_gets_the_cached_chunks_and_then_the_mask_of_the_missing_ones() {
    let mut fixture = Fixture::new();
    fixture.ask(read(3));
    let mut sent = fixture.serve(64);
    assert_eq!(reply(&sent.pop().unwrap()), Reply::Missing { mask: 0b010 });
    let mut bytes = Vec::new();
    for datagram in &sent {
        let Reply::Piece { offset, data, last: false } = reply(datagram) else { panic!("not a piece") };
        assert_eq!(offset.chunk(), u64::from(data[0]));
        bytes.extend_from_slice(data);
    }
    assert_eq!(bytes, [[0; CHUNK_BYTES], [2; CHUNK_BYTES]].concat());
    assert_eq!((fixture.counters.chunks_served, fixture.counters.chunks_missed), (2, 1));
}

#[test]
fn a_read_that_has_waited_is_shed_unless_it_has_begun() {
    let mut fixture = Fixture::new();
    fixture.ask(read(1));
    fixture.ask(read(1));
    assert_eq!(fixture.serve(1).len(), 1);
    for _ in 0..MAX_QUEUE_DELAY.div_duration_f64(LONGEST_TURN) as u32 + 1 {
        fixture.now += LONGEST_TURN;
        assert!(fixture.serve(0).is_empty());
    }
    let sent = fixture.serve(64);
    let replies: Vec<Reply<'_>> = sent.iter().map(|datagram| reply(datagram)).collect();
    assert!(matches!(
        replies[..],
        [Reply::Piece { .. }, Reply::Piece { last: true, .. }, Reply::Busy { .. }]
    ));
    assert_eq!(fixture.counters.requests_shed, 1);
}

#[test]
fn a_loop_that_was_descheduled_sheds_nothing() {
    let mut fixture = Fixture::new();
    (0..3).for_each(|_| fixture.ask(read(1)));
    assert_eq!(fixture.serve(1).len(), 1);
    fixture.now += Duration::from_millis(200);
    assert_eq!((fixture.serve(64).len(), fixture.counters.requests_shed), (8, 0));
}

#[test]
fn a_stream_is_served_only_to_a_holder_of_its_ticket_and_only_while_it_is_attached() {
    let mut fixture = Fixture::new();
    let tickets = Secret::new(b"secret").tickets(KEY.stream, Time(0));
    fixture.server.set_tickets(KEY.stream, tickets.clone());
    fixture.ask(read(1));
    assert_eq!(reply(&fixture.serve(64)[0]), Reply::Denied);
    fixture.proof = tickets.prove(Purpose::Datagrams(fixture.cookie));
    fixture.ask(read(1));
    assert!(matches!(reply(&fixture.serve(64)[0]), Reply::Piece { .. }));
    fixture.server.detach(KEY.stream);
    fixture.ask(read(1));
    assert_eq!(reply(&fixture.serve(64)[0]), Reply::UnknownStream);
}

#[test]
fn a_watch_is_parked_until_its_head_moves_or_its_time_is_up() {
    let mut fixture = Fixture::new();
    let watch = Ask::Heads { seen: Page::default().progress(), wait_ms: 500 };
    fixture.ask(watch);
    assert!(fixture.serve(64).is_empty());
    fixture.now = fixture.server.deadline().unwrap();
    assert_eq!(fixture.serve(64).len(), 1);

    fixture.ask(watch);
    assert!(fixture.serve(64).is_empty());
    let head = Head { cache_len: Offset(9), ..Head::default() };
    fixture.lane.put_head(KEY.shard, head);
    fixture.cache.notify_watchers();
    let sent = fixture.serve(64);
    let Reply::Page(fields) = reply(&sent[0]) else { panic!("not a page") };
    assert_eq!(Page::decode(fields).unwrap().0[0], Some(head));
    assert!(fixture.server.deadline().is_none());
}
