//! Saves a consumer's checkpoint behind its output, so that the disk never delays a record.

use anyhow::Result;
use std::{
    path::PathBuf,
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
}

impl Saver {
    /// A later failure to save ends the process.
    pub fn start(path: PathBuf) -> Arc<Self> {
        let saver = Arc::new(Self { path, unsaved: Mutex::default(), saving: Mutex::default() });
        let shared = saver.clone();
        std::thread::spawn(move || {
            while shared.save_or_say() {
                std::thread::sleep(PERIOD);
            }
            std::process::exit(1);
        });
        saver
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
