//! Starting a loop on its own thread.

use super::{
    blocking_pool::BlockingPool,
    devices::{Devices, Setup},
    turn::Reactor,
};
use crate::control::{CommandRing, Handle};
use std::{io, task::Waker, thread::JoinHandle, time::Instant};
use tailcast_net::poll::{self, Sleeper};
use tailcast_quic::Endpoint;
use tailcast_store::Disk;

/// Starts a loop, and returns once it is pinned.
pub fn spawn(setup: Setup) -> io::Result<(Handle, JoinHandle<()>)> {
    let Setup { index, core, polling, .. } = setup;
    let sleeper = setup.sleeper.clone().map_or_else(Sleeper::new, Ok)?;
    let waker = Waker::from(sleeper.clone());
    let (commands, handle) = CommandRing::new(waker.clone());
    let devices = Devices {
        commands,
        disk: Disk::new(setup.disk, waker.clone()),
        pool: BlockingPool::on_threads(waker.clone()),
        endpoint: Endpoint::new(Some(&setup.identity), setup.port.max_datagram())?,
        waker,
    };
    let reactor = Reactor::new(setup, devices, Instant::now())?;
    Ok((handle, poll::spawn(format!("loop-{index}"), core, polling, sleeper, reactor)?))
}
