//! Putting another cluster's frames in place of damaged or missing ones.
//!
//! Within a history the byte at an offset never changes, and the files are written in place. So this is safe beside a
//! running node, and every descriptor that is open sees the new bytes.

use crate::{Damage, sync_directory};
use std::{
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::FileExt,
    path::PathBuf,
};
use tailcast_proto::{
    FileName, Mark, Offset,
    frame::{HEADER_BYTES, Header, Kind},
};

/// What is asked for at a time, unless a frame is longer.
const PIECE_BYTES: usize = 1 << 20;

/// Why some bytes were not taken. The frames before them were.
#[derive(Debug)]
pub enum Unfit {
    /// The frame that begins here fails its checksums.
    Damaged(Mark),
    /// They do not continue the files that are there.
    Foreign,
    Disk(io::Error),
}

/// The repair of one [`Damage`]. It can go on with another cluster's bytes at any point.
#[derive(Clone)]
pub struct Repair {
    directory: PathBuf,
    next: Mark,
    to: Offset,
    is_at_end: bool,
    file: Option<FileName>,
    /// The length of the next frame, as far as that is known.
    frame_bytes: usize,
    frames: u64,
}

/// Frames in a row that belong in one file.
struct Run {
    file: FileName,
    bytes: Range<usize>,
}

impl Repair {
    pub fn new(damage: &Damage) -> Self {
        Self {
            directory: damage.directory.clone(),
            next: damage.from,
            to: damage.to,
            is_at_end: damage.is_at_end,
            file: damage.file,
            frame_bytes: HEADER_BYTES,
            frames: 0,
        }
    }

    /// How many it has written.
    pub fn frames(&self) -> u64 {
        self.frames
    }

    /// The bytes to pass to `write` next, until it is done.
    pub fn wanted(&self) -> Option<Range<Offset>> {
        let from = self.next.offset;
        (from < self.to).then(|| from..from + self.to.since(from).min(PIECE_BYTES).max(self.frame_bytes))
    }

    /// With fewer bytes than this, `write` gets no further.
    pub fn least_bytes(&self) -> usize {
        self.frame_bytes
    }

    /// Writes and syncs the whole frames among `bytes`. Nothing is written that fails its checksums. It blocks.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Unfit> {
        let from = self.next.offset;
        let mut after = self.clone();
        let mut runs = Vec::new();
        let checked = after.take_frames(bytes, &mut runs);
        for run in runs {
            self.write_run(run.file, from + run.bytes.start, &bytes[run.bytes]).map_err(Unfit::Disk)?;
        }
        *self = after;
        checked
    }

    fn take_frames(&mut self, bytes: &[u8], runs: &mut Vec<Run>) -> Result<(), Unfit> {
        let mut at = 0;
        while self.next.offset < self.to
            && let Some(header) = bytes[at..].first_chunk()
        {
            let header = Header::parse(self.next.offset, header).map_err(|_| Unfit::Damaged(self.next))?;
            let len = header.frame_bytes();
            let rest = self.to.since(self.next.offset);
            if header.stamp.sequence != self.next.sequence || (len > rest && !self.is_at_end) {
                return Err(Unfit::Foreign);
            }
            let Some(frame) = bytes[at..].get(..len) else {
                self.frame_bytes = len;
                break;
            };
            if !header.verifies(frame) {
                return Err(Unfit::Damaged(self.next));
            }
            let file = self.file_of(&header).ok_or(Unfit::Foreign)?;
            match runs.last_mut().filter(|run| run.file == file) {
                Some(run) => run.bytes.end = at + len.min(rest),
                None => runs.push(Run { file, bytes: at..at + len.min(rest) }),
            }
            at += len;
            self.file = Some(file);
            self.next = Mark { offset: self.next.offset + len, sequence: header.next_sequence() };
            self.frame_bytes = HEADER_BYTES;
            self.frames += 1;
        }
        Ok(())
    }

    /// A file's first frame has all that its name is made of. `None` if that is not the name that the file has here.
    fn file_of(&self, header: &Header) -> Option<FileName> {
        let begun = (header.stamp.kind == Kind::FileStart)
            .then_some(FileName { start: self.next, created: header.stamp.time });
        match self.file {
            Some(file) if file.start.offset == self.next.offset => begun.filter(|begun| *begun == file),
            file => begun.or(file),
        }
    }

    fn write_run(&self, name: FileName, from: Offset, bytes: &[u8]) -> io::Result<()> {
        let path = self.directory.join(name.to_string());
        let is_start = from == name.start.offset;
        let write = || {
            let file = File::options().write(true).create(is_start).truncate(false).open(&path)?;
            file.write_all_at(bytes, from.since(name.start.offset) as u64)?;
            file.sync_data()?;
            // It knows nothing of the frames that were damaged, and is built again when it is needed.
            let _ = fs::remove_file(path.with_extension("idx"));
            if is_start { sync_directory(&self.directory) } else { Ok(()) }
        };
        write().map_err(|error| {
            io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
        })
    }
}
