//! Finding the places where a shard's files lack what was written, a piece at a time. It blocks, and changes nothing.

use crate::{Origin, scanner::Scanner};
use rustix::{
    fs::{Advice, fadvise},
    io::Errno,
};
use std::{
    collections::VecDeque,
    fmt,
    fs::{self, File},
    io,
    num::NonZero,
    ops::Range,
    path::{Path, PathBuf},
};
use tailcast_proto::{
    Epochs, FileName, Mark, Offset, Sequence,
    frame::{HEADER_BYTES, Header, Kind},
};

/// The bytes that a shard's directory should hold.
#[derive(Clone, Debug)]
pub struct Extent {
    pub directory: PathBuf,
    pub start: Mark,
    /// Of the durable bytes. `None` if only the last file can tell, in which case it may have a torn tail.
    pub end: Option<Offset>,
}

/// The bytes from the start of one file to that of the next.
#[derive(Clone, Debug)]
pub struct Section {
    directory: PathBuf,
    /// `None` if the oldest files are missing.
    file: Option<FileName>,
    start: Mark,
    end: Option<Offset>,
    next: Option<FileName>,
}

/// An intact header beside some damage. It holds a time and a checksum, so another history has a different one.
#[derive(Clone, Copy, Debug)]
pub struct Witness {
    pub offset: Offset,
    pub header: [u8; HEADER_BYTES],
}

/// A run of bytes that are wrong or missing.
#[derive(Clone, Debug)]
pub struct Damage {
    pub from: Mark,
    pub to: Offset,
    /// The bytes are not there at all, and may have been in files of their own.
    pub is_missing: bool,
    pub witnesses: Vec<Witness>,
    pub(crate) directory: PathBuf,
    /// The one that begins at or before `from`.
    pub(crate) file: Option<FileName>,
    /// It ends with the durable bytes, which in a copy may be within a frame.
    pub(crate) is_at_end: bool,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = self.to.since(self.from.offset);
        let record = self.from.sequence.0;
        let Some(file) = self.file else {
            let directory = self.directory.display();
            return write!(f, "the oldest {bytes} bytes of {directory} are missing, from record {record} on");
        };
        let path = self.directory.join(file.to_string());
        let at = self.from.offset.since(file.start.offset);
        if self.is_missing {
            write!(
                f,
                "{bytes} bytes are missing after byte {at} of {}, from record {record} on",
                path.display()
            )
        } else {
            write!(
                f,
                "{} is damaged from byte {at} to {}, from record {record} on",
                path.display(),
                at + bytes
            )
        }
    }
}

impl Extent {
    /// `files` are those of the directory, in order.
    pub fn sections(&self, files: &[FileName]) -> Vec<Section> {
        let range = self.start.offset..self.end.unwrap_or(Offset::MAX);
        let files: Vec<FileName> =
            files.iter().copied().filter(|file| range.contains(&file.start.offset)).collect();
        let section = |file: Option<FileName>, next: Option<&FileName>| Section {
            directory: self.directory.clone(),
            file,
            start: file.map_or(self.start, |file| file.start),
            end: next.map(|next| next.start.offset).or(self.end),
            next: next.copied(),
        };
        let first = files.first().filter(|first| first.start.offset > self.start.offset);
        let missing = first.map(|first| section(None, Some(first)));
        missing
            .into_iter()
            .chain((0..files.len()).map(|at| section(Some(files[at]), files.get(at + 1))))
            .collect()
    }
}

impl Section {
    pub fn range(&self) -> Range<Offset> {
        self.start.offset..self.end.unwrap_or(Offset::MAX)
    }

    pub fn is_last(&self) -> bool {
        self.next.is_none()
    }

    pub fn path(&self) -> Option<PathBuf> {
        self.file.map(|file| self.directory.join(file.to_string()))
    }

    /// Whether its file is there and long enough, which takes no read.
    pub fn is_complete(&self) -> bool {
        let wanted = self.end.map_or(0, |end| end.since(self.start.offset) as u64);
        self.path().is_some_and(|path| fs::metadata(path).is_ok_and(|found| found.len() >= wanted))
    }

    /// The list that its file begins with, unless that is damaged.
    pub fn epochs(&self) -> Option<Epochs> {
        let file = File::open(self.path()?).ok()?;
        let mut scanner = Scanner::new(&file, self.start.offset, file.metadata().ok()?.len());
        let header = scanner.frame(0).ok()?.filter(|header| header.stamp.kind == Kind::FileStart)?;
        Some(Epochs::of_file_start(header.body(scanner.bytes(0, header.frame_bytes()).ok()?).value))
    }
}

/// The check of one section.
pub struct Scrub {
    section: Section,
    /// From the start of the section.
    at: u64,
    sequence: Sequence,
    last_intact: Option<Witness>,
    /// Where the damage began, while its end is being looked for.
    damaged_from: Option<Mark>,
    found: VecDeque<Damage>,
    is_done: bool,
}

