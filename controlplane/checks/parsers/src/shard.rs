//! A shard's last file, with any content.
//!
//! The input is pieces, each a kind (u8), a length (u8) and bytes. Kind 0 is raw bytes. Any other is a frame of that
//! kind with good checksums, whose bytes are its sequence (u64) and its body. Kind 2 is a record whose bytes
//! are its attributes instead, and so has a trailer.

use crate::fixtures::{KEY, scratch};
use std::{fs, io};
use tailcast_proto::{
    FileName, Mark, Offset, Sequence, Time,
    attributes::Attributes,
    frame::{self, Body, Kind, Stamp},
    message::Target,
};
use tailcast_store::{Origin, inspect, recover};

const WITH_TRAILER: u8 = 2;

fn file_of(mut input: &[u8]) -> Vec<u8> {
    let mut file = Vec::new();
    while let Some((&[kind, len], rest)) = input.split_first_chunk() {
        let piece;
        (piece, input) = rest.split_at(rest.len().min(len.into()));
        match piece.split_first_chunk() {
            Some((sequence, body)) if kind != 0 => {
                let at = Offset(file.len() as u64);
                let sequence = Sequence(u64::from_le_bytes(*sequence));
                let (kind, body) = match kind {
                    WITH_TRAILER => {
                        (Kind::Record, Body { attributes: Attributes::new(body), ..Body::value(b"value") })
                    }
                    _ => (Kind::Other(kind), Body::value(body)),
                };
                let stamp = Stamp { kind, first_of_commit: len % 2 == 0, sequence, time: Time(0) };
                frame::put(&mut file, at, stamp, body);
            }
            _ => file.extend(piece),
        }
    }
    file
}

pub fn check(input: &[u8]) {
    let directory = scratch();
    let name = FileName { start: Mark::default(), created: Time(0) };
    let bytes = file_of(input);
    let path = directory.path().join(name.to_string());
    fs::write(&path, &bytes).expect("room for a file");
    inspect(&path, name, None, Some(KEY), &mut |_| io::Result::Ok(())).expect("the file can be read");
    let open = || recover(directory.path(), KEY, Origin::Source, Offset(0), usize::MAX);
    let Ok(first) = open() else { return assert!(fs::read(&path).is_ok_and(|left| left == bytes)) };
    assert!(bytes.starts_with(&first.tail) && first.tail.len() as u64 == first.latest.offset.0);
    for target in [Target::Sequence(Sequence(2)), Target::Timestamp(Time(1))] {
        assert!(first.log.seek(target).is_none_or(|seek| seek.run().offset <= first.latest.offset));
    }
    let second = open().expect("what has opened opens again");
    assert_eq!((second.latest, second.producers), (first.latest, first.producers));
}

pub fn samples() -> Vec<Vec<u8>> {
    let piece = |kind: u8, sequence: u64, body: &[u8]| {
        [&[kind, 8 + body.len() as u8][..], &sequence.to_le_bytes(), body].concat()
    };
    let producer =
        [&1u32.to_le_bytes()[..], &[7; 16], &[1], &[0u64, 0, 1].map(u64::to_le_bytes).concat()].concat();
    let start = [&b"tailcast\x01\0"[..], &KEY.stream.0.to_le_bytes(), &[0; 4], &producer].concat();
    let commit = [
        piece(128, 0, &start),
        piece(129, 0, &[&[7; 16][..], &[0; 8]].concat()),
        piece(1, 0, b"first"),
        piece(1, 1, b"later!"),
    ]
    .concat();
    let attributed = [&commit[..], &piece(WITH_TRAILER, 2, b"\x01timestmp\x01\0n\x01\0\0\0v")].concat();
    vec![attributed, [&commit[..], &piece(0, 0, &[0; 40]), &piece(1, 2, b"after")].concat(), commit]
}
