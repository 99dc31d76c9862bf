//! Ending on SIGINT or SIGTERM, or when nobody reads the output any more.

use super::{reading, runtime::runtime};
use anyhow::Result;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::Signals,
    low_level::emulate_default_handler,
};
use std::{
    io::{self, Write},
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tailcast_records::stdout;
use tailcast_service::process::StopSignals;

/// A command that has written its last record gets this long to end by itself.
const OWN_END_WAIT: Duration = Duration::from_millis(250);

static WRITING: Mutex<()> = Mutex::new(());

/// Hold it while records are being written, so that a signal ends the output between two of them.
pub fn writing() -> MutexGuard<'static, ()> {
    WRITING.lock().unwrap_or_else(PoisonError::into_inner)
}

fn exit(is_success: bool, save: &impl Fn() -> bool) -> ! {
    let is_saved = save();
    reading::report_position();
    std::process::exit(i32::from(!(is_success && is_saved)))
}

/// A signal is the normal end of an open-ended command, and a failure of one that was given an end.
/// `save` returns whether it worked.
pub fn exit_on_signal(is_success: bool, save: impl Fn() -> bool + Send + 'static) -> Result<()> {
    let runtime = runtime()?;
    let mut stop = runtime.block_on(async { StopSignals::catch() })?;
    std::thread::spawn(move || {
        runtime.block_on(stop.arrival());
        let began = Instant::now();
        while began.elapsed() < Duration::from_secs(1) {
            if let Ok(_between_records) = WRITING.try_lock() {
                exit(is_success, &save);
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        // The output is blocked, perhaps in the middle of a record.
        exit(false, &save)
    });
    Ok(())
}

/// Prints `message` and then dies of the signal. A shell's loop stops only for such a death, and not for a failure.
pub fn report_on_signal(message: impl Fn() -> String + Send + 'static) -> Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    std::thread::spawn(move || {
        for signal in signals.forever() {
            // The same signal may have ended the reader of the errors.
            let _ = writeln!(io::stderr(), "tailcast: stopped by a signal; {}", message());
            let _ = emulate_default_handler(signal);
        }
    });
    Ok(())
}

/// Ends a command that follows a stream once the reader of its output has gone, as `head` does, even if the stream is
/// idle.
pub fn exit_on_closed_output(save: impl Fn() -> bool + Send + 'static) {
    std::thread::spawn(move || {
        stdout::wait_until_closed();
        std::thread::sleep(OWN_END_WAIT);
        let _between_records = writing();
        exit(true, &save)
    });
}
