//! A file of lines that keeps within a size, and loses none while its disk is full. It blocks.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
};

/// Besides the file that is being written.
const OLDER_FILES: u32 = 7;
/// Of lines that could not be written yet.
const MAX_PENDING_BYTES: usize = 4 << 20;

pub(super) struct RotatingFile {
    path: PathBuf,
    max_bytes: u64,
    pending: Vec<u8>,
    /// The file ends within a line, so the rest of that must follow there.
    is_torn: bool,
}

impl RotatingFile {
    pub fn new(path: PathBuf, max_bytes: u64) -> Self {
        Self { path, max_bytes, pending: Vec::new(), is_torn: false }
    }

    /// Returns whether there was room for it.
    pub fn push(&mut self, line: &str) -> bool {
        let has_room = self.pending.len() < MAX_PENDING_BYTES;
        self.pending.extend(has_room.then(|| line.bytes().chain([b'\n'])).into_iter().flatten());
        has_room
    }

    /// The file is opened each time, so that it may be moved away or removed.
    pub fn flush(&mut self) -> io::Result<()> {
        if self.pending.is_empty() {
            return Ok(());
        }
        if !self.is_torn && fs::metadata(&self.path).is_ok_and(|file| file.len() >= self.max_bytes) {
            self.rotate()?;
        }
        // The reason why it cannot be made comes again just below.
        let _ = self.path.parent().map(fs::create_dir);
        let mut file = File::options().append(true).create(true).mode(0o640).open(&self.path)?;
        while !self.pending.is_empty() {
            let written = file.write(&self.pending)?;
            self.is_torn =
                self.pending.drain(..written).next_back().ok_or(io::ErrorKind::WriteZero)? != b'\n';
        }
        file.sync_data()
    }

    fn rotate(&self) -> io::Result<()> {
        let older = |age: u32| self.path.with_extension(format!("log.{age}"));
        for age in (1..OLDER_FILES).rev().filter(|age| older(*age).exists()) {
            fs::rename(older(age), older(age + 1))?;
        }
        fs::rename(&self.path, older(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_wait_while_the_file_cannot_be_written_and_only_the_oldest_files_go() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("data/audit/changes.log");
        let mut file = RotatingFile::new(path.clone(), 1);
        assert!(file.push("first") && file.flush().is_err());
        fs::create_dir(directory.path().join("data")).unwrap();
        for number in 0..=OLDER_FILES {
            assert!(file.push(&number.to_string()) && file.flush().is_ok());
        }
        assert_eq!(fs::read_to_string(path.with_extension("log.7")).unwrap(), "first\n0\n");
        assert!(file.push("last") && file.flush().is_ok());
        assert_eq!(fs::read_to_string(path.with_extension("log.7")).unwrap(), "1\n");
        assert_eq!(fs::read_to_string(&path).unwrap(), "last\n");
    }
}
