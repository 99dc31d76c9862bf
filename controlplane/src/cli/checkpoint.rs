//! Saves a consumer's checkpoint behind its output, so that the disk never delays a record.

use anyhow::{Context, Result, ensure};
use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};
use tailcast_client::Checkpoint;

const PERIOD: Duration = Duration::from_millis(200);

pub struct Saver {
    path: PathBuf,
    unsaved: Mutex<Option<Checkpoint>>,
    /// Held while saving, so that an older checkpoint cannot replace a newer.
    saving: Mutex<()>,
    _lock: File,
}

/// Each save replaces the checkpoint's own file, so the lock is on one beside it.
fn lock(path: &Path) -> Result<File> {
    let shown = path.display();
    ensure!(!path.is_dir(), "the checkpoint {shown} is a directory; name a file");
    let lock_path = path.with_added_extension("lock");
    let file = File::options()
        .append(true)
        .create(true)
        .open(&lock_path)
        .or_else(|error| File::open(&lock_path).or(Err(error)));
    let file = file.with_context(|| format!("cannot write the checkpoint {shown}"))?;
    ensure!(
        !matches!(file.try_lock(), Err(TryLockError::WouldBlock)),
        "another consumer is using the checkpoint {shown}; stop it, or give this one a file of its own"
    );
    Ok(file)
}

impl Saver {
    /// A later failure to save ends the process.
    pub fn start(path: PathBuf) -> Result<Arc<Self>> {
        let saver =
            Arc::new(Self { _lock: lock(&path)?, path, unsaved: Mutex::default(), saving: Mutex::default() });
        let shared = saver.clone();
        std::thread::spawn(move || {
            while shared.save_or_say() {
                std::thread::sleep(PERIOD);
            }
            std::process::exit(1);
        });
        Ok(saver)
    }

    /// Every record before it has been written out.
    pub fn offer(&self, checkpoint: Checkpoint) {
        *self.unsaved.lock().unwrap_or_else(PoisonError::into_inner) = Some(checkpoint);
    }

    pub fn save(&self) -> Result<()> {
        let _saving = self.saving.lock().unwrap_or_else(PoisonError::into_inner);
        let unsaved = || self.unsaved.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(checkpoint) = unsaved().clone() else { return Ok(()) };
        checkpoint.save(&self.path)?;
        unsaved().take_if(|newest| *newest == checkpoint);
        Ok(())
    }

    /// Returns whether it worked.
    pub fn save_or_say(&self) -> bool {
        self.save().inspect_err(|error| tracing::error!("{error}")).is_ok()
    }
}
