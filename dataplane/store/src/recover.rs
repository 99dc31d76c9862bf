//! Opening a shard after a stop or a crash. It blocks, and scans the last file only.
//!
//! Bytes that fail their checksum are either a *torn tail*, which a crash cut short before anyone saw it, or
//! *damage* to bytes that may have been acknowledged. A torn tail is set aside. Damage stays where it is, so that
//! offsets and sequences are never reused, and consumers report it. Files that another node may be writing are never
//! changed: their torn tail is left to be overwritten with the same bytes, or to lie past the start of the next file.
//!
//! After a failed sync the kernel may keep bytes that never reached the disk, and call them clean. So what the last
//! append may have written counts only once it has been read back from the disk. On a network file system it may lie in
//! the server's memory alone, where only its writer's sync would reach it, so it is first written again as it is.

use crate::{
    Lease, Log, Medium, Producers, file_start, first_file, lease,
    log::Sharing,
    medium::{Kernel, SECTOR_BYTES},
    producers::{self, Span},
    scanner::{Scanner, end_of_files, files_of},
};
use std::{
    fs::{self, File},
    io::{self, Seek},
    os::unix::fs::FileExt,
    path::Path,
    time::{Duration, Instant},
};
use tailcast_proto::{
    Epochs, FileName, Mark, Offset, ShardKey, frame::Kind, limits::MAX_COPY_APPEND_BYTES, message::Run,
};

/// A shared file system may show a file shorter than it is for a while.
const VISIBILITY_WAIT: Duration = Duration::from_secs(10);

/// Who writes the files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin<'a> {
    /// The source, on storage of its own.
    Source,
    /// The source, on shared storage, under a lease with this unique name.
    Leased(&'a str),
    /// A copy, which is synced at other points than the source's commits.
    Copy,
}

pub struct Recovered {
    pub log: Log,
    /// The end of the log, which is a frame boundary.
    pub latest: Mark,
    /// The last bytes of the log, from the start of a chunk.
    pub tail: Vec<u8>,
    pub producers: Producers,
}

/// What a file says of the shard as it was at the file's end.
struct Ending {
    latest: Mark,
    producers: Producers,
    /// `None` if the file's first frame is damaged.
    epochs: Option<Epochs>,
}

/// Opens the shard in `directory`. All that it reports has been synced. The tail goes back to `tail_from`, but holds
/// the last partial chunk at least and `max_tail` bytes before that at most.
pub fn recover(
    directory: &Path,
    key: ShardKey,
    origin: Origin<'_>,
    tail_from: Offset,
    max_tail: usize,
) -> io::Result<Recovered> {
    recover_on(&mut Kernel, directory, key, origin, tail_from, max_tail)
}

/// As [`recover`], with the syncs left to `medium`.
pub fn recover_on(
    medium: &mut dyn Medium,
    directory: &Path,
    key: ShardKey,
    origin: Origin<'_>,
    tail_from: Offset,
    max_tail: usize,
) -> io::Result<Recovered> {
    let (sharing, floor) = match origin {
        Origin::Source => (Sharing::Nobody, None),
        Origin::Copy => (Sharing::Copiers, None),
        Origin::Leased(holder) => {
            let (lease, floor) = Lease::take(directory, holder)?;
            (Sharing::Leased { lease, has_own_file: false }, floor)
        }
    };
    // A former source's copy must show all that it acknowledged, but may have to get some of that back.
    let acknowledged = if origin == Origin::Copy { lease::floor(directory)? } else { floor };
    let found_end =
        if origin == Origin::Copy { end_of_files(directory).unwrap_or_default() } else { Offset(0) };
    let began = Instant::now();
    let (mut files, Ending { latest, producers, epochs }) = again_if_short(|| {
        let (files, ending) = scan(medium, directory, key, origin, acknowledged)?;
        let may_appear = Some(ending.latest.offset) < acknowledged && !medium.is_coherent();
        match may_appear && began.elapsed() < VISIBILITY_WAIT / 2 {
            true => Err(io::ErrorKind::UnexpectedEof.into()),
            false => Ok((files, ending)),
        }
    })?;
    // A lost file stays in the log until it is repaired, or copies would drop theirs as if retention had taken it.
    let lost = files.first().and_then(|first| first_file::lost_first_file(directory, *first));
    files.splice(..0, lost);
    if !files.is_empty() || latest.offset == Offset(0) {
        first_file::mark(directory, files.first().copied());
    }
    let mut log = Log::new(directory.to_owned(), files, latest.offset, sharing);
    log.set_device(medium.device(directory));
    log.set_epochs(epochs);
    log.set_found_end(found_end);
    log.set_acknowledged(acknowledged.unwrap_or_default());
    assert!(floor <= Some(log.end()), "violated: a new owner has all that was acknowledged");
    if let Some(lease) = log.lease() {
        lease.begin(directory, log.end())?;
    }
    let from = tail_from.clamp(Offset(log.end().0.saturating_sub(max_tail as u64)), log.end());
    let read = || read_tail(&log, Offset::of_chunk(from.chunk()), |_| false);
    let is_lost = |error: &io::Error| match error.kind() {
        io::ErrorKind::NotFound => lost.is_some(),
        kind => kind == io::ErrorKind::UnexpectedEof,
    };
    let may_appear = origin != Origin::Source && !medium.is_coherent();
    let tail = match if may_appear { again_if_short(read) } else { read() } {
        // An older file is short or gone. That is damage like any other, and the rest of the shard can be served.
        Err(error) if is_lost(&error) => read_tail(&log, Offset::of_chunk(log.end().chunk()), is_lost),
        tail => tail,
    };
    Ok(Recovered { tail: tail?, log, latest, producers })
}

