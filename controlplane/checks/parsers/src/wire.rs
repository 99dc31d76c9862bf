//! Messages, datagrams, compressed batches, shipped events, names, and a cache as RDMA copies it. All get the same bytes, and what
//! one accepts must read back the same once it is written again.

use crate::fixtures::KEY;
use bytes::BytesMut;
use tailcast_cache::{Layout, Lookup, Outcome, grant};
use tailcast_proto::{
    FileName, Head, Heartbeat, Mark, Name, Offset, ProducerId, Sequence, Time,
    agent::{MAX_FILL_BYTES, Want},
    attributes::Attributes,
    batch::{Compression, compress, decompress},
    datagram::{Ask, Chunks, Page, Probe, Reply, Request, seal_piece},
    files::Event,
    frame::{self, Body, Form, Kind, Stamp},
    limits::{CHUNK_BYTES, MIN_DATAGRAM_BYTES},
    message::{Append, ChunkList, Declined, Follow, Message, Run, Target},
};

const STAMP: Stamp =
    Stamp { kind: Kind::Record, first_of_commit: false, sequence: Sequence(0), time: Time(0) };

pub fn check(bytes: &[u8]) {
    message(bytes);
    datagram(&[bytes, &crc32c::crc32c(bytes).to_le_bytes()].concat());
    datagram(bytes);
    crate::sealed::check(bytes);
    records(bytes);
    memory(bytes);
    if let Ok(event) = Event::decode(bytes) {
        assert_eq!(Event::decode(&event.encode()), Ok(event));
    }
    if let Some(Ok((id, want))) = bytes.first_chunk().map(|bytes| Want::decode(bytes, 4)) {
        assert_eq!(Want::decode(&want.encode(id), 4), Ok((id, want)));
        assert!(!matches!(want, Want::Fill { from, to, .. } if to.since(from) > MAX_FILL_BYTES));
    }
    if let Some((stream, proof)) = bytes.first_chunk().and_then(|bytes| grant::requested(7, bytes)) {
        assert!(bytes.starts_with(&grant::request(7, stream, proof)));
    }
    let text = String::from_utf8_lossy(bytes);
    assert!(FileName::parse(&text).is_none_or(|name| FileName::parse(&name.to_string()) == Some(name)));
    assert!(text.parse::<Name>().is_err() || !text.contains(['/', '\0', '"', ':', '*']));
}

fn message(bytes: &[u8]) {
    let mut inbox = BytesMut::from(&[&(bytes.len() as u32).to_le_bytes(), bytes].concat()[..]);
    let Ok(Some(message)) = Message::take(&mut inbox) else { return };
    if let Message::Chunks { chunks, .. } = &message {
        assert!(chunks.iter().map_while(Result::ok).all(|(_, _, prefix)| prefix.len() <= CHUNK_BYTES));
    }
    assert_eq!(Message::take(&mut message.encode().into()), Ok(Some(message)));
}

fn datagram(bytes: &[u8]) {
    let mut out = vec![0; MIN_DATAGRAM_BYTES + bytes.len()];
    if let Ok(request) = Request::decode(bytes) {
        let len = request.encode(&mut out);
        assert_eq!(Request::decode(&out[..len]), Ok(request));
        assert!(Reply::Cookie(0).encode(0, &mut out) < bytes.len());
        if let Ask::Read { chunks, .. } = request.ask {
            let mut ranges = Chunks::bits(chunks.mask).map(|bit| chunks.range(bit));
            assert!(ranges.all(|range| (1..=CHUNK_BYTES).contains(&range.end.since(range.start))));
        }
    }
    assert!(Probe::decode(bytes).is_none_or(|probe| probe.encode(&mut out) <= bytes.len()));
    let Ok((id, reply)) = Reply::decode(bytes) else { return };
    let len = reply.encode(id, &mut out);
    assert_eq!(Reply::decode(&out[..len]), Ok((id, reply)));
    if let Reply::Page(fields) = reply
        && let Ok(page) = Page::decode(fields)
    {
        page.progress();
    }
}

fn records(mut bytes: &[u8]) {
    let mut unpacked = Vec::new();
    while let Ok(body) = Body::get(&mut bytes) {
        if matches!(body.form, Form::Batch(_)) && decompress(STAMP, body, &mut unpacked).is_ok() {
            assert_eq!(frame::checked(&unpacked).count() as u64, body.records());
            frame::checked(&unpacked).for_each(|(_, body)| attributes(body.attributes));
        }
        let mut frames = Vec::new();
        frame::put(&mut frames, Offset(0), STAMP, body);
        assert!(frame::checked(&frames).eq([(STAMP, body)]));
        attributes(body.attributes);
    }
}

