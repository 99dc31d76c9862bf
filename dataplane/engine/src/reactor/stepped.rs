//! A loop with no thread and no clock of its own, for simulations.

use super::{
    blocking_pool::BlockingPool,
    devices::{Devices, Setup},
    turn::Reactor,
};
use crate::{
    common::{ShardState, Trouble, WallClock},
    control::{Command, CommandRing, Handle},
};
use std::{io, task::Waker, time::Instant};
use tailcast_proto::{ShardKey, StreamId, Time};
use tailcast_quic::Endpoint;
use tailcast_store::{Appended, Call, Disk};

/// Its caller says when it turns, what time it is, and how each call to the disk ends.
pub struct Stepped {
    reactor: Reactor,
    handle: Handle,
}

impl Stepped {
    /// It ignores what `setup` says of threads.
    pub fn new(setup: Setup, seed: [u8; 32], now: Instant) -> io::Result<Self> {
        let (commands, handle) = CommandRing::new(Waker::noop().clone());
        let devices = Devices {
            commands,
            disk: Disk::stepped(setup.disk),
            pool: BlockingPool::inline(),
            endpoint: Endpoint::seeded(Some(&setup.identity), setup.port.max_datagram(), Some(seed))?,
            waker: Waker::noop().clone(),
        };
        Ok(Self { reactor: Reactor::new(setup, devices, now)?, handle })
    }

    /// Gives the command back while the ring is full.
    pub fn send(&self, command: Command) -> Result<(), Box<Command>> {
        self.handle.send(command)
    }

    /// Runs one turn, and returns when the next is due if nothing arrives.
    pub fn turn(&mut self, now: Instant, time: Time) -> Instant {
        let turn = self.reactor.run_turn(now, WallClock::Simulated(time));
        if turn.did_work { now } else { self.reactor.next_turn_at() }
    }

    /// What [`Command::States`] would reply.
    pub fn states(&self, stream: StreamId) -> Vec<ShardState> {
        self.reactor.shards().states(Some(&[stream]), self.reactor.now())
    }

    /// What [`Command::Troubles`] would reply.
    pub fn troubles(&self) -> Vec<(ShardKey, u64, Trouble)> {
        self.reactor.shards().troubles()
    }

    /// How many disk jobs wait for [`Stepped::step_disk`].
    pub fn disk_jobs(&self) -> usize {
        self.reactor.disk().held()
    }

    pub fn step_disk(
        &mut self,
        job: usize,
        call: impl FnOnce(Call<'_>) -> io::Result<usize>,
    ) -> Vec<Appended> {
        self.reactor.disk_mut().step(job, call)
    }
}
