//! Opens the port of each loop, says why one cannot be had, and says what an MTU probe from one has found.

use anyhow::{Error, Result, anyhow};
use std::{
    io,
    net::{SocketAddr, TcpListener, UdpSocket},
    task::Waker,
};
use tailcast_api::PathStatus;
use tailcast_config::{Config, PortKind};
use tailcast_engine::{MtuProbe, Reach};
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
        let port =
            KernelPort::bind(address, config.mtu()).map_err(|error| cannot_bind(config, address, error))?;
        Ok(Box::new(port))
    };
    Ok(((0..wakers.len()).map(bind).collect::<Result<_>>()?, 0))
}

/// `key` is the one that gives the address.
pub fn cannot_listen(address: SocketAddr, key: &str, error: io::Error) -> Error {
    let remedy = match error.kind() {
        io::ErrorKind::AddrNotAvailable => format!("set `{key}` to an address that this host has"),
        io::ErrorKind::PermissionDenied => format!("set `{key}` to a port of 1024 or more"),
        _ => format!("stop what uses it, or set `{key}` in a config file"),
    };
    anyhow!("cannot listen on {address} ({error}); {remedy}")
}

fn cannot_bind(config: &Config, address: SocketAddr, error: io::Error) -> Error {
    let remedy = match error.kind() {
        io::ErrorKind::AddrNotAvailable => "set `port.address` to an address that this host has".into(),
        io::ErrorKind::AddrInUse if config.port.udp_port.is_none() => spacing(config),
        _ => "stop what uses it, or set `port.udp_port` to another number".into(),
    };
    anyhow!("cannot bind UDP {address} ({error}); {remedy}")
}

pub fn no_gossip_port(config: &Config) -> String {
    format!("cannot gossip on UDP {}; {}", config.gossip_address(), spacing(config))
}

fn spacing(config: &Config) -> String {
    format!(
        "a node takes a UDP port for each loop from the number of `listen` upward, and one that has `storage` gossips on the port below, so set the `listen` ports of the nodes on one address at least {} apart, or stop what uses this one",
        config.loops.cores.len() + 1
    )
}

/// Tries each of the kernel's ports that a node would take. If the node `is_running` it holds them, so only their
/// addresses are tried.
pub fn check(config: &Config, is_running: bool) -> Vec<Error> {
    let tried =
        |address: SocketAddr| SocketAddr::new(address.ip(), if is_running { 0 } else { address.port() });
    let tcp = |(address, key): (Option<SocketAddr>, &str)| {
        let error = TcpListener::bind(tried(address?)).err()?;
        Some(cannot_listen(address?, key, error))
    };
    let listeners = [
        (Some(config.listen), "listen"),
        (config.status_listen, "status_listen"),
        (config.kafka.listen, "kafka.listen"),
    ];
    let mut errors: Vec<Error> = listeners.into_iter().filter_map(tcp).collect();
    // The UDP ports follow `listen`, so its remedy comes first.
    if !errors.is_empty() {
        return errors;
    }
    let first = config.port_address();
    if config.port.kind == PortKind::Kernel {
        let count = if first.port() == 0 { 1 } else { config.loops.cores.len() };
        let mut addresses = (0..count).map(|index| SocketAddr::new(first.ip(), first.port() + index as u16));
        errors.extend(
            addresses.find_map(|address| {
                Some(cannot_bind(config, address, UdpSocket::bind(tried(address)).err()?))
            }),
        );
    }
    if config.storage.is_some()
        && let Err(error) = UdpSocket::bind(tried(config.gossip_address()))
    {
        errors.push(Error::new(error).context(no_gossip_port(config)));
    }
    errors
}

#[cfg(feature = "dpdk")]
fn dpdk(config: &Config, wakers: &[Waker]) -> Result<(Vec<Box<dyn Port>>, u64)> {
    use tailcast_net::{dpdk, ethernet::Interface};
    let (Some(device), Some(ipnet::IpNet::V4(address))) = (config.port.device.clone(), config.port.address)
    else {
        unreachable!("the config was checked")
    };
    let mtu = config.mtu();
    let eal_args = config.port.eal_args.clone();
    let device =
        dpdk::DeviceConfig { device, mtu, queues: wakers.len() as u16, cpu: config.loops.cores[0], eal_args };
    let gateway = config.port.gateway;
    let first_port = config.port_address().port();
    let interface =
        Interface { address, gateway, mtu, first_port, any_loop: tailcast_proto::datagram::is_rma };
    Ok(dpdk::open(&device, interface, wakers)?)
}

#[cfg(not(feature = "dpdk"))]
fn dpdk(_: &Config, _: &[Waker]) -> Result<(Vec<Box<dyn Port>>, u64)> {
    unreachable!("the config was checked")
}

pub fn path_status(heard: &MtuProbe, cluster: Name, address: SocketAddr) -> PathStatus {
    let reach = heard.0.get(&address);
    PathStatus { cluster, address, is_reached: reach.is_some(), carries_mtu: reach == Some(&Reach::Full) }
}
