//! What is kept beside a shard's files: a checkpoint, a certificate and an index. All get the same bytes.

use crate::fixtures::{KEY, scratch};
use std::{fs, path::Path, sync::LazyLock};
use tailcast_client::Checkpoint;
use tailcast_proto::{
    FileName, Mark, Offset, Sequence, Time,
    frame::{self, Body, HEADER_BYTES, Kind, Stamp},
    message::Target,
};
use tailcast_store::{Origin, recover};
use tailcast_trust::{Holder, Need};

const INDEX_MAGIC: &[u8] = b"tailidx\x01";
const RECORDS: u64 = 8;
const FRAME_BYTES: u64 = 100;

static FRAMES: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut frames = Vec::new();
    for number in 0..RECORDS {
        let stamp =
            Stamp { kind: Kind::Record, first_of_commit: true, sequence: Sequence(number), time: Time(0) };
        frame::put(
            &mut frames,
            mark(number).offset,
            stamp,
            Body::value(&[1; FRAME_BYTES as usize - HEADER_BYTES]),
        );
    }
    frames
});

fn mark(number: u64) -> Mark {
    Mark { offset: Offset(number * FRAME_BYTES), sequence: Sequence(number) }
}

pub fn check(bytes: &[u8]) {
    if let Some(holder) = Holder::of(bytes) {
        assert!(holder.check(Need::AnyCredential, holder.expires).is_ok());
        assert!(holder.expiry().to_string().ends_with('Z'));
        assert!(holder.uris().all(|uri| uri.is_ascii() && uri.split(':').count() <= 5));
    }
    let directory = scratch();
    if bytes.starts_with(INDEX_MAGIC) {
        index(directory.path(), bytes);
    } else {
        checkpoint(&directory.path().join("checkpoint"), bytes);
    }
}

fn checkpoint(path: &Path, bytes: &[u8]) {
    fs::write(path, bytes).expect("room for a file");
    match Checkpoint::load(path) {
        Ok(loaded) => {
            let loaded = loaded.expect("the file exists");
            loaded.save(path).expect("room for a file");
            assert_eq!(Checkpoint::load(path).ok(), Some(Some(loaded)));
        }
        Err(error) => assert!(error.to_string().contains(&*path.to_string_lossy())),
    }
}

/// Whatever the index says, a seek ends at a frame that is not past its target.
fn index(directory: &Path, bytes: &[u8]) {
    let name = FileName { start: Mark::default(), created: Time(0) }.to_string();
    let path = directory.join(&name);
    let checksum = crc32c::crc32c(&[name.as_bytes(), bytes].concat());
    fs::write(&path, &*FRAMES).expect("room for a file");
    let log = recover(directory, KEY, Origin::Copy, Offset::MAX, 0).expect("the file is whole").log;
    for number in [0, RECORDS / 2, RECORDS - 1] {
        fs::write(path.with_extension("idx"), [bytes, &checksum.to_le_bytes()].concat())
            .expect("room for a file");
        let found = log.seek(Target::Sequence(Sequence(number))).expect("the log has the record").run();
        assert!(found.sequence.0 <= number && found == mark(found.sequence.0), "{found:?}");
    }
}

pub fn samples() -> Vec<Vec<u8>> {
    let entries =
        [2, 5].into_iter().flat_map(|number| [number * FRAME_BYTES, number, 0]).flat_map(u64::to_le_bytes);
    vec![
        include_bytes!("../samples/certificate.der").into(),
        include_bytes!("../samples/checkpoint").into(),
        INDEX_MAGIC.iter().copied().chain(entries).collect(),
    ]
}
