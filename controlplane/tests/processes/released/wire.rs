//! Messages, datagrams and hashes have the bytes that each release gave them.
//!
//! A release's `print_wire.rs` printed its `wire.txt` from the same values as here, in that release's own words. No two
//! fields of a value are alike, so that two cannot change places unnoticed.

use super::fixtures;
use std::{collections::BTreeMap, fmt::Debug, time::Duration};
use tailcast_cache::grant;
use tailcast_proto::{
    FileName, Head, Heartbeat, Mark, Offset, ProducerId, Sequence, ShardId, ShardKey, StreamId, Time,
    agent::{Answer, Want},
    datagram::{Ask, Chunks, Page, Probe, Reply, Request},
    frame::Body,
    lease::{Claim, Claimant, Lease},
    message::{Append, ChunkList, Follow, Message, Refusal, Run, Target},
    placement::{self, Duty, Item, Member, Placement, Replicas, Role},
};
use tailcast_trust::{Purpose, Secret};

const KEY: ShardKey =
    ShardKey { stream: StreamId(0x0102_0304_0506_0708_090a_0b0c_0d0e_0f10), shard: ShardId(17) };
const MARK: Mark = Mark { offset: Offset(18), sequence: Sequence(19) };
const HEAD: Head = Head {
    start: MARK,
    latest: Mark { offset: Offset(20), sequence: Sequence(21) },
    cache_len: Offset(22),
    durable_len: Offset(23),
    placement: 24,
    heartbeat: 25,
};
const ID: u64 = 26;

/// One release's bytes by name. Each is taken out as it is checked.
struct Recorded(BTreeMap<String, Vec<u8>>);

impl Recorded {
    fn parse(text: &str) -> Self {
        let line = |line: &str| {
            let (name, hex) = line.split_once(": ").unwrap();
            let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
            (name.into(), bytes.collect())
        };
        Self(text.lines().map(line).collect())
    }

    #[track_caller]
    fn assert_encodes(&mut self, name: &str, encoded: &[u8]) -> Vec<u8> {
        let bytes = self.0.remove(name).unwrap_or_else(|| panic!("{name} was not recorded"));
        assert_eq!(encoded, bytes, "the bytes of {name}");
        bytes
    }

    #[track_caller]
    fn assert_datagram(&mut self, name: &str, encode: impl FnOnce(&mut [u8]) -> usize) -> Vec<u8> {
        let mut out = [0; 1200];
        let len = encode(&mut out);
        self.assert_encodes(name, &out[..len])
    }

    #[track_caller]
    fn assert_text(&mut self, name: &str, value: impl Debug) {
        self.assert_encodes(name, format!("{value:?}").as_bytes());
    }
}

#[test]
fn everything_on_the_wire_is_encoded_and_decoded_as_released() {
    for text in fixtures("wire.txt") {
        let mut recorded = Recorded::parse(&text);
        for (name, message) in messages() {
            let bytes = recorded.assert_encodes(name, &message.encode());
            assert_eq!(Message::take(&mut bytes[..].into()), Ok(Some(message)));
        }
        check_datagrams(&mut recorded);
        check_sockets(&mut recorded);
        check_hashes(&mut recorded);
        assert!(recorded.0.is_empty(), "not checked: {:?}", recorded.0.keys());
    }
}

pub fn messages() -> Vec<(&'static str, Message)> {
    let (mut records, mut chunks) = (Vec::new(), ChunkList::default());
    for body in [Body::value(b"value"), Body::keyed(b"key", Some(b"value")), Body::keyed(b"deleted", None)] {
        body.put(&mut records);
    }
    chunks.push(ShardId(1), 2, b"prefix");
    let holder = Claimant { epoch: 1, writer: 2, nonce: 3 };
    let file = FileName { start: MARK, created: Time(1) };
    let heartbeat = |source| Heartbeat { version: 1, source, start: Offset(2), durable_len: Offset(3) };
    let refused = |why| Message::Refused { why, text: "why".into() };
    vec![
        ("produce", Message::Produce { key: KEY, producer: ProducerId(1) }),
        ("append", Message::Append(Append { first: 2, acked: 1, records: records.into() })),
        ("goodbye", Message::Goodbye),
        ("read", Message::Read { key: KEY, from: Offset(2), to: Offset(3), is_copy: true }),
        ("locate sequence", Message::Locate { key: KEY, target: Target::Sequence(Sequence(1)) }),
        ("locate time", Message::Locate { key: KEY, target: Target::Time(Time(1)) }),
        ("stat", Message::Stat(KEY)),
        ("replicate", Message::Replicate(KEY)),
        ("refill", Message::Refill { key: KEY, stride: 1, member: 2, position: Offset(3) }),
        (
            "follow",
            Message::Follow(Follow {
                key: KEY,
                from: Offset(2),
                jump_after: 3,
                version: 4,
                is_fed: true,
                has_epochs: false,
            }),
        ),
        ("acquire", Message::Claim(Claim::Acquire, holder)),
        ("seize", Message::Claim(Claim::Seize, holder)),
        ("release", Message::Claim(Claim::Release, holder)),
        ("trim", Message::Trim { key: KEY, before: Sequence(1) }),
        ("ack", Message::Ack(vec![Run { sequence: Sequence(1), count: 2 }])),
        ("file", Message::File(file)),
        ("data", Message::Data { offset: Offset(1), bytes: b"data".to_vec().into() }),
        ("mark", Message::Mark(MARK)),
        ("refused unavailable", refused(Refusal::Unavailable)),
        ("refused failed", refused(Refusal::Failed)),
        ("refused busy", refused(Refusal::Busy)),
        ("refused denied", refused(Refusal::Denied)),
        ("chunks", Message::Chunks { upto: Offset(3), chunks }),
        ("stored", Message::Stored(Offset(1))),
        ("head", Message::Head(HEAD)),
        ("following", Message::Following(heartbeat(Some((Offset(4), Duration::from_micros(5)))))),
        ("following unheard", Message::Following(heartbeat(None))),
        ("jump", Message::Jump(Offset(4096))),
        ("lease", Message::Lease(Lease { holder, successor: Claimant { epoch: 4, writer: 5, nonce: 6 } })),
        ("gone", Message::Gone(file)),
    ]
}

