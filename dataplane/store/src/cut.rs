//! Giving a shard a new directory, less the bytes of a history that has lost. It blocks.
//!
//! The old directory is renamed first, so whoever still writes by its path fails from then on. Its files then move or
//! are linked into the new one, which appears in one step with a marker in it. What was cut off is set aside, and
//! never deleted. A crash at any point leaves the rest to the next owner, and of two owners that race, one wins.

use crate::{Medium, end_of_files, files_of, lease};
use std::{
    fs::{self, File},
    io::{self, Read, Seek},
    path::{Path, PathBuf},
};
use tailcast_proto::{
    FileName, Mark, Offset, ShardId,
    frame::{HEADER_BYTES, Header},
};

const MARKER: &str = "incarnation-";
const WORKING: &str = "cut-";

pub struct Cut<'a> {
    /// The directory of the stream, which holds that of the shard.
    pub stream: &'a Path,
    pub shard: ShardId,
    pub incarnation: u64,
    /// Whether other nodes can write there. Only then does the shard's directory need a new name.
    pub is_shared: bool,
    pub aside_from: Option<Mark>,
    /// The directory to make for what is set aside.
    pub aside: &'a Path,
    /// Replaces the floors that earlier leases have left.
    pub floor: Option<Offset>,
}

/// A directory that holds or has held the shard. The greatest is the one in force.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Found {
    incarnation: u64,
    is_finished: bool,
    path: PathBuf,
}

