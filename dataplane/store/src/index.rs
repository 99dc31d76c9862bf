//! The sparse index beside a file, for seeking only. It blocks.
//!
//! An index is a cache: it is never synced, is extended when it is used, and is rebuilt if it is missing, fails its
//! checksum or disagrees with its file. It covers only durable bytes, so what it says never changes.

use crate::scanner::Scanner;
use bytes::{Buf, BufMut};
use std::{
    fs::{self, File},
    io::{self, Read},
    path::PathBuf,
};
use tailcast_proto::{
    Mark, Offset, Sequence, Time,
    frame::{HEADER_BYTES, Header, Kind},
    message::Target,
};

const MAGIC: [u8; 8] = *b"tailidx\x02";
/// Its entries lack the timestamp.
const MAGIC_OF_VERSION_1: [u8; 8] = *b"tailidx\x01";
/// Between two entries, at least.
const STRIDE_BYTES: usize = 128 << 10;
const ENTRY_BYTES: usize = 32;
const ENTRY_BYTES_OF_VERSION_1: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    mark: Mark,
    latest: Latest,
}

/// Of the frames before a mark. Both rise, even if a clock has stepped back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Latest {
    /// The source's.
    time: Time,
    /// The producers'. It may be too late, which costs a longer read and misses nothing.
    timestamp: Time,
}

impl Latest {
    fn and(self, header: &Header) -> Self {
        let time = if header.stamp.kind == Kind::Trailer { self.time } else { header.stamp.time };
        Self { time: self.time.max(time), timestamp: self.timestamp.max(header.latest_timestamp()) }
    }
}

/// A search in one file.
#[derive(Debug)]
pub struct Seek {
    pub(crate) path: PathBuf,
    pub start: Mark,
    /// Of the file's durable bytes.
    pub(crate) end: Offset,
    pub(crate) target: Target,
    /// What an [`Indexer`] has of the file's index, if anything.
    pub(crate) noted: Vec<Entry>,
    /// The searches in the files after it. A file's name says nothing of its timestamps, so each is tried in turn.
    pub(crate) later: Vec<Seek>,
}

struct Found {
    mark: Mark,
    is_in_later_file: bool,
}

/// Makes a file's index from the bytes of its appends, since those may not be in the page cache later. It does no I/O.
#[derive(Debug, Default)]
pub(crate) struct Indexer {
    /// Of the file that is being written, if it has seen all of that, and all was in order.
    open: Option<OpenIndex>,
    /// Of the file before, with that file's start.
    sealed: Option<(Mark, Vec<Entry>)>,
}

#[derive(Debug)]
struct OpenIndex {
    start: Mark,
    entries: Vec<Entry>,
    next_frame: Offset,
    /// What has come of that frame's header. A copy's append may end anywhere.
    partial: Vec<u8>,
    latest: Latest,
}

impl Indexer {
    /// Takes the bytes at `at` of the file that begins at `start`.
    pub fn note(&mut self, start: Mark, at: Offset, bytes: &[u8]) {
        if at == start.offset {
            let new = OpenIndex {
                start,
                entries: Vec::new(),
                next_frame: at,
                partial: Vec::new(),
                latest: Latest::default(),
            };
            self.sealed = self.open.replace(new).map(|old| (old.start, old.entries));
        }
        self.open.take_if(|open| open.start != start || open.note(at, bytes).is_none());
    }

    pub fn take_sealed(&mut self, start: Mark) -> Vec<Entry> {
        self.sealed.take().filter(|sealed| sealed.0 == start).map(|sealed| sealed.1).unwrap_or_default()
    }
}

impl OpenIndex {
    /// `None` if the bytes are not frames. Only the headers that get an entry are checked.
    fn note(&mut self, at: Offset, bytes: &[u8]) -> Option<()> {
        while let Some(rest @ [_, ..]) = bytes.get((self.next_frame + self.partial.len()).since(at)..) {
            let raw = match rest.first_chunk() {
                Some(raw) if self.partial.is_empty() => *raw,
                _ => {
                    self.partial
                        .extend_from_slice(&rest[..rest.len().min(HEADER_BYTES - self.partial.len())]);
                    let Some(&raw) = self.partial.first_chunk() else { break };
                    self.partial.clear();
                    raw
                }
            };
            let offset = self.next_frame;
            let header = Header::parse_again(&raw).ok()?;
            if offset.since(self.entries.last().map_or(self.start, |last| last.mark).offset) >= STRIDE_BYTES {
                let sequence = Header::parse(offset, &raw).ok()?.stamp.sequence;
                self.entries.push(Entry { mark: Mark { offset, sequence }, latest: self.latest });
            }
            self.next_frame = offset + header.frame_bytes();
            self.latest = self.latest.and(&header);
        }
        Some(())
    }
}

impl Seek {
    /// Whether the file is so short that its start will do.
    pub fn is_needless(&self) -> bool {
        self.later.is_empty() && self.end.since(self.start.offset) < 2 * STRIDE_BYTES
    }

    /// A mark at or shortly before the target. Trouble with the file is left for the read that follows to report.
    pub fn run(&self) -> Mark {
        let mut mark = self.start;
        for seek in std::iter::once(self).chain(&self.later) {
            let found = seek.search().unwrap_or(Found { mark: seek.start, is_in_later_file: false });
            mark = found.mark;
            if !found.is_in_later_file {
                break;
            }
        }
        mark
    }

