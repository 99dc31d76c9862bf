//! A loop's thread: pinning, and what it does when a turn finds no work.

use crate::{Cluster, Handle, Sleeper, turn::Loop};
use crossbeam_queue::ArrayQueue;
use std::{
    io,
    sync::{Arc, mpsc},
    task::Waker,
    thread::JoinHandle,
    time::{Duration, Instant},
};
use tailcast_net::Port;
use tailcast_quic::settings::Identity;

const COMMAND_RING: usize = 1024;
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

/// What a loop is made from.
pub struct Setup {
    /// This loop's place in `sleepers`.
    pub index: usize,
    pub sleepers: Vec<Arc<Sleeper>>,
    pub core: usize,
    pub polling: Polling,
    pub port: Box<dyn Port>,
    pub identity: Identity,
    pub try_io_uring: bool,
    pub cluster: Arc<Cluster>,
    /// This loop's share of the node's rates, in bytes per second.
    pub disk_read_rate: u64,
    pub repair_rate: u64,
    pub catch_up_rate: u64,
}

/// Starts a loop, and returns once it is pinned.
pub fn spawn(setup: Setup) -> io::Result<(Handle, JoinHandle<()>)> {
    let (index, core, polling, sleeper) =
        (setup.index, setup.core, setup.polling, setup.sleepers[setup.index].clone());
    let handle =
        Handle { commands: Arc::new(ArrayQueue::new(COMMAND_RING)), waker: Waker::from(sleeper.clone()) };
    let mut looped = Loop::new(setup, handle.commands.clone())?;
    let (pinned, was_pinned) = mpsc::channel();
    let thread = std::thread::Builder::new().name(format!("loop-{index}")).spawn(move || {
        if core_affinity::set_for_current(core_affinity::CoreId { id: core }) && pinned.send(()).is_ok() {
            looped.port.adopt_thread();
            run(&mut looped, polling, &sleeper);
        }
    })?;
    was_pinned
        .recv()
        .map_err(|_| io::Error::other(format!("cannot pin a loop to core {core}; list other cores")))?;
    Ok((handle, thread))
}

fn run(looped: &mut Loop, polling: Polling, sleeper: &Sleeper) {
    let mut last_work = Instant::now();
    while !looped.is_stopped {
        let now = Instant::now();
        let idle = now - last_work;
        let may_sleep = polling == Polling::Adaptive && idle >= SPIN;
        if may_sleep {
            sleeper.prepare();
        }
        let turn = looped.turn(now);
        if turn.did_work {
            last_work = now;
        } else if may_sleep {
            let longest = match looped.port.doorbell() {
                _ if turn.is_blocked => BLOCKED_NAP,
                Some(_) => Duration::MAX,
                None => (idle / 8).min(LONGEST_NAP),
            };
            let timeout = looped.deadline().saturating_duration_since(now).min(longest);
            sleeper.sleep([looped.port.doorbell(), looped.disk.doorbell()], timeout);
        }
        if may_sleep {
            sleeper.cancel();
        }
    }
}
