//! A shard's files as one run of bytes. Each file ends where the next begins.

use crate::{Done, Job, Lease, Retention, Seek, disk::Work, lease};
use std::{
    fmt,
    fs::File,
    ops::Range,
    path::{Path, PathBuf},
};
use tailcast_proto::{FileName, Mark, Offset, Time, message::Target};

/// Why an append did not become durable. It names the file and the remedy.
#[derive(Clone, Debug)]
pub struct WriteFailed {
    text: String,
    /// Another node owns the shard now.
    pub is_fenced: bool,
}

impl fmt::Display for WriteFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Who else may write the files.
#[derive(Debug)]
pub(crate) enum Sharing {
    Nobody,
    /// Other copiers, who write the same bytes in the same places.
    Copiers,
    /// An earlier owner may still write past the end of its last file, so we begin a new one.
    Leased {
        lease: Lease,
        has_own_file: bool,
    },
}

#[derive(Debug)]
pub struct Log {
    sharing: Sharing,
    directory: PathBuf,
    /// In order. Those that start at or after `end` are announced, and not on disk yet.
    files: Vec<FileName>,
    end: Offset,
    /// The last file on disk, kept open between appends.
    open: Option<File>,
    is_writing: bool,
    /// Set when a failed append was not undone. Only recovery can tell what the file holds.
    broken: Option<WriteFailed>,
}

impl Log {
    pub(crate) fn new(directory: PathBuf, files: Vec<FileName>, end: Offset, sharing: Sharing) -> Self {
        Self { sharing, directory, files, end, open: None, is_writing: false, broken: None }
    }

    /// For reading files that another node writes. They are made known by `announce` and `confirm`.
    pub fn of_another(directory: PathBuf) -> Self {
        Self::new(directory, Vec::new(), Offset(0), Sharing::Copiers)
    }

    /// The other node has synced this much.
    pub fn confirm(&mut self, end: Offset) {
        self.end = self.end.max(end);
    }

    /// The files that begin in `range`.
    pub fn files_in(&self, range: Range<Offset>) -> impl Iterator<Item = FileName> {
        let first = self.files.partition_point(|file| file.start.offset < range.start);
        self.files[first..].iter().copied().take_while(move |file| file.start.offset < range.end)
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

    /// Whether other nodes may have written some of the files.
    pub fn is_shared(&self) -> bool {
        !matches!(self.sharing, Sharing::Nobody)
    }

    pub fn lease(&self) -> Option<&Lease> {
        if let Sharing::Leased { lease, .. } = &self.sharing { Some(lease) } else { None }
    }

    pub(crate) fn needs_new_file(&self) -> bool {
        matches!(self.sharing, Sharing::Leased { has_own_file: false, .. })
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

    pub fn oldest_file(&self) -> Option<FileName> {
        self.files.first().copied()
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// The search for `target` in the last file that begins at or before it, or in the first.
    pub fn seek(&self, target: Target) -> Option<Seek> {
        let files = &self.files[..self.files_on_disk()];
        let before = match target {
            Target::Sequence(sequence) => files.partition_point(|file| file.start.sequence <= sequence),
            // The clock may have stepped, so these are not sorted.
            Target::Time(time) => files.iter().take_while(|file| file.created < time).count(),
        };
        self.seek_in(files.get(before.saturating_sub(1))?.start.offset, target)
    }

    /// The search for `target` in the file that holds `offset`.
    pub fn seek_in(&self, offset: Offset, target: Target) -> Option<Seek> {
        let (file, end) = self.file_at(offset)?;
        Some(Seek { path: self.path(file), start: file.start, end: end.min(self.end), target })
    }

    /// The start of the oldest file that `retention` keeps. The last one on disk always stays.
    pub fn kept_from(&self, retention: &Retention, now: Time) -> Offset {
        let files = &self.files[..self.files_on_disk()];
        files
            .get(retention.expired(files, self.end, now))
            .map_or(self.start().offset, |file| file.start.offset)
    }

    /// Forgets the files that end by `offset`. They stay on disk until they are removed.
    pub fn forget_before(&mut self, offset: Offset) {
        self.files.drain(..self.files.partition_point(|file| file.start.offset <= offset).saturating_sub(1));
    }

    /// Forgets all that it holds, and goes on with `file`, which begins after its end. No append is running.
    pub fn restart_at(&mut self, file: FileName) {
        self.files.retain(|later| later.start.offset > file.start.offset);
        self.files.insert(0, file);
        (self.end, self.open) = (file.start.offset, None);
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
        Some(Job { work: Work::Read(len), path: self.path(file), at, file: None, bytes: Vec::new() })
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
        let work = match &mut self.sharing {
            Sharing::Nobody => Work::Append,
            Sharing::Copiers => Work::Copy,
            Sharing::Leased { lease, has_own_file } => {
                assert!(std::mem::replace(has_own_file, true) || at == 0, "a new owner begins a new file");
                Work::Leased {
                    staging: lease.staging(),
                    token: lease.token(self.end),
                    next_token: lease.token(self.end + bytes.len()),
                }
            }
        };
        Job { work, path: self.path(file), at, file: self.open.take().filter(|_| at > 0), bytes }
    }

    /// Takes the result of `append`, and returns the bytes that are now durable. A failure under a lease ends the
    /// lease's use: the files may be another's by now, so nothing in them is undone.
    pub fn appended(&mut self, done: Done) -> Result<Vec<u8>, WriteFailed> {
        self.is_writing = false;
        if let Err(error) = done.result {
            let is_fenced = self.lease().is_some() && lease::is_fence(&error);
            let remedy = if done.left_debris {
                "Repair the disk and restart the node"
            } else {
                "Free space or repair the disk"
            };
            let text = match is_fenced {
                true => format!("another node has taken over {}", self.directory.display()),
                false => format!("cannot write {}: {error}. {remedy}", done.job.path.display()),
            };
            let failed = WriteFailed { text, is_fenced };
            self.broken = (done.left_debris || self.lease().is_some()).then(|| failed.clone());
            return Err(failed);
        }
        self.end = self.end + done.job.bytes.len();
        self.open = done.job.file;
        Ok(done.job.bytes)
    }
}
