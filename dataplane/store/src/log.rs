//! A shard's files as one run of bytes. Each file ends where the next begins.

use crate::{
    Buffer, Device, Done, Job, Lease, Retention, Seek,
    disk::{KeptFile, Work},
    index::Indexer,
    lease,
};
use std::{
    fmt,
    ops::Range,
    path::{Path, PathBuf},
};
use tailcast_proto::{Epochs, FileName, Mark, Offset, Sequence, Time, message::Target};

/// Why an append did not become durable. It names the file and the remedy.
#[derive(Clone, Debug)]
pub struct WriteFailed {
    text: String,
    /// Another node owns the shard now.
    pub is_fenced: bool,
    /// The file or its directory has been removed.
    pub is_gone: bool,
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
enum State {
    Idle,
    /// An append of this many bytes is running.
    Writing(usize),
    /// A failed append was not undone. Only recovery can tell what the file holds.
    Broken(WriteFailed),
}

#[derive(Debug)]
pub struct Log {
    sharing: Sharing,
    directory: PathBuf,
    device: Option<Device>,
    /// In order. Those that start at or after `end` are announced, and not on disk yet.
    files: Vec<FileName>,
    end: Offset,
    /// The last file on disk, kept open between appends.
    open: KeptFile,
    state: State,
    indexer: Indexer,
    /// A copy's may tell of files that are still to come. `None` if they are not known.
    epochs: Option<Epochs>,
    acknowledged: Offset,
    found_end: Offset,
}

impl Log {
    pub(crate) fn new(directory: PathBuf, files: Vec<FileName>, end: Offset, sharing: Sharing) -> Self {
        Self {
            sharing,
            directory,
            device: None,
            files,
            end,
            open: KeptFile::default(),
            state: State::Idle,
            indexer: Indexer::default(),
            epochs: None,
            acknowledged: Offset(0),
            found_end: Offset(0),
        }
    }

    pub(crate) fn set_device(&mut self, device: Option<Device>) {
        self.device = device;
    }

    pub fn epochs(&self) -> Option<&Epochs> {
        self.epochs.as_ref()
    }

    pub fn set_epochs(&mut self, epochs: Option<Epochs>) {
        self.epochs = epochs;
    }

    /// How far a source had acknowledged the shard under a lease, when the log was opened.
    pub fn acknowledged(&self) -> Offset {
        self.acknowledged
    }

    pub(crate) fn set_acknowledged(&mut self, end: Offset) {
        self.acknowledged = end;
    }

    /// Where the files ended just before the log was opened, with any torn tail.
    pub fn found_end(&self) -> Offset {
        self.found_end
    }

    pub(crate) fn set_found_end(&mut self, end: Offset) {
        self.found_end = end;
    }

    /// The last file on disk, and how long it must be.
    pub fn last_file(&self) -> Option<(PathBuf, u64)> {
        let last = *self.files[..self.files_on_disk()].last()?;
        Some((self.path(last), self.end.since(last.start.offset) as u64))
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
        matches!(self.state, State::Writing(_))
    }

    /// Whether other nodes may have written some of the files.
    pub fn is_shared(&self) -> bool {
        !matches!(self.sharing, Sharing::Nobody)
    }

    pub fn lease(&self) -> Option<&Lease> {
        if let Sharing::Leased { lease, .. } = &self.sharing { Some(lease) } else { None }
    }

