//! A thread that polls a port: pinning, and what it does when a turn finds no work.

mod sleep;

pub use sleep::Sleeper;

use crate::Port;
use std::{
    io,
    os::fd::BorrowedFd,
    sync::{Arc, mpsc},
    thread::JoinHandle,
    time::{Duration, Instant},
};

/// An adaptive loop polls this long after its last work, which covers the gaps inside a burst.
const SPIN: Duration = Duration::from_micros(30);
/// A port with no doorbell is polled after naps of an eighth of the time spent idle, up to this.
const LONGEST_NAP: Duration = Duration::from_millis(4);
/// The wait for a port or disk that has refused work.
const BLOCKED_NAP: Duration = Duration::from_micros(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Polling {
    /// Never sleeps. For dedicated cores.
    Busy,
    /// Spins briefly, then sleeps until there is work.
    Adaptive,
}

pub struct Turn {
    pub did_work: bool,
    /// The port or the disk has refused something that we still hold.
    pub is_blocked: bool,
}

/// What a polling thread drives.
pub trait Polled: Send + 'static {
    fn port(&mut self) -> &mut dyn Port;
    /// `None` ends the thread.
    fn turn(&mut self, now: Instant) -> Option<Turn>;
    /// When the next turn must run if nothing arrives.
    fn deadline(&self) -> Option<Instant>;
    /// The port's, and any other.
    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2];
}

/// Starts the thread, and returns once it is pinned.
pub fn spawn(
    name: String,
    core: usize,
    polling: Polling,
    sleeper: Arc<Sleeper>,
    mut polled: impl Polled,
) -> io::Result<JoinHandle<()>> {
    let (pinned, was_pinned) = mpsc::channel();
    let thread = std::thread::Builder::new().name(name).spawn(move || {
        if core_affinity::set_for_current(core_affinity::CoreId { id: core }) && pinned.send(()).is_ok() {
            polled.port().adopt_thread();
            run(&mut polled, polling, &sleeper);
        }
    })?;
    was_pinned
        .recv()
        .map_err(|_| io::Error::other(format!("cannot pin a loop to core {core}; list other cores")))?;
    Ok(thread)
}

fn run(polled: &mut impl Polled, polling: Polling, sleeper: &Sleeper) {
    let mut last_work = Instant::now();
    loop {
        let now = Instant::now();
        let idle = now - last_work;
        let may_sleep = polling == Polling::Adaptive && idle >= SPIN;
        if may_sleep {
            sleeper.prepare();
        }
        let Some(turn) = polled.turn(now) else { return };
        if turn.did_work {
            last_work = now;
        } else if may_sleep {
            let doorbells = polled.doorbells();
            let longest = match doorbells[0] {
                _ if turn.is_blocked => BLOCKED_NAP,
                Some(_) => Duration::MAX,
                None => (idle / 8).min(LONGEST_NAP),
            };
            sleeper.sleep(
                doorbells,
                polled.deadline().map_or(longest, |at| at.saturating_duration_since(now).min(longest)),
            );
        }
        if may_sleep {
            sleeper.cancel();
        }
    }
}
