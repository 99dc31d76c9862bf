//! Finding the frames of a file, also after damage. It blocks.

use std::{
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::FileExt,
    path::Path,
};
use tailcast_proto::{
    FileName, Offset,
    frame::{HEADER_BYTES, Header},
};

const WINDOW_BYTES: usize = 256 << 10;

/// Reads frames through a sliding window.
pub(crate) struct Scanner<'a> {
    file: &'a File,
    pub len: u64,
    start: Offset,
    window: Vec<u8>,
    window_at: u64,
}

impl<'a> Scanner<'a> {
    /// The file begins at `start` in its shard, and nothing after `len` counts.
    pub fn new(file: &'a File, start: Offset, len: u64) -> Self {
        Self { file, len, start, window: Vec::new(), window_at: 0 }
    }

    /// `len` bytes at `at`, which lie within the file.
    pub fn bytes(&mut self, at: u64, len: usize) -> io::Result<&[u8]> {
        if at < self.window_at || at + len as u64 > self.window_at + self.window.len() as u64 {
            self.window.resize(len.max(WINDOW_BYTES).min((self.len - at) as usize), 0);
            self.file.read_exact_at(&mut self.window, at)?;
            self.window_at = at;
        }
        Ok(&self.window[(at - self.window_at) as usize..][..len])
    }

    /// The header at `at`, if it is intact and the file is long enough for its frame.
    pub fn header(&mut self, at: u64) -> io::Result<Option<Header>> {
        let (offset, rest) = (self.start + at as usize, (self.len - at) as usize);
        let header = self
            .bytes(at, HEADER_BYTES.min(rest))?
            .first_chunk()
            .and_then(|bytes| Header::parse(offset, bytes).ok());
        Ok(header.filter(|header| header.frame_bytes() <= rest))
    }

    pub fn frame(&mut self, at: u64) -> io::Result<Option<Header>> {
        let Some(header) = self.header(at)? else { return Ok(None) };
        Ok(header.verifies(self.bytes(at, header.frame_bytes())?).then_some(header))
    }

    pub fn checksum(&mut self, range: Range<u64>) -> io::Result<u32> {
        range.clone().step_by(WINDOW_BYTES).try_fold(0, |sum, at| {
            Ok(tailcast_proto::checksum::append(
                sum,
                self.bytes(at, WINDOW_BYTES.min((range.end - at) as usize))?,
            ))
        })
    }

    /// The first intact frame from `from` on that `wanted` accepts.
    pub fn search(&mut self, from: u64, wanted: impl Fn(&Header) -> bool) -> io::Result<Option<u64>> {
        let mut at = from;
        while at < self.len {
            match self.frame(at)? {
                Some(header) if wanted(&header) => return Ok(Some(at)),
                Some(header) => at += header.frame_bytes() as u64,
                None => at += 1,
            }
        }
        Ok(None)
    }
}

/// A shard's files, in order.
pub fn files_of(directory: &Path) -> io::Result<Vec<FileName>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory)? {
        files.extend(entry?.file_name().to_str().and_then(FileName::parse));
    }
    files.sort_unstable();
    Ok(files)
}
