//! The small files that a node needs at its next start, remembered so that it can write them anew. It blocks.

use super::data_dir::make_directory;
use crate::lock::lock;
use anyhow::{Context, Result, ensure};
use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Mutex,
};
use tailcast_service::json_file;

#[derive(Clone)]
enum Content {
    Directory,
    Bytes { bytes: Vec<u8>, mode: u32 },
    Lock { is_shared: bool },
}

#[derive(Clone)]
struct OwnFile {
    content: Content,
    device: u64,
}

#[derive(Default)]
pub struct OwnFiles {
    /// A directory sorts before what it holds.
    files: Mutex<BTreeMap<PathBuf, OwnFile>>,
    /// Those that it has made anew.
    locks: Mutex<BTreeMap<PathBuf, File>>,
}

impl OwnFiles {
    /// A directory, less what it holds, or a file that never changes.
    pub fn remember(&self, path: &Path) -> io::Result<()> {
        let found = fs::metadata(path)?;
        let content = if found.is_dir() {
            Content::Directory
        } else {
            Content::Bytes { bytes: fs::read(path)?, mode: found.mode() & 0o777 }
        };
        lock(&self.files).insert(path.to_owned(), OwnFile { content, device: found.dev() });
        Ok(())
    }

    /// Instead of the others in its directory.
    pub fn remember_only(&self, path: &Path) -> io::Result<()> {
        lock(&self.files).retain(|other, _| other.parent() != path.parent());
        self.remember(path)
    }

    pub(super) fn remember_lock(&self, path: &Path, is_shared: bool) -> io::Result<()> {
        let file = OwnFile { content: Content::Lock { is_shared }, device: fs::metadata(path)?.dev() };
        lock(&self.files).insert(path.to_owned(), file);
        Ok(())
    }

    pub(super) fn is_gone(path: &Path) -> bool {
        !path.try_exists().unwrap_or(true)
    }

    /// Nothing is written where a file system has been unmounted, since the files may come back with it.
    pub(super) fn rewrite(&self) -> Result<()> {
        let mut gone = lock(&self.files).clone();
        gone.retain(|path, _| Self::is_gone(path));
        for (path, file) in &gone {
            let nearest = path.ancestors().find_map(|ancestor| fs::metadata(ancestor).ok());
            ensure!(
                nearest.is_some_and(|nearest| nearest.dev() == file.device),
                "{} is gone with its file system; mount that again, and restart the node",
                path.display()
            );
        }
        gone.iter().try_for_each(|(path, file)| {
            self.write(path, &file.content).with_context(|| format!("cannot write {} anew", path.display()))
        })
    }

    fn write(&self, path: &Path, content: &Content) -> io::Result<()> {
        match content {
            Content::Directory => make_directory(path),
            Content::Bytes { bytes, mode } => {
                json_file::publish(path, bytes, *mode, &json_file::temporary_for(path)?).map(drop)
            }
            Content::Lock { is_shared } => {
                let file = File::options().create(true).read(true).append(true).open(path)?;
                // As at the start, a file system without locks will do.
                let _ = if *is_shared { file.try_lock_shared() } else { file.try_lock() };
                lock(&self.locks).insert(path.to_owned(), file);
                Ok(())
            }
        }
    }
}