fn again_if_short<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(error)
                if error.kind() == io::ErrorKind::UnexpectedEof && began.elapsed() < VISIBILITY_WAIT => {}
            result => return result,
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn scan(
    medium: &mut dyn Medium,
    directory: &Path,
    key: ShardKey,
    origin: Origin<'_>,
    acknowledged: Option<Offset>,
) -> io::Result<(Vec<FileName>, Ending)> {
    let floor = acknowledged.filter(|_| origin != Origin::Copy);
    let mut files = files_of(directory)?;
    let mut ending = Ending { latest: Mark::default(), producers: Producers::default(), epochs: None };
    let short = |text: String| {
        Err(io::Error::new(io::ErrorKind::UnexpectedEof, text + "; restore it from another cluster"))
    };
    while let Some(&last) = files.last() {
        let path = directory.join(last.to_string());
        ending = recover_file(medium, &path, last, key, origin, acknowledged).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot open {}: {error}", path.display()))
        })?;
        medium.sync_directory(directory)?;
        match origin {
            _ if ending.latest != last.start => break,
            // Under a lease a file gets its name only after its first commit is synced.
            Origin::Leased(_) if floor != Some(last.start.offset) => {
                return short(format!("{} holds no frame", path.display()));
            }
            Origin::Copy => {}
            // One that begins at the floor was left while the cluster held a copy.
            Origin::Source | Origin::Leased(_) => fs::remove_file(&path)?,
        }
        files.pop();
    }
    // A copy that has skipped a gap and has stored no frame since holds nothing, and skips the gap again.
    if files.is_empty() && origin == Origin::Copy {
        ending.latest = Mark::default();
    }
    let latest = ending.latest;
    if latest.offset == Offset(0) {
        ending.epochs = Some(Epochs::default());
    }
    match floor.filter(|floor| latest.offset < *floor) {
        Some(floor) => short(format!(
            "{} has {} bytes, but {} were acknowledged",
            directory.display(),
            latest.offset.0,
            floor.0
        )),
        None => Ok((files, ending)),
    }
}

/// Bytes of an older file are left as zeros, which no checksum passes, if the error of reading them `is_lost`.
fn read_tail(log: &Log, start: Offset, is_lost: impl Fn(&io::Error) -> bool) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; log.end().since(start)];
    let mut filled = log.start().offset.since(start);
    while let Some(job) = log.read(start + filled, usize::MAX) {
        let len = job.read_len().unwrap_or_default();
        let read =
            File::open(&job.path).and_then(|file| file.read_exact_at(&mut bytes[filled..][..len], job.at));
        filled += len;
        match read {
            Err(error) if filled < bytes.len() && is_lost(&error) => {}
            read => read?,
        }
    }
    Ok(bytes)
}