fn check_datagrams(recorded: &mut Recorded) {
    let chunks = Chunks { from: Offset(5), to: Offset(9000), mask: 0b110 };
    for (name, ask) in [
        ("rma read", Ask::Read { chunks, max_datagram: 1472 }),
        ("rma heads", Ask::Heads { seen: 3, wait_ms: 4 }),
    ] {
        let request = Request { id: ID, cookie: 1, proof: 2, key: KEY, ask };
        assert_eq!(Request::decode(&recorded.assert_datagram(name, |out| request.encode(out))), Ok(request));
    }
    for (name, reply) in [
        ("rma piece", Reply::Piece { offset: Offset(1), data: b"data", last: false }),
        ("rma last piece", Reply::Piece { offset: Offset(1), data: b"data", last: true }),
        ("rma missing", Reply::Missing { mask: 1 }),
        ("rma cookie", Reply::Cookie(1)),
        ("rma unknown stream", Reply::UnknownStream),
        ("rma busy", Reply::Busy { retry_ms: 1 }),
        ("rma denied", Reply::Denied),
    ] {
        assert_eq!(
            Reply::decode(&recorded.assert_datagram(name, |out| reply.encode(ID, out))),
            Ok((ID, reply))
        );
    }
    for (name, is_echo) in [("rma probe", false), ("rma echo", true)] {
        let probe = Probe { id: ID, is_echo };
        assert_eq!(Probe::decode(&recorded.assert_datagram(name, |out| probe.encode(out))), Some(probe));
    }
    let mut page = Page::default();
    page.0[1] = Some(HEAD);
    let bytes = recorded.assert_datagram("rma page", |out| page.encode(ID, out));
    let Ok((ID, Reply::Page(fields))) = Reply::decode(&bytes) else { panic!("not a page") };
    assert_eq!(Page::decode(fields), Ok(page));
    recorded.assert_text("page progress", page.progress());
}

/// What a consumer says to an agent and to a node on its host.
fn check_sockets(recorded: &mut Recorded) {
    for (name, want) in [
        ("agent ping", Want::Ping),
        ("agent follow", Want::Follow(ShardId(1))),
        ("agent fill", Want::Fill { shard: ShardId(1), from: Offset(2), to: Offset(3) }),
    ] {
        let bytes = recorded.assert_encodes(name, &want.encode(ID));
        assert_eq!(Want::decode(&bytes.try_into().unwrap(), 2), Ok((ID, want)));
    }
    let answer = Answer { id: ID, is_done: true };
    assert_eq!(
        Answer::decode(recorded.assert_encodes("agent answer", &answer.encode()).try_into().unwrap()),
        answer
    );
    let bytes = recorded.assert_encodes("mapping request", &grant::request(1, KEY.stream, 2));
    assert_eq!(grant::requested(1, &bytes.try_into().unwrap()), Some((KEY.stream, 2)));
}

/// What two programs must each work out alike.
fn check_hashes(recorded: &mut Recorded) {
    let member = |instance| Member {
        id: Member::id_of(&format!("a{instance}").parse().unwrap()),
        instance,
        duty: [Duty::Active, Duty::Joining, Duty::Active, Duty::Leaving, Duty::Standby]
            [instance as usize % 5],
        roles: vec![Role::Ingest, Role::DataCache, Role::MetadataCache],
    };
    let nodes =
        Placement { members: (0..9).map(member).collect(), replicas: Replicas { data: 3, metadata: 2 } };
    let keys = [0, 1, 17, 40].map(|shard| ShardKey { shard: ShardId(shard), ..KEY });
    let holders = |item| nodes.holders(item).all().collect::<Vec<_>>();
    recorded.assert_text("placement digest", nodes.digest());
    recorded.assert_text("chunk holders", [0, 1, 1000].map(|chunk| holders(Item::chunk(KEY, chunk))));
    recorded.assert_text("head holders", keys.map(|key| holders(Item::head(key))));
    recorded.assert_text("owners", keys.map(|key| nodes.owner(key, Role::Ingest)));
    recorded.assert_text("loops", keys.map(|key| placement::loop_of(key, 7)));
    let tickets = Secret::new(b"secret").tickets(KEY.stream, Time(1 << 60));
    let purposes = [Purpose::Datagrams(1), Purpose::Mapping(2), Purpose::Agent];
    recorded.assert_text("proofs", purposes.map(|purpose| tickets.prove(purpose)));
}
