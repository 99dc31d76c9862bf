//! The DPDK port: one on each queue pair of a device.

mod link;
mod watch;

use crate::{
    Opened, Port,
    ethernet::{EthernetPort, Interface},
    host::{Host, HostInterface},
    kernel::KernelPort,
    monitor::{DeviceMonitor, DeviceReport},
    shared::{SharedPort, Sharing},
};
use std::{io, task::Waker};
use tailcast_dpdk::{Destination, Device, Error, Probed};
use watch::Watch;

pub use tailcast_dpdk::DeviceConfig;

/// The host's interface that the port shares, if the device can be shared and the address is that interface's.
/// Otherwise the port takes every frame for the device's MAC address.
fn shared_interface(
    probed: &Probed,
    device: &str,
    interface: &Interface,
) -> Result<Option<HostInterface>, Error> {
    if !probed.is_bifurcated {
        return Ok(None);
    }
    let address = interface.address.addr();
    let mut host =
        Host::open().map_err(|error| Error(format!("cannot ask for the host's routes ({error})")))?;
    // A bond, a bridge or a VLAN has the MAC address of the NIC beneath it.
    let is_on_device = |found: &HostInterface| found.mac == Some(probed.mac);
    let refusal = match host.interface_with(address) {
        Some(found) if !is_on_device(&found) => format!(
            "{address} is on {}, which is not {device}; set `port.address` to the host's address on that NIC",
            found.name
        ),
        Some(HostInterface { name, mtu, .. }) if mtu < interface.mtu.into() => {
            format!(
                "{name} has an MTU of {mtu}; lower `port.mtu`, or run `ip link set {name} mtu {}`",
                interface.mtu
            )
        }
        Some(found) => return Ok(Some(found)),
        None => match host.default_interfaces().into_iter().find(is_on_device) {
            None => return Ok(None),
            Some(HostInterface { name, .. }) => format!(
                "{device} is {name}, which carries the default route, and a port with an address of its own would \
                 take the host's frames too; set `port.address` to the host's address on {name}, or use another NIC"
            ),
        },
    };
    Err(Error(refusal))
}

/// Starts the device with a queue pair for each of `wakers`. If it is shared with the host, `bind` is asked for the
/// loops' kernel ports.
pub fn open(
    config: &DeviceConfig,
    interface: Interface,
    wakers: &[Waker],
    bind: impl FnOnce() -> io::Result<Vec<KernelPort>>,
) -> io::Result<Opened> {
    let Interface { address, first_port, vlan, .. } = interface;
    let mut shared = None;
    let started =
        Device::start(config, Destination { address: address.addr(), first_port, vlan }, |probed| {
            shared = shared_interface(probed, &config.device, &interface)?;
            Ok(shared.is_some())
        });
    let Device { probed, queues, control, pool_bytes } = started.map_err(io::Error::other)?;
    let report = DeviceReport {
        name: config.device.clone(),
        driver: probed.driver,
        is_shared: shared.is_some(),
        offloads_checksums: queues.iter().all(|queue| queue.offloads_checksums()),
        rings: Some(control.rings()),
        packet_pool_bytes: pool_bytes,
        can_reset: !config.is_virtual(),
        ..DeviceReport::default()
    };
    let mut watch = Watch::new(control, probed.interface.filter(|_| config.is_virtual()), wakers);
    let monitor = DeviceMonitor::start(report, wakers, move |report, is_asked| watch.look(report, is_asked))?;
    let ports = match &shared {
        Some(host) => {
            let sharing = Sharing { interface, host, mac: probed.mac, wakers, monitor: &monitor };
            SharedPort::for_loops(queues.into_iter().map(|queue| vec![queue]).collect(), bind()?, &sharing)?
        }
        None => {
            let ports = EthernetPort::for_queues(queues, probed.mac, interface, wakers, &monitor);
            ports.into_iter().map(|port| Box::new(port) as Box<dyn Port>).collect()
        }
    };
    Ok(Opened { ports, monitor })
}
