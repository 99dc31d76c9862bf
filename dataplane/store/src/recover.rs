//! Opening a shard after a stop or a crash. It blocks, and scans the last file only.
//!
//! Bytes that fail their checksum are either a *torn tail*, which a crash cut short before anyone saw it, or
//! *damage* to bytes that may have been acknowledged. A torn tail is set aside. Damage stays where it is, so that
//! offsets and sequences are never reused, and consumers report it.

use crate::{
    Log, Producers, file_start,
    producers::{self, Span},
};
use std::{
    fs::{self, File},
    io::{self, Seek},
    os::unix::fs::FileExt,
    path::Path,
};
use tailcast_proto::{
    FileName, Mark, Offset, ShardKey,
    frame::{HEADER_BYTES, Header, Kind},
    message::Run,
};

const SECTOR_BYTES: u64 = 512;
const WINDOW_BYTES: usize = 1 << 20;

/// Who wrote the files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Source,
    /// Synced at other points than the source's commits.
    Copy,
}

pub struct Recovered {
    pub log: Log,
    /// The end of the log, which is a frame boundary.
    pub latest: Mark,
    /// The bytes of the last chunk, if it is partial.
    pub partial_chunk: Vec<u8>,
    pub producers: Producers,
}

pub fn sync_directory(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}

/// Opens the shard in `directory`. All that it reports has been synced.
pub fn recover(directory: &Path, key: ShardKey, origin: Origin) -> io::Result<Recovered> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory)? {
        files.extend(entry?.file_name().to_str().and_then(FileName::parse));
    }
    files.sort_unstable();
    let (mut latest, mut producers) = Default::default();
    while let Some(&last) = files.last() {
        let path = directory.join(last.to_string());
        (latest, producers) = recover_file(&path, last, key, origin).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot open {}: {error}", path.display()))
        })?;
        sync_directory(directory)?;
        if latest != last.start {
            break;
        }
        files.pop();
    }
    let log = Log::new(directory.to_owned(), files, latest.offset);
    Ok(Recovered { partial_chunk: read_partial_chunk(&log)?, log, latest, producers })
}

fn read_partial_chunk(log: &Log) -> io::Result<Vec<u8>> {
    let (start, mut bytes) = (Offset::of_chunk(log.end().chunk()), vec![0; log.end().within_chunk()]);
    let mut filled = log.start().offset.since(start);
    while let Some(job) = log.read(start + filled, usize::MAX) {
        let len = job.read_len.unwrap_or_default();
        File::open(&job.path)?.read_exact_at(&mut bytes[filled..][..len], job.at)?;
        filled += len;
    }
    Ok(bytes)
}

fn recover_file(path: &Path, name: FileName, key: ShardKey, origin: Origin) -> io::Result<(Mark, Producers)> {
    let file = File::options().read(true).write(true).open(path)?;
    let len = file.metadata()?.len();
    let mut scanner =
        Scanner { file: &file, len, start: name.start.offset, window: Vec::new(), window_at: 0 };
    let (mut at, mut next) = (0, name.start.sequence);
    let (mut producers, mut writer) = (Producers::default(), None);
    while at < len {
        let Some(header) = scanner.frame(at)? else {
            let Some(resume) = scanner.end_of_damage(at, origin)? else { break };
            tracing::error!(
                "{} is damaged from byte {at} to {resume}; restore it from another cluster",
                path.display()
            );
            if let Some(header) = scanner.header(at)? {
                next = header.stamp.sequence + u64::from(header.stamp.kind == Kind::Record);
            }
            (at, writer) = (resume, None);
            continue;
        };
        let (kind, sequence) = (header.stamp.kind, header.stamp.sequence);
        let body = header.body(scanner.bytes(at, header.frame_bytes())?).value;
        match (kind, &mut writer) {
            (Kind::FileStart, _) => producers = file_start::get(key, body).map_err(io::Error::other)?,
            (Kind::Producer, _) => writer = producers::get_writer(body).ok(),
            (Kind::Record, Some((producer, number))) => {
                producers.record(*producer, Span { first: *number, run: Run { sequence, count: 1 } });
                *number = number.saturating_add(1);
            }
            _ => {}
        }
        (at, next) = (at + header.frame_bytes() as u64, sequence + u64::from(kind == Kind::Record));
    }
    cut(&file, path, at, len, origin)?;
    Ok((Mark { offset: name.start.offset + at as usize, sequence: next }, producers))
}