/// Those inside a compressed batch reach a consumer unchecked.
fn attributes(attributes: Attributes<'_>) {
    let _ = attributes.has_value();
    assert!(
        Attributes::bytes_of(attributes.timestamp().is_some(), attributes.headers()) <= attributes.bytes()
    );
}

/// The bytes are a region's header, and then the answer to every read.
fn memory(bytes: &[u8]) {
    const REGION_BYTES: usize = 1 << 30;
    let Some(layout) = bytes.first_chunk().and_then(|header| Layout::parse(header, REGION_BYTES)) else {
        return;
    };
    let segment_bytes = layout.has_segments().then_some(REGION_BYTES);
    let mut lookup =
        Lookup::chunk(&layout, segment_bytes, KEY.shard, Offset(1)..Offset(9), None).expect("a table");
    let mut rest = bytes[Layout::HEADER_BYTES..].iter().cycle();
    for _ in 0..1000 {
        let reads = lookup.reads();
        assert!(reads.iter().all(|range| range.end <= REGION_BYTES));
        let copies: Vec<u8> =
            rest.by_ref().copied().take(reads.iter().map(ExactSizeIterator::len).sum()).collect();
        if !matches!(lookup.take(&copies), Outcome::Again) {
            return;
        }
    }
    panic!("a lookup never ends");
}

pub fn samples() -> Vec<Vec<u8>> {
    let mut records = Vec::new();
    let mut chunks = ChunkList::default();
    [Body::value(&[1; 200]), Body::keyed(b"key", None)].iter().for_each(|body| body.put(&mut records));
    let mut attributes = Vec::new();
    Attributes::put_start(&mut attributes, Some(Time(7)), false);
    Attributes::put_header(&mut attributes, "name", Some(&[2; 100]));
    Attributes::put_header(&mut attributes, "name", None);
    let mut attributed = records.clone();
    Body { attributes: Attributes::new(&attributes), ..Body::value(b"") }.put(&mut attributed);
    chunks.push(KEY.shard, 3, b"prefix");
    let from = Offset(5);
    let to = Offset(9000);
    let file = FileName { start: Mark::default(), created: Time(9) };
    let messages = [
        Message::Produce { key: KEY, producer: ProducerId(2) },
        Message::Append(Append { first: 4, acked: 1, records: records.clone().into() }),
        Message::Follow(Follow { key: KEY, from, jump_after: 1, version: 2, is_fed: true, has_epochs: true }),
        Message::Following(Heartbeat { version: 1, source: None, start: from, durable_len: to }),
        Message::Read { key: KEY, from, to, is_copy: false },
        Message::Chunks { upto: to, chunks },
        Message::Head(Head::default()),
        Message::Lease(Default::default()),
        Message::Ack(vec![Run { sequence: Sequence(1), count: 2 }]),
        Message::File(file),
        Message::Append(Append { first: 4, acked: 1, records: attributed.clone().into() }),
        Message::Locate { key: KEY, target: Target::Timestamp(Time(7)) },
        Message::Declined(Declined::StaleEpoch),
    ];
    let written = |write: &dyn Fn(&mut [u8]) -> usize| {
        let mut out = vec![0; MIN_DATAGRAM_BYTES];
        let len = write(&mut out);
        out[..len].to_vec()
    };
    let asks = [
        Ask::Read { chunks: Chunks::covering(from..to), max_datagram: 1472 },
        Ask::Heads { seen: 1, wait_ms: 2 },
    ];
    let header =
        [u64::from_le_bytes(*b"tailcach"), 1, 1, 0, 4, 2, 64, 0, 0, 0].map(u64::to_le_bytes).concat();
    let others = [
        written(&|out| Page([Some(Head::default()); 16]).encode(1, out)),
        written(&|out| seal_piece(out, 1, from..Offset(20), None, true)),
        Event::Data { generation: 1, offset: 2, fingerprint: [3, 4], log: "a", origin: "b", bytes: b"c" }
            .encode(),
        [
            &Event::Listing(Vec::new()).encode()[..6],
            br#"{"id":1,"origin":"a","path":"b/c","is_logged":true,"inode":1,"len":2,"print":[3,4]}]"#,
        ]
        .concat(),
        Want::Fill { shard: KEY.shard, from, to }.encode(1).into(),
        grant::request(7, KEY.stream, 1).into(),
        file.to_string().into(),
        header,
        attributed.clone(),
    ];
    (messages.iter().map(|message| message.encode()[4..].to_vec()))
        .chain(
            asks.map(|ask| written(&|out| Request { id: 1, cookie: 2, proof: 3, key: KEY, ask }.encode(out))),
        )
        .chain(
            [Compression::Lz4, Compression::Zstd]
                .into_iter()
                .flat_map(|compression| {
                    [compress(compression, &records, 2), compress(compression, &attributed, 3)]
                })
                .flatten(),
        )
        .chain(others)
        .chain(crate::sealed::samples())
        .collect()
}
