//! Ending on SIGINT or SIGTERM.

use crate::process::StopSignals;
use anyhow::Result;
use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

static WRITING: Mutex<()> = Mutex::new(());

/// Hold it while records are being written, so that a signal ends the output between two of them.
pub fn writing() -> MutexGuard<'static, ()> {
    WRITING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A signal is the normal end of an open-ended command, and a failure of one that was given an end.
/// `save` returns whether it worked.
pub fn exit_on_signal(is_success: bool, save: impl Fn() -> bool + Send + 'static) -> Result<()> {
    let runtime = super::runtime()?;
    let mut stop = runtime.block_on(async { StopSignals::catch() })?;
    std::thread::spawn(move || {
        runtime.block_on(stop.arrival());
        let exit = |is_success: bool| {
            let is_saved = save();
            std::process::exit(i32::from(!(is_success && is_saved)))
        };
        let began = Instant::now();
        while began.elapsed() < Duration::from_secs(1) {
            if let Ok(_between_records) = WRITING.try_lock() {
                exit(is_success);
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        // The output is blocked, perhaps in the middle of a record.
        exit(false)
    });
    Ok(())
}