    pub fn broken(&self) -> Option<&WriteFailed> {
        if let State::Broken(failed) = &self.state { Some(failed) } else { None }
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

    /// The search for `target` in the last file that begins at or before it, or in the first. A timestamp may be in any.
    pub fn seek(&self, target: Target) -> Option<Seek> {
        let files = &self.files[..self.files_on_disk()];
        let before = match target {
            Target::Sequence(sequence) => files.partition_point(|file| file.start.sequence <= sequence),
            // The clock may have stepped, so these are not sorted.
            Target::Time(time) => files.iter().take_while(|file| file.created < time).count(),
            Target::Timestamp(_) => {
                let mut seeks = files.iter().filter_map(|file| self.seek_in(file.start.offset, target));
                let first = seeks.next()?;
                return Some(Seek { later: seeks.collect(), ..first });
            }
        };
        self.seek_in(files.get(before.saturating_sub(1))?.start.offset, target)
    }

    /// The search for `target` in the file that holds `offset`.
    pub fn seek_in(&self, offset: Offset, target: Target) -> Option<Seek> {
        let (file, end) = self.file_at(offset)?;
        let end = end.min(self.end);
        Some(Seek {
            path: self.path(file),
            start: file.start,
            end,
            target,
            noted: Vec::new(),
            later: Vec::new(),
        })
    }

    /// The search that indexes the file before `start`, if an append has just begun a new file there.
    pub fn index_of_sealed_file(&mut self, start: Offset) -> Option<Seek> {
        self.files_in(start..start + 1).next()?;
        let seek = self.seek_in(Offset(start.0.checked_sub(1)?), Target::Sequence(Sequence::default()))?;
        Some(Seek { noted: self.indexer.take_sealed(seek.start), ..seek }).filter(|seek| !seek.is_needless())
    }

    /// The start of the oldest file that `retention` keeps. The last one on disk always stays.
    pub fn kept_from(&self, retention: &Retention, now: Time) -> Offset {
        let files = &self.files[..self.files_on_disk()];
        let expired = retention.expired(files, self.end, now);
        assert!(expired == 0 || expired < files.len(), "violated: retention keeps the last file");
        files.get(expired).map_or(self.start().offset, |file| file.start.offset)
    }

    /// Forgets the files that end by `offset`. They stay on disk until they are removed.
    pub fn forget_before(&mut self, offset: Offset) {
        let ended = self.files.partition_point(|file| file.start.offset <= offset).saturating_sub(1);
        self.files.drain(..ended);
        assert!(
            ended == 0 || self.start().offset <= offset,
            "violated: a trim takes no byte that is to be kept"
        );
    }

    /// Forgets all that it holds, and goes on with `file`, which begins after its end. No append is running.
    pub fn restart_at(&mut self, file: FileName) {
        self.files.retain(|later| later.start.offset > file.start.offset);
        self.files.insert(0, file);
        self.end = file.start.offset;
        self.close_file();
    }

    /// Notes that a file begins at or after the durable end. One that is known already is ignored.
    pub fn announce(&mut self, file: FileName) {
        if file.start.offset >= self.end
            && self.files.last().is_none_or(|last| last.start.offset < file.start.offset)
        {
            self.files.push(file);
        }
    }

    /// Frees a descriptor. The next append opens the file again.
    pub fn close_file(&mut self) {
        self.open = KeptFile::default();
    }

    /// Forgets announced files.
    pub(crate) fn retract(&mut self) {
        self.files.truncate(self.files_on_disk());
    }

    /// Forgets the announced files that begin at or after `offset`.
    pub fn retract_from(&mut self, offset: Offset) {
        // A log that has skipped a gap starts with an announced file.
        let kept = self.files.partition_point(|file| file.start.offset < offset.max(self.end));
        self.files.truncate(kept.max(usize::from(self.end > Offset(0))));
    }

    pub(crate) fn path(&self, file: FileName) -> PathBuf {
        self.directory.join(file.to_string())
    }

    /// The job that reads up to `len` durable bytes at `offset`, from one file.
    pub fn read(&self, offset: Offset, len: usize) -> Option<Job> {
        let (file, file_end) = self.file_at(offset)?;
        let len = Some(len.min(file_end.min(self.end).since(offset))).filter(|len| *len > 0)?;
        let at = offset.since(file.start.offset) as u64;
        let path = self.path(file);
        Some(Job { work: Work::Read(len), path, device: None, at, file: None, bytes: Buffer::default() })
    }

    /// An empty buffer for an append at `offset`.
    pub fn buffer_at(&self, offset: Offset, capacity: usize) -> Buffer {
        Buffer::new(self.file_at(offset).map_or(0, |(file, _)| offset.since(file.start.offset)), capacity)
    }

    /// The job that appends `bytes`, which lie in one announced file. One append runs at a time.
    pub fn append(&mut self, bytes: Buffer) -> Job {
        let (file, file_end) = self.file_at(self.end).expect("a file is announced before its bytes");
        assert!(
            matches!(self.state, State::Idle),
            "violated: a shard has one append at a time, and none once broken"
        );
        assert!(
            !bytes.is_empty() && self.end + bytes.len() <= file_end,
            "violated: an append lies in one file"
        );
        self.state = State::Writing(bytes.len());
        let at = self.end.since(file.start.offset) as u64;
        let work = match &mut self.sharing {
            Sharing::Nobody => Work::Append,
            Sharing::Copiers => Work::Copy,
            Sharing::Leased { lease, has_own_file } => {
                assert!(
                    std::mem::replace(has_own_file, true) || at == 0,
                    "violated: a new owner begins a new file"
                );
                Work::Leased {
                    staging: lease.staging(),
                    token: lease.token(self.end),
                    next_token: lease.token(self.end + bytes.len()),
                }
            }
        };
        let open = Some(std::mem::take(&mut self.open)).filter(|_| at > 0).and_then(KeptFile::into_file);
        Job { work, path: self.path(file), device: self.device, at, file: open, bytes }
    }

    /// Takes the result of `append`, and returns the bytes that are now durable. A failure under a lease ends the
    /// lease's use: the files may be another's by now, so nothing in them is undone.
    pub fn appended(&mut self, done: Done) -> Result<Buffer, WriteFailed> {
        let State::Writing(len) = std::mem::replace(&mut self.state, State::Idle) else {
            panic!("violated: a result follows an append");
        };
        if let Err(error) = done.result {
            self.lease().filter(|_| crate::is_full(&error)).into_iter().for_each(Lease::await_room);
            let is_fenced = self.lease().is_some() && lease::is_fence(&error);
            let remedy = if done.left_debris {
                "Repair the disk and restart the node"
            } else {
                "Free space or repair the disk"
            };
            let is_gone = !is_fenced && error.kind() == std::io::ErrorKind::NotFound;
            let path = done.job.path.display();
            let text = if is_fenced {
                format!("another node has taken over {}", self.directory.display())
            } else if is_gone {
                format!(
                    "cannot write {path}, since it or its directory has been removed; see `tailcast status`"
                )
            } else {
                format!("cannot write {path}: {error}. {remedy}")
            };
            let failed = WriteFailed { text, is_fenced, is_gone };
            if done.left_debris || is_gone || self.lease().is_some() {
                self.state = State::Broken(failed.clone());
            }
            return Err(failed);
        }
        assert_eq!(
            done.job.bytes.len(),
            len,
            "violated: the durable end moves by the bytes that were written"
        );
        if let Some((file, _)) = self.file_at(self.end) {
            self.indexer.note(file.start, self.end, &done.job.bytes);
        }
        self.end = self.end + len;
        self.open = done.file;
        Ok(done.job.bytes)
    }
}
