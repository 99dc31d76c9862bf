//! A shard's files as a reader with no node would find them.

use std::{fs, io, path::Path};
use tailcast_proto::{
    Offset,
    frame::{Header, Kind},
};
use tailcast_store::files_of;
use tempfile::TempDir;

/// In memory where that is possible, since nothing here needs a real sync.
pub fn scratch() -> io::Result<TempDir> {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())
}

/// Each file ends where the next begins. Bytes that are missing are zeros.
pub fn stored(directory: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for file in files_of(directory)? {
        bytes.resize(file.start.offset.0 as usize, 0);
        bytes.extend(fs::read(directory.join(file.to_string()))?);
    }
    Ok(bytes)
}

/// The values of a shard's records, up to the first frame that is not whole or not in sequence.
pub fn records(bytes: &[u8]) -> Vec<&[u8]> {
    let mut values = Vec::new();
    let mut at = 0;
    while let Some(header) =
        bytes[at..].first_chunk().and_then(|raw| Header::parse(Offset(at as u64), raw).ok())
        && let Some(frame) = bytes[at..].get(..header.frame_bytes())
        && header.verifies(frame)
        && header.stamp.sequence.0 == values.len() as u64
    {
        values.extend((header.stamp.kind == Kind::Record).then(|| header.body(frame).value));
        at += frame.len();
    }
    values
}
