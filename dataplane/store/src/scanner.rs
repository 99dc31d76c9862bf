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
        let offset = self.start + at as usize;
        let rest = (self.len - at) as usize;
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

/// Whether the file's first frame is whole.
fn has_frame(directory: &Path, name: FileName) -> bool {
    let look = |file: File| Scanner::new(&file, name.start.offset, file.metadata()?.len()).frame(0);
    matches!(File::open(directory.join(name.to_string())).and_then(look), Ok(Some(_)))
}

/// A shard's files, in order. A crash may leave a copy with a file that holds no frame, and the next epoch may begin
/// another at the same offset, which is the one that counts.
pub fn files_of(directory: &Path) -> io::Result<Vec<FileName>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory)? {
        files.extend(entry?.file_name().to_str().and_then(FileName::parse));
    }
    files.sort_unstable();
    files.dedup_by(|later, kept| {
        let is_rival = later.start.offset == kept.start.offset;
        if is_rival && has_frame(directory, *later) {
            *kept = *later;
        }
        is_rival
    });
    Ok(files)
}

/// Where the last file ends, whatever it holds.
pub fn end_of_files(directory: &Path) -> io::Result<Offset> {
    let Some(last) = files_of(directory)?.pop() else { return Ok(Offset(0)) };
    Ok(last.start.offset + directory.join(last.to_string()).metadata()?.len() as usize)
}