impl Cut<'_> {
    /// The shard's directory once the cut is made.
    pub fn directory(&self) -> PathBuf {
        match self.is_shared {
            true => self.stream.join(format!("{}.{}", self.shard.0, self.incarnation)),
            false => self.stream.join(self.shard.0.to_string()),
        }
    }

    fn working(&self) -> PathBuf {
        self.stream.join(format!("{}.{WORKING}{}", self.shard.0, self.incarnation))
    }

    fn marker(&self) -> String {
        format!("{MARKER}{}", self.incarnation)
    }

    /// Makes the cut, unless it has been made. A shard with no directory at all gets one only if it `may_be_empty`.
    /// `nonce` is a fresh random number.
    pub fn run(&self, medium: &mut dyn Medium, may_be_empty: bool, nonce: u64) -> io::Result<()> {
        let directory = self.directory();
        if !directory.join(self.marker()).try_exists()? {
            let newest = self.newest()?;
            match newest {
                Some(found) if found.incarnation > self.incarnation && self.is_shared => {
                    let path = found.path.display();
                    return Err(io::Error::other(format!(
                        "{path} is newer than the catalog; rebuild the copy"
                    )));
                }
                // The storage has become shared, or is no longer.
                Some(found) if found.is_finished && found.incarnation >= self.incarnation => {
                    fs::rename(found.path, &directory)?
                }
                Some(found) => self.replace(&found.path, medium, nonce)?,
                None if may_be_empty => {
                    fs::create_dir_all(self.working())?;
                    self.replace(&self.working(), medium, nonce)?
                }
                None => return Ok(()),
            }
            medium.sync_directory(self.stream)?;
        }
        match self.aside_from {
            Some(from) if self.working().try_exists()? => self.set_aside(from, medium),
            _ => Ok(()),
        }
    }

    fn newest(&self) -> io::Result<Option<Found>> {
        let number = self.shard.0.to_string();
        let mut found = Vec::new();
        let entries = match fs::read_dir(self.stream) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            entries => entries?,
        };
        for entry in entries {
            let path = entry?.path();
            let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
            let (shard, suffix) = name.split_once('.').unwrap_or((name, "0"));
            if shard != number {
                continue;
            }
            if let Some(incarnation) = suffix.strip_prefix(WORKING).and_then(|number| number.parse().ok()) {
                found.push(Found { incarnation, is_finished: false, path });
            } else if suffix.parse::<u64>().is_ok() {
                let markers = lease::entries(&path, MARKER)?.into_iter();
                let incarnation = markers.filter_map(|(number, _)| number.parse().ok()).max().unwrap_or(0);
                found.push(Found { incarnation, is_finished: true, path });
            }
        }
        Ok(found.into_iter().max())
    }

    fn replace(&self, old: &Path, medium: &mut dyn Medium, nonce: u64) -> io::Result<()> {
        let working = self.working();
        fs::rename(old, &working)?;
        lease::revoke_all(&working)?;
        let files = files_of(&working)?;
        let end = end_of_files(&working)?;
        let aside_from =
            self.aside_from.map(|from| with_frameless_file(from, &working, &files)).transpose()?;
        let has_later_file = |from: &Mark| files.last().is_some_and(|last| last.start.offset >= from.offset);
        let kept = match aside_from.filter(|from| from.offset < end || has_later_file(from)) {
            None => working,
            Some(from) => {
                let kept = self.stream.join(format!("{}.new-{nonce:x}", self.shard.0));
                fs::create_dir(&kept)?;
                let linked = link_before(&working, &files, from.offset, &kept, medium);
                linked.inspect_err(|_| drop(fs::remove_dir_all(&kept)))?;
                kept
            }
        };
        if let Some(floor) = self.floor {
            lease::replace_floors(&kept, floor)?;
        }
        for (_, earlier) in lease::entries(&kept, MARKER)? {
            fs::remove_file(earlier)?;
        }
        File::create(kept.join(self.marker()))?;
        medium.sync_directory(&kept)?;
        fs::rename(&kept, self.directory())
    }

    /// Leaves of the old files just the bytes from `from` on, under a name that says where they begin.
    fn set_aside(&self, from: Mark, medium: &mut dyn Medium) -> io::Result<()> {
        let working = self.working();
        let files = files_of(&working)?;
        let from = with_frameless_file(from, &working, &files)?;
        let (before, after) = files.split_at(files.partition_point(|file| file.start.offset < from.offset));
        if let Some(last) =
            before.last().filter(|_| after.first().is_none_or(|next| next.start.offset > from.offset))
        {
            let mut whole = File::open(working.join(last.to_string()))?;
            whole.seek(io::SeekFrom::Start(from.offset.since(last.start.offset) as u64))?;
            let temporary = working.join("rest");
            let mut rest = File::create(&temporary)?;
            if io::copy(&mut whole, &mut rest)? > 0 {
                rest.sync_data()?;
                fs::rename(temporary, working.join(FileName { start: from, ..*last }.to_string()))?;
                medium.sync_directory(&working)?;
            }
        }
        for entry in fs::read_dir(&working)? {
            let entry = entry?;
            let file = entry.file_name().to_str().and_then(FileName::parse);
            if file.is_none_or(|file| file.start.offset < from.offset) && entry.file_type()?.is_file() {
                fs::remove_file(entry.path())?;
            }
        }
        let parent = self.aside.parent().unwrap_or(self.aside);
        fs::create_dir_all(parent)?;
        fs::rename(&working, self.aside)?;
        tracing::warn!("set the records from {} on aside, in {}", from.sequence.0, self.aside.display());
        parent.ancestors().take(4).try_for_each(|directory| medium.sync_directory(directory))?;
        medium.sync_directory(self.stream)
    }
}

/// `from`, or the start of its file if that has only the beginning of a frame before it. A copy may end so, and a source
/// would take such a file for one that it cannot see whole yet.
fn with_frameless_file(from: Mark, directory: &Path, files: &[FileName]) -> io::Result<Mark> {
    let Some(last) = files.iter().rfind(|file| file.start.offset < from.offset) else { return Ok(from) };
    let kept = from.offset.since(last.start.offset);
    let mut header = [0; HEADER_BYTES];
    let header = File::open(directory.join(last.to_string()))?.read_exact(&mut header).map(|()| header);
    let is_frameless = match header {
        Ok(header) => {
            Header::parse(last.start.offset, &header).is_ok_and(|header| header.frame_bytes() > kept)
        }
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => true,
        Err(error) => return Err(error),
    };
    Ok(if is_frameless { last.start } else { from })
}

