//! The kernel ports of all loops, and what the kernel says of them and of their interface.

use crate::{
    Opened, Port,
    host::Host,
    kernel::KernelPort,
    monitor::{DeviceMonitor, DeviceReport},
};
use std::{
    io,
    os::fd::{AsFd, OwnedFd},
};

/// Adds up what the kernel has dropped for full buffers.
pub(crate) struct SocketDrops {
    /// With the last count of each.
    sockets: Vec<(OwnedFd, u32)>,
    total: u64,
}

impl SocketDrops {
    pub fn of(ports: &[KernelPort]) -> io::Result<Self> {
        let sockets =
            ports.iter().filter_map(Port::doorbell).map(|socket| Ok((socket.try_clone_to_owned()?, 0)));
        Ok(Self { sockets: sockets.collect::<io::Result<_>>()?, total: 0 })
    }

    pub fn total(&mut self) -> u64 {
        for (socket, last) in &mut self.sockets {
            let count = tailcast_sockets::udp::drops(socket.as_fd()).unwrap_or(*last);
            self.total += u64::from(count.wrapping_sub(std::mem::replace(last, count)));
        }
        self.total
    }
}

/// There is one port or more. Where their interface cannot be found, as for a wildcard address, it counts as up.
pub fn open(ports: Vec<KernelPort>) -> io::Result<Opened> {
    let address = ports[0].address().ip();
    let mut host = Host::open().ok().filter(|_| !address.is_unspecified());
    let mut interface = host.as_mut().and_then(|host| host.interface_with(address));
    let report = DeviceReport {
        name: address.to_string(),
        driver: "kernel".into(),
        is_up: true,
        is_shared: true,
        steering: "sockets",
        socket_buffer_bytes: Some(ports[0].buffer_bytes()),
        ..DeviceReport::default()
    };
    let mut drops = SocketDrops::of(&ports)?;
    let monitor = DeviceMonitor::start(report, &[], move |report, _| {
        report.counters.missed = drops.total();
        let Some((host, known)) = host.as_mut().zip(interface.as_mut()) else { return };
        // A socket follows its address to another interface.
        let found = host.interface_with(address).or_else(|| host.interface(known.index));
        report.is_up = found.as_ref().is_some_and(|found| found.is_up);
        *known = found.unwrap_or_else(|| known.clone());
        report.name.clone_from(&known.name);
    })?;
    Ok(Opened { ports: ports.into_iter().map(|port| Box::new(port) as Box<dyn Port>).collect(), monitor })
}
