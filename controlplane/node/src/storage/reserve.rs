//! Space that is kept back, so that the commands which free a full disk can be recorded on it. It blocks.
//!
//! A small file that finds no room takes over the blocks of a reserve file. They are never free in between, so the
//! program that fills the disk cannot take them.

use anyhow::{Result, anyhow};
use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    time::Duration,
};
use tailcast_service::json_file;
use tailcast_store::is_full;
use tokio::task::spawn_blocking;

const FILES: usize = 32;
const FILE_BYTES: usize = 16 << 10;
const REFILL_EVERY: Duration = Duration::from_secs(5);

/// How much of the reserve a write may use up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// Half, so that what the nodes do by themselves leaves room for an operator.
    Routine,
    /// All of it.
    Urgent,
}

#[derive(Clone)]
pub struct Reserve {
    directory: PathBuf,
}

impl Reserve {
    pub(super) fn new(directory: PathBuf) -> Self {
        Self { directory }
    }

    fn files(&self, urgency: Urgency) -> impl Iterator<Item = PathBuf> {
        let count = if urgency == Urgency::Urgent { FILES } else { FILES / 2 };
        (0..count).map(|number| self.directory.join(number.to_string()))
    }

    /// As [`json_file::create`], with `json` from [`json_file::encode`].
    pub fn create(&self, path: &Path, json: &[u8], urgency: Urgency) -> Result<bool> {
        let write = || {
            let temporary = json_file::temporary_for(path)?;
            let mut result = json_file::publish(path, json, 0o666, &temporary);
            for spare in self.files(urgency) {
                if !result.as_ref().is_err_and(is_full) {
                    break;
                }
                // Of several nodes, one gets the file. Where even a new name takes room, its blocks are freed.
                if fs::rename(&spare, &temporary).or_else(|_| fs::remove_file(&spare)).is_ok() {
                    result = json_file::publish(path, json, 0o666, &temporary);
                }
            }
            result
        };
        write().map_err(|error| {
            let remedy = if is_full(&error) { "; free some space, or delete a stream" } else { "" };
            anyhow!("cannot write {}: {error}{remedy}", path.display())
        })
    }

    /// Gives up files for as long as `work` finds no room.
    pub fn make_room_for<T>(
        &self,
        urgency: Urgency,
        mut work: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        let mut spares = self.files(urgency);
        loop {
            match work() {
                Err(error) if is_full(&error) && spares.any(|spare| fs::remove_file(spare).is_ok()) => {}
                result => return result,
            }
        }
    }

    /// Makes the files that are missing, those for urgent writes first.
    pub fn refill(&self) -> io::Result<()> {
        // A storage directory that has vanished is not made again here.
        if !self.directory.is_dir() {
            fs::create_dir(&self.directory)?;
        }
        let missing: Vec<PathBuf> = self.files(Urgency::Urgent).filter(|spare| !spare.exists()).collect();
        for spare in missing.iter().rev() {
            // A file system that compresses would give zeros no blocks.
            let mut filling = vec![0; FILE_BYTES];
            getrandom::fill(&mut filling).map_err(io::Error::other)?;
            let mut file = File::create_new(spare)?;
            if let Err(error) = file.write_all(&filling) {
                return fs::remove_file(spare).and(Err(error));
            }
        }
        Ok(())
    }

    pub async fn keep_filled(self) {
        loop {
            tokio::time::sleep(REFILL_EVERY).await;
            let reserve = self.clone();
            // The writes that matter report a disk's trouble.
            let _ = spawn_blocking(move || reserve.refill()).await;
        }
    }
}
