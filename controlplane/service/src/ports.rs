//! Opens the port of each loop, says why one cannot be had, and says what an MTU probe from one has found.

use anyhow::{Error, Result, anyhow};
use std::{
    io,
    net::{SocketAddr, TcpListener, UdpSocket},
    sync::Arc,
    task::Waker,
};
use tailcast_api::PathStatus;
use tailcast_config::{Config, PortKind, units::size};
use tailcast_engine::{MtuProbe, Reach};
use tailcast_net::{
    DeviceMonitor, ENOUGH_SOCKET_BUFFER_BYTES, KernelPort, Opened, Port, SOCKET_BUFFER_BYTES,
    ethernet::Interface, sockets, xdp,
};
use tailcast_proto::Name;

type Ports = Vec<Box<dyn Port>>;

/// One port for each waker, and what watches their device.
pub fn open(config: &Config, wakers: &[Waker]) -> Result<(Ports, Arc<DeviceMonitor>)> {
    let Opened { ports, monitor } = match config.port.kind {
        PortKind::Kernel => sockets::open(bind(config, wakers.len())?)?,
        PortKind::Xdp => {
            xdp::open(interface(config), config.port.rings(), bind(config, wakers.len())?, wakers)?
        }
        PortKind::Dpdk => dpdk(config, wakers)?,
    };
    Ok((ports, monitor))
}

fn bind(config: &Config, loops: usize) -> Result<Vec<KernelPort>> {
    let bind = |index: usize| {
        let mut address = config.port_address();
        if address.port() != 0 {
            address.set_port(address.port() + index as u16);
        }
        let port =
            KernelPort::bind(address, config.mtu()).map_err(|error| cannot_bind(config, address, error))?;
        Ok(port.with_marks(config.port.marks()))
    };
    (0..loops).map(bind).collect()
}

fn interface(config: &Config) -> Interface {
    let (port, first) = (&config.port, config.port_address());
    let subnet = port.address.filter(|_| port.kind == PortKind::Dpdk);
    Interface {
        address: subnet.unwrap_or(first.ip().into()),
        gateway: port.gateway,
        vlan: port.vlan,
        mtu: config.mtu(),
        first_port: first.port(),
        marks: port.marks(),
        always_checksums: port.always_checksums(),
        any_loop: tailcast_proto::datagram::is_rma,
    }
}

pub fn raise_buffer_limits() -> String {
    format!(
        "run `sysctl -w net.core.rmem_max={SOCKET_BUFFER_BYTES} net.core.wmem_max={SOCKET_BUFFER_BYTES}` as root, and keep both in /etc/sysctl.d"
    )
}

/// The kernel grants a socket less than it asks for without a word.
pub fn warn_of_small_buffers(monitor: &DeviceMonitor) {
    if let Some(bytes) =
        monitor.report().socket_buffer_bytes.filter(|bytes| *bytes < ENOUGH_SOCKET_BUFFER_BYTES)
    {
        tracing::warn!(
            "the port's sockets hold only {}, so bursts are lost; {}",
            size(bytes),
            raise_buffer_limits()
        );
    }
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
    if config.port.kind != PortKind::Dpdk {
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
fn dpdk(config: &Config, wakers: &[Waker]) -> Result<Opened> {
    let [rx_ring, tx_ring] = config.port.rings();
    let device = tailcast_net::dpdk::DeviceConfig {
        device: config.port.device.clone().expect("the config was checked"),
        mtu: config.mtu(),
        queues: wakers.len() as u16,
        rx_ring,
        tx_ring,
        offloads_checksums: config.port.offloads_checksums(),
        cpu: config.loops.cores[0],
        eal_args: config.port.eal_args.clone(),
    };
    let sockets = || bind(config, wakers.len()).map_err(io::Error::other);
    Ok(tailcast_net::dpdk::open(&device, interface(config), wakers, sockets)?)
}

#[cfg(not(feature = "dpdk"))]
fn dpdk(_: &Config, _: &[Waker]) -> Result<Opened> {
    unreachable!("the config was checked")
}

pub fn path_status(heard: &MtuProbe, cluster: Name, address: SocketAddr) -> PathStatus {
    let reach = heard.0.get(&address);
    PathStatus { cluster, address, is_reached: reach.is_some(), carries_mtu: reach == Some(&Reach::Full) }
}
