//! The files of a directory, and the logs that their names belong to.

use anyhow::{Result, ensure};
use std::{
    cmp::Reverse,
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::Path,
    sync::Arc,
    time::SystemTime,
};

pub(crate) const MAX_FILES: usize = 10_000;
pub(crate) const NOT_REGULAR: &str = "is not shipped, as it is no regular file";
const ARCHIVES: [&str; 5] = [".gz", ".bz2", ".xz", ".zst", ".lz4"];

#[derive(Clone, Debug)]
pub(crate) struct ListedFile {
    /// Within the directory.
    pub path: String,
    pub inode: u64,
    pub len: u64,
    pub created_ns: Option<u64>,
    pub modified: SystemTime,
}

impl ListedFile {
    /// `NotFound` if another file has taken the name meanwhile.
    pub fn open(&self, root: &Path) -> io::Result<Arc<File>> {
        let file = File::open(root.join(&self.path))?;
        if file.metadata()?.ino() == self.inode {
            Ok(file.into())
        } else {
            Err(io::ErrorKind::NotFound.into())
        }
    }

    pub fn is_rotated(&self) -> bool {
        log_of(&self.path) != self.path
    }

    pub fn is_archive(&self) -> bool {
        self.is_rotated() && ARCHIVES.iter().any(|suffix| self.path.ends_with(suffix))
    }

    /// Oldest first. Where times tie, a higher number is older, and so is an earlier date.
    pub fn age(&self) -> impl Ord + use<> {
        let suffix = &self.path[log_of(&self.path).len()..];
        let number = suffix
            .split('.')
            .nth(1)
            .filter(|number| number.len() <= 3)
            .and_then(|number| number.parse::<u16>().ok());
        (self.modified, Reverse(number), self.path.clone())
    }
}

/// The name from which rotation makes `path`: without `.1`, `-20260131` or `.2026-01-31`, and any archive's suffix.
pub fn log_of(path: &str) -> &str {
    let plain = ARCHIVES.iter().find_map(|suffix| path.strip_suffix(suffix)).unwrap_or(path);
    let (name, suffix) =
        plain.split_at(plain.trim_end_matches(|c: char| c.is_ascii_digit() || c == '-').len());
    let digits = suffix.bytes().filter(u8::is_ascii_digit).count();
    let is_date = digits >= 8 && suffix.trim_start_matches('-').starts_with("20");
    let log = match name.strip_suffix('.') {
        Some(name) if is_date || (digits == suffix.len() && (1..=3).contains(&digits)) => name,
        None if is_date && suffix.starts_with('-') => name,
        _ => path,
    };
    if log.is_empty() || log.ends_with('/') { path } else { log }
}

/// What could be seen of a directory.
#[derive(Default)]
pub(crate) struct Listing {
    /// The regular files. Links are not followed.
    pub files: Vec<ListedFile>,
    /// The directories that could not be read, each with its last `/`. Nothing is known of what is in them.
    pub unreadable: Vec<String>,
    /// A line for each thing that cannot be shipped.
    pub skipped: Vec<String>,
}

impl Listing {
    pub fn of(root: &Path) -> Result<Self> {
        let mut listing = Self::default();
        let mut directories = vec![String::new()];
        while let Some(directory) = directories.pop() {
            match listing.add(root, &directory, &mut directories) {
                Ok(()) => {}
                Err(error) if !directory.is_empty() && error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => {
                    let path = root.join(&directory);
                    listing.skipped.push(format!("{path:?} is not shipped until it can be read: {error}"));
                    listing.unreadable.push(directory);
                }
            }
            ensure!(
                listing.files.len() <= MAX_FILES,
                "{} has over {MAX_FILES} files; ship its parts to streams of their own",
                root.display()
            );
        }
        listing.files.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(listing)
    }

    fn add(&mut self, root: &Path, directory: &str, directories: &mut Vec<String>) -> io::Result<()> {
        for entry in fs::read_dir(root.join(directory))? {
            let entry = entry?;
            let name = entry.file_name();
            let found = match entry.metadata() {
                _ if name == crate::PRIVATE => continue,
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                found => found?,
            };
            match name.to_str().map(|name| format!("{directory}{name}")) {
                Some(path) if found.is_dir() => directories.push(path + "/"),
                Some(path) if found.is_file() => self.files.push(ListedFile {
                    path,
                    inode: found.ino(),
                    len: found.len(),
                    created_ns: found.created().ok().map(nanoseconds),
                    modified: found.modified()?,
                }),
                Some(path) => self.skipped.push(format!("{path:?} {NOT_REGULAR}")),
                None => self
                    .skipped
                    .push(format!("{name:?} in {directory:?} is not shipped; give it a name in UTF-8")),
            }
        }
        Ok(())
    }

    pub fn can_see(&self, path: &str) -> bool {
        !self.unreadable.iter().any(|directory| path.starts_with(directory))
    }
}

pub(crate) fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_suffixes_of_rotation_are_taken_off() {
        for rotated in
            ["a/x.log.1", "a/x.log.12.gz", "a/x.log-20260131", "a/x.log-2026013114.xz", "a/x.log.2026-01-31"]
        {
            assert_eq!(log_of(rotated), "a/x.log", "{rotated}");
        }
        for own in ["x.log", "x.tar.gz", "x1", "x-1", "x.0001", "part-00000001", "a/.1", ".1", "1", "x.", "é"]
        {
            assert_eq!(log_of(own), own);
        }
    }
}
