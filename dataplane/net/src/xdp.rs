//! The XDP port: an AF_XDP socket on each receive queue of the interface that has the node's address.

use crate::{
    Opened,
    ethernet::{Arrival, Interface, Link},
    host::{Host, HostInterface},
    kernel::KernelPort,
    monitor::{DeviceMonitor, DeviceReport},
    shared::{SharedPort, Sharing},
    sockets::SocketDrops,
};
use std::{
    io::{self, ErrorKind},
    net::IpAddr,
    os::fd::{AsFd, BorrowedFd},
    sync::Arc,
    task::Waker,
    time::{Duration, Instant},
};
use tailcast_sockets::xdp::{self, Filter, MAX_QUEUES, Program, Socket};

/// A frame and its Ethernet header must fit one page.
pub const MAX_MTU: u16 = xdp::MAX_FRAME_BYTES as u16 - 14;
/// For the sockets that do not send.
const LEAST_RING: u16 = 64;
/// The kernel frees the queues of a process that has ended a moment later.
const PREDECESSOR_WAIT: Duration = Duration::from_secs(3);

struct Queue {
    socket: Socket,
    /// It stays attached for as long as a loop lives.
    _program: Arc<Program>,
}

/// The interface that has `address`, and its MAC address, if it can carry an XDP port.
pub fn interface_for(address: IpAddr, mtu: u16) -> io::Result<(HostInterface, [u8; 6])> {
    let found = Host::open()?.interface_with(address);
    let remedy = "set `port.address` to the address that this host has on its NIC";
    let refusal = match found {
        None => format!(
            "no interface has the address {address}; correct `listen` if it has that address, or else {remedy}"
        ),
        Some(HostInterface { name, mac: None, .. }) => {
            format!("{address} is on {name}, which is no Ethernet; {remedy}")
        }
        Some(HostInterface { name, mtu: own, .. }) if own < mtu.into() => {
            format!("{name} has an MTU of {own}; lower `port.mtu`, or run `ip link set {name} mtu {mtu}`")
        }
        Some(found @ HostInterface { mac: Some(mac), .. }) => return Ok((found, mac)),
    };
    Err(io::Error::other(refusal))
}

fn after_predecessor<T>(mut take: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let began = Instant::now();
    loop {
        match take() {
            Err(error) if error.kind() == ErrorKind::ResourceBusy && began.elapsed() < PREDECESSOR_WAIT => {
                std::thread::sleep(Duration::from_millis(20));
            }
            result => return result,
        }
    }
}

fn explain(name: &str, error: io::Error) -> io::Error {
    let remedy = match error.kind() {
        ErrorKind::PermissionDenied => "give the process CAP_NET_ADMIN, CAP_NET_RAW and CAP_BPF".into(),
        ErrorKind::ResourceBusy | ErrorKind::AlreadyExists => {
            format!("an interface takes one XDP program, so stop the one that `ip link show {name}` lists")
        }
        _ if error.raw_os_error() == Some(rustix::io::Errno::NOBUFS.raw_os_error()) => {
            "raise `ulimit -l` as the systemd unit does, or lower `port.rx_ring`".into()
        }
        _ => "it needs Linux 5.9 or later with CONFIG_XDP_SOCKETS, and a sandbox that allows AF_XDP and bpf"
            .into(),
    };
    io::Error::other(format!("cannot use AF_XDP on {name} ({error}); {remedy}"))
}

/// A socket for each queue that the interface has. The first `loops` of them send too.
fn bind_queues(
    program: &Program,
    interface: u32,
    [rx, tx]: [u16; 2],
    loops: usize,
) -> io::Result<Vec<Socket>> {
    let mut sockets = Vec::new();
    for queue in 0..MAX_QUEUES {
        let tx = if sockets.len() < loops { tx } else { LEAST_RING };
        let socket = match after_predecessor(|| Socket::bind(interface, queue, rx.into(), tx.into())) {
            Err(error) if error.kind() == ErrorKind::InvalidInput && queue > 0 => break,
            bound => bound?,
        };
        program.feed(queue, socket.as_fd())?;
        sockets.push(socket);
    }
    Ok(sockets)
}

/// `sockets` are the loops' kernel ports, and `rings` the sizes for receiving and for sending. The queues are dealt out
/// to the loops in turn.
pub fn open(
    interface: Interface,
    rings: [u16; 2],
    sockets: Vec<KernelPort>,
    wakers: &[Waker],
) -> io::Result<Opened> {
    let (address, loops) = (interface.address.addr(), wakers.len());
    let (host, mac) = interface_for(address, interface.mtu)?;
    let name = &host.name;
    let filter = Filter { address, first_port: interface.first_port, ports: loops as u16 };
    let program =
        after_predecessor(|| Program::attach(host.index, filter)).map_err(|error| explain(name, error))?;
    let queues = bind_queues(&program, host.index, rings, loops).map_err(|error| explain(name, error))?;
    if queues.len() < loops {
        return Err(io::Error::other(format!(
            "{name} has {} queues for {loops} cores; list fewer cores, or run `ethtool -L {name} combined {loops}`",
            queues.len()
        )));
    }
    let mode = match (program.is_native(), queues.iter().all(Socket::is_zero_copy)) {
        (true, true) => "zero-copy",
        (true, false) => "native",
        (false, _) => "generic",
    };
    let report = DeviceReport {
        name: name.clone(),
        driver: format!("xdp-{mode}"),
        is_shared: true,
        steering: "handover",
        rings: Some(rings),
        socket_buffer_bytes: Some(sockets[0].buffer_bytes()),
        packet_pool_bytes: queues.iter().map(Socket::bytes).sum(),
        ..DeviceReport::default()
    };
    let watched =
        queues.iter().map(|queue| queue.as_fd().try_clone_to_owned()).collect::<io::Result<Vec<_>>>()?;
    let (mut drops, mut kernel, index) = (SocketDrops::of(&sockets)?, Host::open()?, host.index);
    let monitor = DeviceMonitor::start(report, wakers, move |report, _| {
        let found = kernel.interface(index);
        report.is_up = found.as_ref().is_some_and(|interface| interface.is_up);
        report.failure = found.is_none_or(|interface| interface.mac != Some(mac)).then(|| {
            format!(
                "{} is gone or has another MAC address than when the port opened; restart the node",
                report.name
            )
        });
        let of_queues: u64 = watched.iter().filter_map(|queue| xdp::drops(queue.as_fd()).ok()).sum();
        report.counters.missed = of_queues + drops.total();
    })?;
    let program = Arc::new(program);
    let mut links: Vec<Vec<Queue>> = wakers.iter().map(|_| Vec::new()).collect();
    for (queue, socket) in queues.into_iter().enumerate() {
        links[queue % loops].push(Queue { socket, _program: program.clone() });
    }
    let ports = SharedPort::for_loops(
        links,
        sockets,
        &Sharing { interface, host: &host, mac, wakers, monitor: &monitor },
    )?;
    Ok(Opened { ports, monitor })
}

impl Link for Queue {
    fn receive(&mut self, mut each: impl FnMut(&[u8], Arrival)) -> usize {
        self.socket.receive(|frame| each(frame, Arrival::default()))
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        self.socket.buffer()
    }

    fn commit(&mut self, len: usize) {
        self.socket.commit(len);
    }

    fn flush(&mut self) -> bool {
        self.socket.flush()
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}
