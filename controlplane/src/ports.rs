//! Opens the port of each loop, and says what a sounding from one has found.

use crate::config::{Config, PortKind};
use anyhow::{Context, Result};
use std::{net::SocketAddr, task::Waker};
use tailcast_api::PathStatus;
use tailcast_engine::{Reach, Sounding};
use tailcast_net::{KernelPort, Port};
use tailcast_proto::Name;

/// One port for each waker, and the size of the packet pool.
pub fn open(config: &Config, wakers: &[Waker]) -> Result<(Vec<Box<dyn Port>>, u64)> {
    if config.port.kind == PortKind::Dpdk {
        return dpdk(config, wakers);
    }
    let bind = |index: usize| -> Result<Box<dyn Port>> {
        let mut address = config.port_address();
        if address.port() != 0 {
            address.set_port(address.port() + index as u16);
        }
        let port = KernelPort::bind(address, config.mtu()).with_context(|| {
            format!("cannot bind UDP {address}; stop what uses it, or set `port.udp_port`")
        })?;
        Ok(Box::new(port))
    };
    Ok(((0..wakers.len()).map(bind).collect::<Result<_>>()?, 0))
}

#[cfg(feature = "dpdk")]
fn dpdk(config: &Config, wakers: &[Waker]) -> Result<(Vec<Box<dyn Port>>, u64)> {
    use tailcast_net::{dpdk, ethernet::Interface};
    let (Some(device), Some(ipnet::IpNet::V4(address))) = (config.port.device.clone(), config.port.address)
    else {
        unreachable!("the config was checked")
    };
    let (mtu, eal_args) = (config.mtu(), config.port.eal_args.clone());
    let device =
        dpdk::DeviceConfig { device, mtu, queues: wakers.len() as u16, cpu: config.loops.cores[0], eal_args };
    let (gateway, first_port) = (config.port.gateway, config.port_address().port());
    let interface =
        Interface { address, gateway, mtu, first_port, any_loop: tailcast_proto::datagram::is_rma };
    Ok(dpdk::open(&device, interface, wakers)?)
}

#[cfg(not(feature = "dpdk"))]
fn dpdk(_: &Config, _: &[Waker]) -> Result<(Vec<Box<dyn Port>>, u64)> {
    unreachable!("the config was checked")
}

pub fn path_status(heard: &Sounding, cluster: Name, address: SocketAddr) -> PathStatus {
    let reach = heard.0.get(&address);
    PathStatus { cluster, address, is_reached: reach.is_some(), carries_mtu: reach == Some(&Reach::Full) }
}
