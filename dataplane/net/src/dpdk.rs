//! The DPDK port: one [`EthernetPort`] on each queue pair of a device.

use crate::{
    Parts, Port,
    ethernet::{EthernetPort, Interface, Link},
};
use std::{os::fd::BorrowedFd, task::Waker};
use tailcast_dpdk::{Device, Queue};

pub use tailcast_dpdk::{DeviceConfig, Error};

/// Starts the device with a queue pair for each of `wakers`. Returns the ports, and the size of the packet pool.
pub fn open(
    config: &DeviceConfig,
    interface: Interface,
    wakers: &[Waker],
) -> Result<(Vec<Box<dyn Port>>, u64), Error> {
    let Device { mac, queues, pool_bytes } = Device::start(config)?;
    let ports = EthernetPort::for_queues(queues, mac, interface, wakers);
    Ok((ports.into_iter().map(|port| Box::new(port) as Box<dyn Port>).collect(), pool_bytes))
}

impl Link for Queue {
    fn adopt_thread(&mut self) {
        Queue::adopt_thread(self);
    }

    fn receive(&mut self, each: impl FnMut(&[u8])) -> usize {
        Queue::receive(self, each)
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        Queue::buffer(self)
    }

    fn commit(&mut self, len: usize) {
        Queue::commit(self, len);
    }

    fn takes_loans(&self) -> bool {
        Queue::takes_loans(self)
    }

    fn commit_parts(&mut self, len: usize, parts: &Parts<'_>) -> bool {
        self.commit_with_loan(len, (parts.loan, parts.body.clone()), parts.trailer)
    }

    fn flush(&mut self) -> bool {
        Queue::flush(self)
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        Queue::doorbell(self)
    }
}