/// Makes the file `keep` bytes long and syncs it, since a killed process may have written without syncing.
fn cut(mut file: &File, path: &Path, keep: u64, len: u64, origin: Origin) -> io::Result<()> {
    if keep < len && origin == Origin::Source {
        let aside = path.with_extension("torn");
        file.seek(io::SeekFrom::Start(keep))?;
        // Only evidence for an operator, so a full disk does not stop recovery.
        let saved = File::create(&aside).and_then(|mut aside| io::copy(&mut file, &mut aside));
        let place = if saved.is_ok() { format!(", saved as {}", aside.display()) } else { String::new() };
        tracing::warn!("dropped a torn tail of {} bytes from {}{place}", len - keep, path.display());
    }
    if keep == 0 {
        return fs::remove_file(path);
    }
    if keep < len {
        file.set_len(keep)?;
    }
    file.sync_data()
}

/// Reads frames through a sliding window.
struct Scanner<'a> {
    file: &'a File,
    len: u64,
    start: Offset,
    window: Vec<u8>,
    window_at: u64,
}

impl Scanner<'_> {
    /// `len` bytes at `at`, which lie within the file.
    fn bytes(&mut self, at: u64, len: usize) -> io::Result<&[u8]> {
        if at < self.window_at || at + len as u64 > self.window_at + self.window.len() as u64 {
            self.window.resize(len.max(WINDOW_BYTES).min((self.len - at) as usize), 0);
            self.file.read_exact_at(&mut self.window, at)?;
            self.window_at = at;
        }
        Ok(&self.window[(at - self.window_at) as usize..][..len])
    }

    /// The header at `at`, if it is intact and the file is long enough for its frame.
    fn header(&mut self, at: u64) -> io::Result<Option<Header>> {
        let (offset, rest) = (self.start + at as usize, (self.len - at) as usize);
        let header = self
            .bytes(at, HEADER_BYTES.min(rest))?
            .first_chunk()
            .and_then(|bytes| Header::parse(offset, bytes).ok());
        Ok(header.filter(|header| header.frame_bytes() <= rest))
    }

    fn frame(&mut self, at: u64) -> io::Result<Option<Header>> {
        let Some(header) = self.header(at)? else { return Ok(None) };
        Ok(header.verifies(self.bytes(at, header.frame_bytes())?).then_some(header))
    }

    /// The first intact frame from `from` on that `wanted` accepts.
    fn search(&mut self, from: u64, wanted: impl Fn(&Header) -> bool) -> io::Result<Option<u64>> {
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

    /// Where the damage at `at` ends, or `None` if it is a torn tail.
    fn end_of_damage(&mut self, at: u64, origin: Origin) -> io::Result<Option<u64>> {
        let whole_frame = self.header(at)?.map(|header| at + header.frame_bytes() as u64);
        let Some(end) = self.search(at, |_| true)?.or(whole_frame) else { return Ok(None) };
        // A later commit began only after this one had been synced.
        let was_synced =
            origin == Origin::Source && self.search(end, |header| header.stamp.first_of_commit)?.is_some();
        Ok((was_synced || !self.has_unwritten_sector(at, end)?).then_some(end))
    }

    /// Sectors that a power cut kept from the disk read back as zeros, as does the rest of a sector after a cut.
    fn has_unwritten_sector(&mut self, from: u64, to: u64) -> io::Result<bool> {
        let mut at = from;
        while at < to {
            let end = (at + 1).next_multiple_of(SECTOR_BYTES).min(self.len);
            if self.bytes(at, (end - at) as usize)?.iter().all(|byte| *byte == 0) {
                return Ok(true);
            }
            at = end;
        }
        Ok(to == self.len && self.bytes(to - 1, 1)? == [0])
    }
}