    fn search(&self) -> io::Result<Found> {
        let file = File::open(&self.path)?;
        let len = file.metadata()?.len().min(self.end.since(self.start.offset) as u64);
        let mut scanner = Scanner::new(&file, self.start.offset, len);
        let is_noted = !self.noted.is_empty();
        let mut entries = if is_noted { self.noted.clone() } else { self.load().unwrap_or_default() };
        entries.retain(|entry| entry.mark.offset < self.start.offset + len as usize);
        let chosen = self.choose(&entries);
        let header = scanner.header(chosen.offset.since(self.start.offset) as u64)?;
        if chosen != self.start && header.is_none_or(|header| header.stamp.sequence != chosen.sequence) {
            entries.clear();
        }
        let known = entries.len();
        let mut at_end = None;
        if is_noted || self.count_before(&entries) == entries.len() {
            at_end = Some(self.extend(&mut scanner, &mut entries)?);
        }
        if is_noted || entries.len() > known {
            // A full or read-only disk costs only time.
            let _ = self.save(&entries);
        }
        let is_in_later_file = matches!((self.target, at_end), (Target::Timestamp(wanted), Some(latest)) if latest.timestamp < wanted);
        Ok(Found { mark: self.choose(&entries), is_in_later_file })
    }

    fn count_before(&self, entries: &[Entry]) -> usize {
        entries.partition_point(|entry| match self.target {
            Target::Sequence(sequence) => entry.mark.sequence <= sequence,
            Target::Time(time) => entry.latest.time < time,
            Target::Timestamp(timestamp) => entry.latest.timestamp < timestamp,
        })
    }

    fn choose(&self, entries: &[Entry]) -> Mark {
        // An entry may lie between a record and the trailer that has its timestamp.
        let margin = usize::from(matches!(self.target, Target::Timestamp(_)));
        entries[..self.count_before(entries).saturating_sub(margin)]
            .last()
            .map_or(self.start, |entry| entry.mark)
    }

    /// Returns what is the latest at the file's end. The first frame after damage gets an entry too, so that consumers
    /// can start there.
    fn extend(&self, scanner: &mut Scanner<'_>, entries: &mut Vec<Entry>) -> io::Result<Latest> {
        let last = entries.last().copied().unwrap_or(Entry { mark: self.start, latest: Latest::default() });
        let mut at = last.mark.offset.since(self.start.offset) as u64;
        let mut latest = last.latest;
        let mut due = at + STRIDE_BYTES as u64;
        while at < scanner.len {
            let Some(header) = scanner.header(at)? else {
                let Some(resume) = scanner.search(at + 1, |_| true)? else { break };
                at = resume;
                due = resume;
                continue;
            };
            if at >= due {
                entries.push(Entry {
                    mark: Mark { offset: self.start.offset + at as usize, sequence: header.stamp.sequence },
                    latest,
                });
                due = at + STRIDE_BYTES as u64;
            }
            at += header.frame_bytes() as u64;
            latest = latest.and(&header);
        }
        Ok(latest)
    }

    /// The checksum begins with the file's name, so an index is worth nothing beside another.
    fn checksum(&self, bytes: &[u8]) -> u32 {
        tailcast_proto::checksum::append(
            tailcast_proto::checksum::of(self.path.file_name().unwrap_or_default().as_encoded_bytes()),
            bytes,
        )
    }

    fn load(&self) -> Option<Vec<Entry>> {
        let mut bytes = Vec::new();
        File::open(self.path.with_extension("idx"))
            .ok()?
            .take(self.end.since(self.start.offset) as u64)
            .read_to_end(&mut bytes)
            .ok()?;
        let (covered, checksum) = bytes.split_last_chunk()?;
        let (magic, entries) = covered
            .split_first_chunk()
            .filter(|_| self.checksum(covered) == u32::from_le_bytes(*checksum))?;
        let entry_bytes = match *magic {
            MAGIC => ENTRY_BYTES,
            MAGIC_OF_VERSION_1 => ENTRY_BYTES_OF_VERSION_1,
            _ => return None,
        };
        let entry = |mut fields: &[u8]| {
            let mark = Mark { offset: Offset(fields.get_u64_le()), sequence: Sequence(fields.get_u64_le()) };
            let time = Time(fields.get_u64_le());
            // In version 1 the time covers every frame, and so every timestamp.
            Entry { mark, latest: Latest { time, timestamp: fields.try_get_u64_le().map_or(time, Time) } }
        };
        Some(entries.chunks_exact(entry_bytes).map(entry).collect())
    }

    fn save(&self, entries: &[Entry]) -> io::Result<()> {
        let mut bytes = MAGIC.to_vec();
        let temporary = self.path.with_extension(format!("{:x}.new", fastrand::u64(..)));
        let words = entries.iter().flat_map(|Entry { mark, latest }| {
            [mark.offset.0, mark.sequence.0, latest.time.0, latest.timestamp.0]
        });
        words.for_each(|word| bytes.put_u64_le(word));
        bytes.put_u32_le(self.checksum(&bytes));
        let saved = fs::write(&temporary, bytes)
            .and_then(|()| fs::rename(&temporary, self.path.with_extension("idx")));
        saved.inspect_err(|_| drop(fs::remove_file(&temporary)))
    }
}
