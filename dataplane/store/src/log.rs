//! A shard's files as one run of bytes. Each file ends where the next begins.

use crate::{Done, Job};
use std::{fmt, fs::File, path::PathBuf};
use tailcast_proto::{FileName, Mark, Offset, message::Target};

/// Why an append did not become durable. It names the file and the remedy.
#[derive(Clone, Debug)]
pub struct WriteFailed(String);

impl fmt::Display for WriteFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Debug)]
pub struct Log {
    directory: PathBuf,
    /// In order. Those that start at or after `end` are announced, and not on disk yet.
    files: Vec<FileName>,
    end: Offset,
    /// The last file on disk, kept open between appends.
    open: Option<File>,
    is_writing: bool,
    /// Set when a failed append could not be undone. Only recovery can tell what the file holds.
    broken: Option<WriteFailed>,
}

impl Log {
    pub(crate) fn new(directory: PathBuf, files: Vec<FileName>, end: Offset) -> Self {
        Self { directory, files, end, open: None, is_writing: false, broken: None }
    }

    /// The oldest byte kept.
    pub fn start(&self) -> Mark {
        self.files.first().map(|file| file.start).unwrap_or_default()
    }

    /// The end of the durable bytes.
    pub fn end(&self) -> Offset {
        self.end
    }

    pub fn files_on_disk(&self) -> usize {
        self.files.partition_point(|file| file.start.offset < self.end)
    }

    pub fn is_writing(&self) -> bool {
        self.is_writing
    }

    pub fn broken(&self) -> Option<&WriteFailed> {
        self.broken.as_ref()
    }

    /// The file that holds or will hold `offset`, and its end as far as that is known.
    pub fn file_at(&self, offset: Offset) -> Option<(FileName, Offset)> {
        let next = self.files.partition_point(|file| file.start.offset <= offset);
        let end = self.files.get(next).map_or(Offset::MAX, |file| file.start.offset);
        Some((self.files[next.checked_sub(1)?], end))
    }

    /// The start of the last file that begins at or before `target`, or of the first.
    pub fn locate(&self, target: Target) -> Mark {
        let before = self.files[..self.files_on_disk()].iter().take_while(|file| match target {
            Target::Sequence(sequence) => file.start.sequence <= sequence,
            Target::Time(time) => file.created < time,
        });
        before.last().map_or(self.start(), |file| file.start)
    }

    /// Notes that a file begins at or after the durable end. One that is known already is ignored.
    pub fn announce(&mut self, file: FileName) {
        if file.start.offset >= self.end
            && self.files.last().is_none_or(|last| last.start.offset < file.start.offset)
        {
            self.files.push(file);
        }
    }

    /// Forgets announced files.
    pub(crate) fn retract(&mut self) {
        self.files.truncate(self.files_on_disk());
    }

    pub(crate) fn path(&self, file: FileName) -> PathBuf {
        self.directory.join(file.to_string())
    }

    /// The job that reads up to `len` durable bytes at `offset`, from one file.
    pub fn read(&self, offset: Offset, len: usize) -> Option<Job> {
        let (file, file_end) = self.file_at(offset)?;
        let len = Some(len.min(file_end.min(self.end).since(offset))).filter(|len| *len > 0)?;
        let at = offset.since(file.start.offset) as u64;
        Some(Job { path: self.path(file), at, file: None, bytes: Vec::new(), read_len: Some(len) })
    }

    /// The job that appends `bytes`, which lie in one announced file. One append runs at a time.
    pub fn append(&mut self, bytes: Vec<u8>) -> Job {
        let (file, file_end) = self.file_at(self.end).expect("a file is announced before its bytes");
        assert!(
            !self.is_writing
                && self.broken.is_none()
                && !bytes.is_empty()
                && self.end + bytes.len() <= file_end
        );
        self.is_writing = true;
        let at = self.end.since(file.start.offset) as u64;
        Job { path: self.path(file), at, file: self.open.take().filter(|_| at > 0), bytes, read_len: None }
    }

    /// Takes the result of `append`, and returns the bytes that are now durable.
    pub fn appended(&mut self, done: Done) -> Result<Vec<u8>, WriteFailed> {
        self.is_writing = false;
        if let Err(error) = done.result {
            let remedy = if done.left_debris {
                "Repair the disk and restart the node"
            } else {
                "Free space or repair the disk"
            };
            let failed = WriteFailed(format!("cannot write {}: {error}. {remedy}", done.job.path.display()));
            self.broken = done.left_debris.then(|| failed.clone());
            return Err(failed);
        }
        self.end = self.end + done.job.bytes.len();
        self.open = done.job.file;
        Ok(done.job.bytes)
    }
}
