//! A loop with no thread and no clock of its own, for simulations.

use crate::{
    Command, Setup, errands,
    poller::COMMAND_RING,
    turn::{Devices, Loop},
};
use crossbeam_queue::ArrayQueue;
use std::{io, sync::Arc, time::Instant};
use tailcast_proto::Time;
use tailcast_quic::Hub;
use tailcast_store::{Disk, Op, Pool};

/// Its caller says when it turns, what time it is, and how each call to the disk ends.
pub struct Stepped(Loop);

impl Stepped {
    /// It ignores what `setup` says of threads.
    pub fn new(setup: Setup, seed: [u8; 32], now: Instant) -> io::Result<Self> {
        let devices = Devices {
            disk: Disk::stepped(),
            errands: Pool::inline(errands::run),
            hub: Hub::seeded(Some(&setup.identity), setup.port.max_datagram(), Some(seed))?,
            wakers: Vec::new(),
        };
        Loop::new(setup, devices, Arc::new(ArrayQueue::new(COMMAND_RING)), now).map(Self)
    }

    /// Gives the command back while the ring is full.
    pub fn send(&self, command: Command) -> Result<(), Command> {
        self.0.commands.push(command)
    }

    /// Runs one turn, and returns when the next is due if nothing arrives.
    pub fn turn(&mut self, now: Instant, time: Time) -> Instant {
        self.0.simulated_time = Some(time);
        if self.0.run_turn(now).did_work { now } else { self.0.next_turn_at() }
    }

    /// How many disk jobs wait for [`Stepped::step_disk`].
    pub fn disk_jobs(&self) -> usize {
        self.0.disk.held()
    }

    pub fn step_disk(&mut self, job: usize, call: impl FnOnce(&mut Op) -> io::Result<usize>) {
        self.0.disk.step(job, call);
    }
}