/// Gives `new` the bytes of `old` below `end`. The file that is cut is copied, so that no open descriptor leads to it.
fn link_before(
    old: &Path,
    files: &[FileName],
    end: Offset,
    new: &Path,
    medium: &mut dyn Medium,
) -> io::Result<()> {
    let kept = &files[..files.partition_point(|file| file.start.offset < end)];
    let Some((last, whole)) = kept.split_last() else { return Ok(()) };
    for name in whole.iter().map(FileName::to_string) {
        fs::hard_link(old.join(&name), new.join(&name))?;
    }
    let name = last.to_string();
    medium.copy(&old.join(&name), end.since(last.start.offset) as u64, &new.join(&name))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::medium::Kernel;
    use tailcast_proto::{Sequence, Time};

    /// Each letter of a test's files stands for this many bytes, which is more than a header.
    const UNIT: u64 = 40;

    fn mark(letters: u64) -> Mark {
        Mark { offset: Offset(UNIT * letters), sequence: Sequence(letters) }
    }

    fn name(letters: u64) -> String {
        FileName { start: mark(letters), created: Time(7) }.to_string()
    }

    fn write(path: PathBuf, text: &str) {
        fs::write(path, text.bytes().flat_map(|letter| [letter; UNIT as usize]).collect::<Vec<_>>()).unwrap();
    }

    fn contents(directory: &Path) -> Vec<(u64, String)> {
        let read = |file: FileName| {
            let text = fs::read_to_string(directory.join(file.to_string())).unwrap();
            (file.start.offset.0 / UNIT, text.chars().step_by(UNIT as usize).collect())
        };
        files_of(directory).unwrap().into_iter().map(read).collect()
    }

    /// Returns what is kept and what is set aside. `interrupt` is given the stream's directory first.
    fn cut(at: u64, is_shared: bool, interrupt: impl Fn(&Path)) -> [Vec<(u64, String)>; 2] {
        let root = tempfile::tempdir().unwrap();
        let stream = root.path().join("s");
        fs::create_dir_all(stream.join("0")).unwrap();
        for (offset, text) in [(0, "abc"), (3, "def"), (6, "gh")] {
            write(stream.join("0").join(name(offset)), text);
        }
        interrupt(&stream);
        let aside = root.path().join("aside/5/s/0");
        let aside_from = Some(mark(at));
        let cut = Cut {
            stream: &stream,
            shard: ShardId(0),
            incarnation: 5,
            is_shared,
            aside_from,
            aside: &aside,
            floor: None,
        };
        cut.run(&mut Kernel, false, 1).unwrap();
        assert_eq!(stream.join("0").exists(), !is_shared);
        write(cut.directory().join(name(90)), "new");
        cut.run(&mut Kernel, false, 2).unwrap();
        let mut kept = contents(&cut.directory());
        assert_eq!(kept.pop(), Some((90, "new".into())), "a cut is made once");
        assert_eq!(fs::read_dir(&stream).unwrap().count(), 1);
        [kept, if aside.exists() { contents(&aside) } else { Vec::new() }]
    }

    #[test]
    fn each_byte_is_kept_or_set_aside() {
        let text = |files: &[(u64, String)]| files.iter().map(|(_, text)| text.as_str()).collect::<String>();
        for at in 0..=9 {
            for is_shared in [false, true] {
                let [kept, aside] = cut(at, is_shared, |_| {});
                assert_eq!(
                    (text(&kept).as_str(), text(&aside).as_str()),
                    "abcdefgh".split_at(at.min(8) as usize)
                );
                assert!(aside.first().is_none_or(|(offset, _)| *offset == at));
            }
        }
    }

    #[test]
    fn a_last_file_without_a_frame_is_not_kept() {
        for (at, bytes) in [(8, 0), (9, 5)] {
            let add = |stream: &Path| fs::write(stream.join("0").join(name(8)), vec![b'x'; bytes]).unwrap();
            assert_eq!(cut(at, true, add)[0].last(), Some(&(6, "gh".into())));
        }
    }

    #[test]
    fn a_cut_that_a_crash_has_interrupted_is_finished() {
        for earlier in ["0.cut-5", "0.cut-4"] {
            let interrupt = |stream: &Path| fs::rename(stream.join("0"), stream.join(earlier)).unwrap();
            assert_eq!(cut(4, true, interrupt), cut(4, true, |_| {}));
        }
    }
}
