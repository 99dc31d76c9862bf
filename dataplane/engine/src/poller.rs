//! Starting a loop on its thread.

use crate::{
    Cluster, Guard, Handle, Rates, errands,
    turn::{Devices, Loop},
};
use crossbeam_queue::ArrayQueue;
use std::{io, os::fd::BorrowedFd, sync::Arc, task::Waker, thread::JoinHandle, time::Instant};
use tailcast_net::{
    Port,
    poll::{self, Polled, Polling, Sleeper, Turn},
};
use tailcast_quic::{Hub, settings::Identity};
use tailcast_store::Disk;

pub(crate) const COMMAND_RING: usize = 1024;

/// What a loop is made from.
pub struct Setup {
    /// This loop's place in `sleepers`.
    pub index: usize,
    pub sleepers: Vec<Arc<Sleeper>>,
    pub core: usize,
    pub polling: Polling,
    pub port: Box<dyn Port>,
    pub identity: Identity,
    pub guard: Option<Guard>,
    pub try_io_uring: bool,
    pub cluster: Arc<Cluster>,
    pub rates: Rates,
}

/// Starts a loop, and returns once it is pinned.
pub fn spawn(setup: Setup) -> io::Result<(Handle, JoinHandle<()>)> {
    let (index, core, polling, sleeper) =
        (setup.index, setup.core, setup.polling, setup.sleepers[setup.index].clone());
    let handle =
        Handle { commands: Arc::new(ArrayQueue::new(COMMAND_RING)), waker: Waker::from(sleeper.clone()) };
    let mut wakers: Vec<Waker> = setup.sleepers.iter().cloned().map(Waker::from).collect();
    wakers[index] = Waker::noop().clone();
    let devices = Devices {
        disk: Disk::new(setup.try_io_uring, handle.waker.clone()),
        errands: errands::start(handle.waker.clone()),
        hub: Hub::new(Some(&setup.identity), setup.port.max_datagram())?,
        wakers,
    };
    let looped = Loop::new(setup, devices, handle.commands.clone(), Instant::now())?;
    Ok((handle, poll::spawn(format!("loop-{index}"), core, polling, sleeper, looped)?))
}

impl Polled for Loop {
    fn port(&mut self) -> &mut dyn Port {
        &mut *self.port
    }

    fn turn(&mut self, now: Instant) -> Option<Turn> {
        (!self.is_stopped).then(|| self.run_turn(now))
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.next_turn_at())
    }

    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [self.port.doorbell(), self.disk.doorbell()]
    }
}