impl Scrub {
    pub fn new(section: Section) -> Self {
        Self {
            at: 0,
            sequence: section.start.sequence,
            section,
            last_intact: None,
            damaged_from: None,
            found: VecDeque::new(),
            is_done: false,
        }
    }

    pub fn is_done(&self) -> bool {
        self.is_done
    }

    /// The next of what the steps so far have found.
    pub fn poll_damage(&mut self) -> Option<Damage> {
        self.found.pop_front()
    }

    /// Checks about `most` bytes, or one frame if that is longer, and returns how many they were.
    pub fn step(&mut self, most: u64) -> io::Result<u64> {
        let began = self.at;
        let Some(path) = self.section.path() else {
            self.end_in_damage(true);
            return Ok(0);
        };
        let named = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display()))
        };
        let file = File::open(&path).map_err(named)?;
        match self.scan(&file, began + most) {
            // The disk cannot read a sector. Writing it again makes the disk replace it.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) && self.section.end.is_some() => {
                self.end_in_damage(false);
            }
            result => result.map_err(named)?,
        }
        if let Some(len) = NonZero::new(self.at - began).filter(|_| !self.section.is_last()) {
            // So the next check reads the disk, and this one pushes nothing else out of memory.
            let _ = fadvise(&file, began, Some(len), Advice::DontNeed);
        }
        Ok(self.at - began)
    }

    fn scan(&mut self, file: &File, until: u64) -> io::Result<()> {
        let start = self.section.start.offset;
        let wanted = self.section.end.map(|end| end.since(start) as u64);
        // A replaced owner may have left bytes past the start of the next file.
        let len = file.metadata()?.len().min(wanted.unwrap_or(u64::MAX));
        let is_short = wanted.is_some_and(|wanted| len < wanted);
        let mut scanner = Scanner::new(file, start, len);
        while self.at < len {
            if self.at >= until {
                return Ok(());
            }
            let is_next =
                |header: &Header| self.damaged_from.is_some() || header.stamp.sequence == self.sequence;
            if let Some(header) = scanner.frame(self.at)?.filter(is_next) {
                self.pass(&header, scanner.bytes(self.at, HEADER_BYTES)?);
            } else if self.damaged_from.is_some() {
                self.at += 1;
            } else if self.is_unfinished(&mut scanner, is_short)? {
                break;
            } else {
                self.damaged_from = Some(self.mark());
                self.at += 1;
            }
        }
        if is_short || self.damaged_from.is_some() {
            self.section.end.get_or_insert(start + len as usize);
            self.end_in_damage(is_short);
        }
        self.is_done = true;
        Ok(())
    }

    fn mark(&self) -> Mark {
        Mark { offset: self.section.start.offset + self.at as usize, sequence: self.sequence }
    }

    fn pass(&mut self, header: &Header, bytes: &[u8]) {
        let offset = self.mark().offset;
        let witness = bytes.first_chunk().map(|header| Witness { offset, header: *header });
        if let Some(from) = self.damaged_from.take() {
            self.found.push_back(self.damage(from, offset, witness));
        }
        self.last_intact = witness;
        self.sequence = header.next_sequence();
        self.at += header.frame_bytes() as u64;
    }

    /// Whether the bytes that are left are the start of a frame whose rest is yet to be written.
    fn is_unfinished(&self, scanner: &mut Scanner<'_>, is_short: bool) -> io::Result<bool> {
        if self.section.end.is_none() {
            return Ok(scanner.end_of_damage(self.at, Origin::Source)?.is_none());
        }
        let rest = (scanner.len - self.at) as usize;
        let is_cut = |header| {
            Header::parse(self.mark().offset, header).is_ok_and(|header| header.frame_bytes() > rest)
        };
        let first = scanner.bytes(self.at, HEADER_BYTES.min(rest))?.first_chunk();
        Ok(self.section.is_last() && !is_short && first.is_none_or(is_cut))
    }

    /// All that is left of the section is wrong.
    fn end_in_damage(&mut self, is_missing: bool) {
        let from = self.damaged_from.take().unwrap_or(self.mark());
        let after = self.section.next.and_then(|next| first_header(&self.section.directory, next));
        let damage = self.damage(from, self.section.range().end, after);
        self.found.push_back(Damage { is_missing, is_at_end: self.section.is_last(), ..damage });
        self.is_done = true;
    }

    fn damage(&self, from: Mark, to: Offset, after: Option<Witness>) -> Damage {
        Damage {
            from,
            to,
            is_missing: false,
            witnesses: self.last_intact.into_iter().chain(after).collect(),
            directory: self.section.directory.clone(),
            file: self.section.file,
            is_at_end: false,
        }
    }
}

fn first_header(directory: &Path, name: FileName) -> Option<Witness> {
    let mut header = [0; HEADER_BYTES];
    io::Read::read_exact(&mut File::open(directory.join(name.to_string())).ok()?, &mut header).ok()?;
    Header::parse(name.start.offset, &header).ok().map(|_| Witness { offset: name.start.offset, header })
}
