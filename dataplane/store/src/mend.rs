//! Putting another cluster's frames in place of damaged ones. It blocks.
//!
//! A byte at an offset never changes, so this is safe beside a running node.

use crate::{Origin, scanner::Scanner};
use std::{fs::File, io, os::unix::fs::FileExt, path::Path};
use tailcast_proto::{
    FileName, Mark, Offset,
    frame::{HEADER_BYTES, Header},
};

/// Returns how many frames it replaced. `next` is where the file after this one begins, and `fetch` fills a buffer
/// with the shard's bytes from an offset on. Nothing is written that fails its checksums.
pub fn mend(
    path: &Path,
    name: FileName,
    next: Option<Mark>,
    fetch: &mut dyn FnMut(Offset, &mut [u8]) -> io::Result<()>,
) -> io::Result<u64> {
    let (file, start) = (File::options().read(true).write(true).open(path)?, name.start.offset);
    let len = file.metadata()?.len();
    let end = next.map_or(len, |next| next.offset.since(start) as u64);
    let (mut scanner, mut at, mut replaced) = (Scanner::new(&file, start, len.min(end)), 0, 0);
    while at < end {
        if let Some(header) = if at < len { scanner.frame(at)? } else { None } {
            at += header.frame_bytes() as u64;
            continue;
        }
        if next.is_none() && scanner.end_of_damage(at, Origin::Source)?.is_none() {
            break;
        }
        let (offset, mut header) = (start + at as usize, [0; HEADER_BYTES]);
        let bad = || io::Error::other(format!("byte {at} is damaged there too; try another cluster"));
        fetch(offset, &mut header)?;
        let header = Header::parse(offset, &header)
            .ok()
            .filter(|header| at + header.frame_bytes() as u64 <= end)
            .ok_or_else(bad)?;
        let mut frame = vec![0; header.frame_bytes()];
        fetch(offset, &mut frame)?;
        if !header.verifies(&frame) {
            return Err(bad());
        }
        file.write_all_at(&frame, at)?;
        (at, replaced) = (at + frame.len() as u64, replaced + 1);
    }
    if replaced > 0 {
        file.sync_data()?;
    }
    Ok(replaced)
}