fn recover_file(
    medium: &mut dyn Medium,
    path: &Path,
    name: FileName,
    key: ShardKey,
    origin: Origin<'_>,
    acknowledged: Option<Offset>,
) -> io::Result<Ending> {
    let floor = acknowledged.filter(|_| origin != Origin::Copy);
    let file = File::options().read(true).write(true).open(path)?;
    let len = file.metadata()?.len();
    let mut scanner = Scanner::new(&file, name.start.offset, len);
    let mut at = 0;
    let mut next = name.start.sequence;
    let mut last_commit = 0;
    let mut producers = Producers::default();
    let mut epochs = None;
    let mut writer = None;
    while at < len {
        // A former source's fenced owner may have written on through an open file, and the new source lacks that. Only
        // a file with epochs is sure to have had no other writer.
        if origin == Origin::Copy
            && acknowledged == Some(name.start.offset + at as usize)
            && epochs.as_ref().is_some_and(|epochs: &Epochs| !epochs.as_slice().is_empty())
        {
            break;
        }
        // Past the floor, a fenced owner may be in the middle of a write.
        let is_past_floor = floor.is_some_and(|floor| name.start.offset + at as usize >= floor);
        let Some(header) = scanner.frame(at)? else {
            if is_past_floor {
                break;
            }
            let Some(resume) = scanner.end_of_damage(at, origin)? else { break };
            tracing::error!(
                "{} is damaged from byte {at} to {resume}; `tailcast status` lists that until it is repaired",
                path.display()
            );
            if let Some(header) = scanner.header(at)? {
                next = header.next_sequence();
            }
            at = resume;
            writer = None;
            continue;
        };
        // A record whose trailer is torn is part of the torn tail.
        let end = at + header.frame_bytes() as u64;
        if header.has_trailer
            && scanner.frame(end)?.is_none()
            && (is_past_floor || scanner.end_of_damage(end, origin)?.is_none())
        {
            break;
        }
        let kind = header.stamp.kind;
        let sequence = header.stamp.sequence;
        if header.stamp.first_of_commit {
            last_commit = at;
        }
        let body = header.body(scanner.bytes(at, header.frame_bytes())?).value;
        match (kind, &mut writer) {
            (Kind::FileStart, _) => {
                producers = file_start::get(key, body).map_err(io::Error::other)?;
                epochs = Some(Epochs::of_file_start(body));
            }
            (Kind::Producer, _) => writer = producers::get_writer(body).ok(),
            (Kind::Record, Some((producer, number))) => {
                let count = header.next_sequence().0 - sequence.0;
                producers.record(*producer, Span { first: *number, run: Run { sequence, count } });
                *number = number.saturating_add(count);
            }
            _ => {}
        }
        at = end;
        next = header.next_sequence();
    }
    assert!(at <= len, "violated: recovery counts only bytes that are in the file");
    let unsure = if origin == Origin::Copy {
        len.saturating_sub(MAX_COPY_APPEND_BYTES as u64).min(at)
    } else {
        last_commit
    };
    let cached = scanner.checksum(unsure..at)?;
    let vouched_for = floor.map_or(0, |floor| floor.since(name.start.offset) as u64);
    medium.adopt(&file, unsure.max(vouched_for).min(at)..at)?;
    if at < len && origin == Origin::Source {
        cut(&file, path, at, len)?;
    }
    // A killed process may have written without syncing.
    medium.sync_and_evict(&file, unsure)?;
    if Scanner::new(&file, name.start.offset, at).checksum(unsure..at)? != cached {
        tracing::warn!("the last append to {} never reached the disk; check the disk", path.display());
        return recover_file(medium, path, name, key, origin, acknowledged);
    }
    Ok(Ending { latest: Mark { offset: name.start.offset + at as usize, sequence: next }, producers, epochs })
}

/// Sets the bytes from `keep` on aside.
fn cut(mut file: &File, path: &Path, keep: u64, len: u64) -> io::Result<()> {
    let aside = path.with_extension("torn");
    file.seek(io::SeekFrom::Start(keep))?;
    // Only evidence for an operator, so a full disk does not stop recovery.
    let saved = File::create(&aside).and_then(|mut aside| io::copy(&mut file, &mut aside));
    let place = if saved.is_ok() { format!(", saved as {}", aside.display()) } else { String::new() };
    tracing::warn!("dropped a torn tail of {} bytes from {}{place}", len - keep, path.display());
    file.set_len(keep)
}

impl Scanner<'_> {
    /// Where the damage at `at` ends, or `None` if it is a torn tail.
    pub(crate) fn end_of_damage(&mut self, at: u64, origin: Origin<'_>) -> io::Result<Option<u64>> {
        let whole_frame = self.header(at)?.map(|header| at + header.frame_bytes() as u64);
        let Some(end) = self.search(at, |_| true)?.or(whole_frame) else { return Ok(None) };
        // A later commit began only after this one had been synced.
        let was_synced =
            origin != Origin::Copy && self.search(end, |header| header.stamp.first_of_commit)?.is_some();
        Ok((was_synced || !self.has_unwritten_sector(at, end, origin)?).then_some(end))
    }

    /// Sectors that a power cut kept from the disk read back as zeros, as does the rest of a sector after a cut.
    /// A source's appends begin with a frame, and only their last sector can be kept in part. A copy's begin anywhere,
    /// so its zeros may begin at any frame's last byte.
    fn has_unwritten_sector(&mut self, from: u64, to: u64, origin: Origin<'_>) -> io::Result<bool> {
        let mut at = from;
        while at < to {
            let end = (at + 1).next_multiple_of(SECTOR_BYTES).min(self.len);
            let first = if origin == Origin::Copy { end.min(to) - 1 } else { at };
            if self.bytes(first, (end - first) as usize)?.iter().all(|byte| *byte == 0) {
                return Ok(true);
            }
            at = end;
        }
        let rest = self.len - (to - 1);
        Ok(rest <= SECTOR_BYTES && self.bytes(to - 1, rest as usize)?.iter().all(|byte| *byte == 0))
    }
}
